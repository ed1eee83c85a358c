"""Errors and tests for a batch of B responses that each have a model of their own.

A response's model-based Φ is G G'. A *direction* is a combination of the user's K coefficients times G, so that its
squared length is its model-based variance. There are n independent units.
"""
