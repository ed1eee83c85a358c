"""Many one-response models at once.

A *batch* has B responses. Each has its own σ², which V leaves out, and Σ_b = σ² D, where D = L L' has the levels down
its diagonal. (X, y) has p = k + 1 columns. A *point* is the parameters of R followed by L, and derivatives are by those
parameters and the free entries of D, P in all. There are two `Profile`s, and one search for both.

`FactorProfile` is for one level and independent residuals. A subject's Z'Z is T'T, and the subject enters the
likelihood only through T and U = T⁻ᵀ Z'(X, y). Subjects that share T form one of C *classes*. A small matrix for each
response and class is held as (B, q, q, C).

`DenseProfile` takes the rest. Rows lie in a table of n subjects by m *slots*, and V = A + W Ψ W'. A is block diagonal,
with R + Z D Z' for each subject, and its derivatives are *pieces*. W has the s random effects that the other levels
give each of G independent *clusters*.
"""
