"""What is computed after a fit: functions from a `Fitted` to labelled tables and tests. Private."""
