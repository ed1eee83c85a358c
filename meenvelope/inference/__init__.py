"""Covariances, resampling, tests and prediction on plain arrays. Private.

The notation is that of `meenvelope.estimation`. Φ is the covariance of B.ravel() in the frame, and a
*contrast* is a row that multiplies B.ravel() there. A root of Φ has t columns.
"""
