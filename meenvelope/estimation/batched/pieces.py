"""The subjects' blocks of A, their inverses, and sums over the subjects that involve the pieces.

Blocks are (B, n, m, m), and columns (B, n, m, any). An inverse is zero in the slots that a subject lacks, and so is all
that it has multiplied. What a block or a piece holds there is therefore of no account.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.batched.moments import take
from meenvelope.estimation.batched.profile import paired
from meenvelope.estimation.batched.tiny_matrices import inverses
from meenvelope.estimation.linalg import transposed
from meenvelope.estimation.rows.grouping import distinct_rows


def rows_of(columns: Array) -> Array:
    """(..., n m, any)."""
    return columns.reshape(*columns.shape[:-3], columns.shape[-3] * columns.shape[-2], columns.shape[-1])


def _masked_inverses(blocks: Array, seen: Array) -> tuple[Array, Array]:
    both = seen[..., None] & seen[..., None, :]
    inverse, logdets = inverses(np.where(both, blocks, np.eye(seen.shape[-1])))
    return inverse * both, logdets


@dataclass(frozen=True)
class OwnBlocks:
    """Each subject has a block and pieces of its own, so the (B, P, C, m, m) pieces have C = n."""

    seen: Array  # (B, n, m)

    def take(self, chosen: Array) -> "OwnBlocks":
        return take(self, chosen)

    def inverses(self, blocks: Array) -> tuple[Array, Array]:
        """From (B, C, m, m) to those of the subjects, and their (B, n) log-determinants."""
        return _masked_inverses(blocks, self.seen)

    def totals(self, blocks: Array) -> Array:
        """(B, C, m, m)."""
        return blocks

    def each(self, pieces: Array) -> Array:
        """Something that broadcasts to (B, P, n, m, m)."""
        return pieces

    def forms(self, pieces: Array, columns: Array) -> Array:
        """(B, P, p, p): the sums of columns' V_a columns."""
        return transposed(rows_of(columns))[:, None] @ rows_of(self.each(pieces) @ columns[:, None])

    def pairs(self, pieces: Array, left: Array, right: Array) -> Array:
        """(B, P, P): the sums of tr(V_a left V_b right), for symmetric blocks."""
        return paired(pieces @ left[:, None], right[:, None] @ pieces)


@dataclass(frozen=True)
class SharedBlocks(OwnBlocks):
    """The subjects fall into C classes that share them. Then sums come first, and hardly cost more for many pieces."""

    members: Array  # (B, C, n): ones and zeros
    kinds: Array  # (B, n): positions in `patterns`
    patterns: Array  # (any, m + 1): the slots that are seen, and the class

    @classmethod
    def of(cls, seen: Array, classes: Array) -> "SharedBlocks":
        """For (B, n) codes."""
        flat = np.column_stack([seen.reshape(-1, seen.shape[2]), np.broadcast_to(classes, seen.shape[:2]).ravel()])
        first, kinds = distinct_rows(np.column_stack([flat[:, -1], np.packbits(flat[:, :-1], axis=1)]))
        members = classes[:, None] == np.arange(classes.max() + 1)[:, None]
        return cls(seen, members.astype(float), kinds.reshape(seen.shape[:2]), flat[first])

    def take(self, chosen: Array) -> "SharedBlocks":
        return take(self, chosen, "patterns")

    @cached_property
    def _distinct(self) -> tuple[Array, Array, Array]:
        """Each response and pattern that occur together, and the (B, n) positions of the subjects among those."""
        occurs, owner = np.zeros((len(self.kinds), len(self.patterns)), bool), np.arange(len(self.kinds))[:, None]
        occurs[owner, self.kinds] = True
        owners, kinds = np.nonzero(occurs)
        return owners, self.patterns[kinds], (np.cumsum(occurs).reshape(occurs.shape) - 1)[owner, self.kinds]

    def inverses(self, blocks: Array) -> tuple[Array, Array]:
        owners, patterns, places = self._distinct
        inverse, logdets = _masked_inverses(blocks[owners, patterns[:, -1]], patterns[:, :-1] > 0)
        return inverse.take(places, axis=0), logdets[places]

    def totals(self, blocks: Array) -> Array:
        return (self.members @ blocks.reshape(*blocks.shape[:2], -1)).reshape(len(blocks), -1, *blocks.shape[2:])

    def each(self, pieces: Array) -> Array:
        if pieces.shape[2] == 1:
            return pieces
        each = transposed(self.members)[:, None] @ pieces.reshape(*pieces.shape[:3], -1)
        return each.reshape(*each.shape[:3], *pieces.shape[3:])

    def _products(self, left: Array, right: Array) -> Array:
        """(B, C, m, a, m, b): each class's sum of the products of all the entries."""
        first, second = (one.reshape(len(one), 1, one.shape[1], -1) for one in (left, right))
        first = first * self.members[..., None] if self.members.shape[1] > 1 else first
        return (transposed(first) @ second).reshape(len(left), -1, *left.shape[2:], *right.shape[2:])

    def forms(self, pieces: Array, columns: Array) -> Array:
        count, p = len(columns), columns.shape[3]
        products = self._products(columns, columns).transpose(0, 1, 2, 4, 3, 5).reshape(count, -1, p * p)
        return (pieces.reshape(*pieces.shape[:2], products.shape[1]) @ products).reshape(count, -1, p, p)

    def pairs(self, pieces: Array, left: Array, right: Array) -> Array:
        size = left.shape[2] ** 2
        products = self._products(left, right).transpose(0, 1, 2, 4, 3, 5).reshape(len(left), -1, size, size)
        flat = pieces.reshape(*pieces.shape[:3], size).swapaxes(1, 2)
        return np.sum(flat @ products @ transposed(flat), axis=1)
