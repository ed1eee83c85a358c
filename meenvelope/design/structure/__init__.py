"""What a design says of the covariances: its levels of random effects, and its residuals."""
