"""The rows of a study on their way to the likelihood.

`Rows` are the user's. `WorkingRows` are those in orthonormal coordinates. A `RowSource` has sorted them into classes
that still know their units. `PooledRows` are those weighted and pooled, and are all that the likelihood reads.
"""
