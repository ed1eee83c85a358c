"""The deviance and its derivatives at one value of the covariances."""
