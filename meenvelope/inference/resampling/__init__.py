"""Refitting resamples of the units, and intervals from the replicates."""
