"""Marginal means and trends, their contrasts, and type III tests."""
