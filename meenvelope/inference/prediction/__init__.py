"""Conditional means and variances of random effects, new rows and missing cells."""
