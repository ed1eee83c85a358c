"""A structure of Σ_b: independent blocks of the user's random effects, such as one for each response or term."""

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.linalg import transposed


class BlockDiagonal:
    def __init__(self, labels: Array, z_basis: Array) -> None:
        """`labels` is (q, r): effects are correlated only if they share one. The working Z is Z @ z_basis."""
        self.order, self._r = labels.size, labels.shape[1]
        self._to_user, self._to_working = z_basis, np.linalg.inv(z_basis)
        members = sorted((np.flatnonzero(labels == label) for label in np.unique(labels)), key=len)
        sizes = [len(block) for block in members]
        # Blocks of one size are handled together: (blocks, size) positions among the effects.
        self._batches = [np.array([block for block in members if len(block) == size]) for size in sorted(set(sizes))]
        block = np.repeat(np.arange(len(sizes)), sizes)
        rows, columns = np.nonzero(np.tril(block[:, None] == block))
        self.entries = rows, columns

    def _columns(self, whitener: Array) -> list[Array]:
        """(blocks, qr, size) for each batch: the user's effects in the frame."""
        effects = np.kron(self._to_working, whitener)
        return [effects[:, batch].swapaxes(0, 1) for batch in self._batches]

    def spans(self, whitener: Array) -> list[Array]:
        return [span for columns in self._columns(whitener) for span in np.linalg.qr(columns)[0]]

    def decompose(self, root: Array, whitener: Array) -> tuple[Array, Array]:
        by_effect = (self._to_user @ root.reshape(len(self._to_user), -1)).reshape(root.shape)
        bases, values = [], []
        for batch, columns in zip(self._batches, self._columns(whitener)):
            span, triangle = np.linalg.qr(columns)
            vectors, sizes, _ = np.linalg.svd(triangle @ by_effect[batch], full_matrices=False)
            bases.append(transposed(span @ vectors).reshape(-1, self.order))
            values.append(sizes.ravel())
        return np.concatenate(bases).T, np.concatenate(values)
