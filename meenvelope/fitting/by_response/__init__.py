"""A model for each response, fitted in blocks by one of the `solvers`."""
