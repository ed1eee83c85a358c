"""What is computed after a fit: functions from a `JointFit` to labelled tables and tests. Private."""
