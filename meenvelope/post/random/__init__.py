"""The random part of a fit: its covariances, effects and predictions."""
