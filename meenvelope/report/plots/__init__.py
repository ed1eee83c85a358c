"""Plots. Importing any module here imports matplotlib, so callers do that only when a plot is drawn."""
