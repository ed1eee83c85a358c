"""Each kind of standard error, as an `Uncertainty`, and what they are built from."""
