"""What is computed after a fit: functions from a `Fit` to labelled tables and tests. Private."""
