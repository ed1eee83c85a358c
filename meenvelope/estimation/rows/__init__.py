"""The rows of a study on their way to the likelihood.

`WorkingRows` are the design's rows in orthonormal coordinates. `RotatedRows` are those rotated once, subject by
subject. `PooledRows` are those weighted and pooled, and are all that the likelihood reads.
"""
