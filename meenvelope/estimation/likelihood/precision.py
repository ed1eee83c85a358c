"""What the likelihood asks of the inverse of V, for every class of a bucket, in the frame."""

from dataclasses import dataclass
from typing import Protocol

from meenvelope._typing import Array
from meenvelope.estimation.rows.bucket import Bucket


@dataclass(frozen=True)
class Sums:
    """What a bucket adds to the likelihood before any residual is known."""

    logdet: float
    information: Array  # X' V⁻¹ X, (kr, kr)
    residual: Array  # the diagonal blocks of V⁻¹, (r, r)
    random: Array  # (Z ⊗ I)' V⁻¹ (Z ⊗ I), (qr, qr)


class Precision(Protocol):
    bucket: Bucket

    def sums(self) -> Sums: ...

    def solve(self, vectors: Array) -> Array:
        """V⁻¹ times each of (C, s, m, r) vectors."""

    def dense(self, rows: slice) -> Array:
        """(C, m r, m r): V⁻¹ of some classes."""

    def random_diagonal(self, directions: Array) -> Array:
        """(C, t): the quadratic forms of (Z ⊗ I)' V⁻¹ (Z ⊗ I) in the columns of `directions`."""


def as_blocks(flat: Array, size: int, r: int) -> Array:
    """From rows (a, b) and columns (i, j) to rows (a, i) and columns (b, j)."""
    return flat.reshape(size, size, r, r).swapaxes(1, 2).reshape(size * r, size * r)


def as_pairs(matrices: Array, r: int) -> Array:
    """From (C, m r, m r) to one row for each r x r block."""
    m = matrices.shape[-1] // r
    return matrices.reshape(len(matrices), m, r, m, r).swapaxes(2, 3).reshape(len(matrices) * m * m, r * r)


def load(z: Array, root: Array, r: int) -> Array:
    """(Z ⊗ I) root for each class: (C, m r, columns)."""
    count, m, q = z.shape
    columns = root.shape[1]
    return (z.reshape(count * m, q) @ root.reshape(q, r * columns)).reshape(count, m * r, columns)
