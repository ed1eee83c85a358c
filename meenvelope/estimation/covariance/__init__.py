"""The covariance parameters: their value, their order as a vector, their structure, and their charts."""
