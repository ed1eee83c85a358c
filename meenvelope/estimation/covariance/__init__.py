"""The covariance parameters: their value, their order as a vector, and a file for each structure."""
