"""The profile for correlated visits, several levels or many random terms: each subject's block of V is inverted."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.batched.layout import Layout
from meenvelope.estimation.batched.moments import WorkingBatch, take
from meenvelope.estimation.batched.pieces import OwnBlocks, SharedBlocks, rows_of
from meenvelope.estimation.batched.profile import Pattern, Profile, paired
from meenvelope.estimation.batched.tiny_matrices import inverses
from meenvelope.estimation.covariance.serial import Entries, Serial
from meenvelope.estimation.linalg import transposed

_MOST_INFLATION = 1e8  # a row's variance over what the others leave of it: half the digits are then lost
_LEAST_LOG = -15.0  # of a variance or a rate in R: below this, R is singular even if no subject's own part is
MOST_CLASSES = 8  # each costs as much as all the subjects would in one


@dataclass(frozen=True)
class Clusters:
    """The levels beyond the subjects'."""

    w: Array  # (B, n, m, s)
    terms: Array  # (s,): each column's position in D
    together: Array  # (s, s) marks the columns that belong to one member of a level
    chunks: Array  # (G,)

    @classmethod
    def of(cls, layout: Layout, zs: list[Array]) -> "Clusters":
        """From each level's (B, n, m, q) Z, of which the first is the subjects'."""
        columns, terms, members, first = [], [], [], zs[0].shape[3]
        for depth, (z, codes) in enumerate(zip(zs[1:], layout.members)):
            member, term = np.divmod(np.arange((codes.max() + 1) * z.shape[3]), z.shape[3])
            columns.append((layout.table(codes, -1)[..., None] == member) * z[..., term])
            terms.append(first + term)
            members.append(member * len(zs) + depth)
            first += z.shape[3]
        member, w = np.concatenate(members), np.concatenate(columns, axis=3)
        return cls(w, np.concatenate(terms), member[:, None] == member, layout.chunks)

    def expanded(self, matrices: Array) -> Array:
        """(..., 1, s, s) for a cluster's effects, from (..., q, q) for the terms."""
        return matrices[..., None, self.terms[:, None], self.terms] * self.together

    def _in_chunks(self, columns: Array) -> Array:
        chunks, (n, m, width) = self.chunks.sum(), columns.shape[-3:]
        return columns.reshape(*columns.shape[:-3], chunks, n * m // chunks, width)

    def products(self, left: Array, right: Array) -> Array:
        """(..., G, a, b): each cluster's left' right."""
        products, chunks = transposed(self._in_chunks(left)) @ self._in_chunks(right), self.chunks
        return products if chunks.max() == 1 else np.add.reduceat(products, np.cumsum(chunks) - chunks, axis=-3)

    def times(self, columns: Array, matrices: Array) -> Array:
        """Each subject's columns times its cluster's (B, G, a, b) matrix."""
        matrices = matrices if self.chunks.max() == 1 else np.repeat(matrices, self.chunks, axis=1)
        return (self._in_chunks(columns) @ matrices).reshape(len(matrices), *columns.shape[1:3], -1)


@dataclass(frozen=True)
class Tables:
    """What the likelihoods of a batch read."""

    columns: Array  # (B, n, m, p): (X, y), times the root of the subject's copies
    aliased: Array  # (B, p) marks the columns that are zero
    copies: Array  # (B, n)
    n_rows: Array  # (B,)
    rank: Array  # (B,)
    blocks: OwnBlocks
    z: Array  # (B, C, m, q)
    index: Array  # (B, C, m, m): each entry of R among the values of `entries`
    serial: Serial | None
    entries: Entries | None
    clusters: Clusters | None

    @classmethod
    def of(
        cls,
        batch: WorkingBatch,
        layout: Layout,
        zs: list[Array],
        visits: Array,
        serial: Serial | None,
        copies: Array | None,
    ) -> "Tables":
        """The batch's places are the layout's. `visits` are (B, n, m, 2) times and variants, and NaN in padding."""
        (count, k), shape = batch.offset.shape, (layout.n, layout.m)
        columns = np.empty((count, *shape, k + 1))
        rows_of(columns)[..., :k], rows_of(columns)[..., k] = transposed(batch.x), batch.y
        seen = np.broadcast_to(batch.row_scales > 0, batch.y.shape).reshape(count, *shape)
        blocks, z, visits = _in_classes(seen, zs[0], visits)
        entries, index = None, np.eye(layout.m)[None, None]
        if serial is not None:
            entries = serial.entries(*visits.reshape(-1, layout.m, 2).transpose(2, 0, 1))
            index = entries.index.reshape(*visits.shape[:3], layout.m)
        clusters = Clusters.of(layout, zs) if any(one.size for one in zs[1:]) else None
        aliased, copies = np.pad(~batch.kept, [(0, 0), (0, 1)]), np.ones((1, 1)) if copies is None else copies
        return cls(columns, aliased, copies, batch.n_rows, batch.rank, blocks, z, index, serial, entries, clusters)

    def __len__(self) -> int:
        return len(self.columns)

    def take(self, chosen: Array) -> "Tables":
        clusters = self.clusters and take(self.clusters, chosen, "terms", "together", "chunks")
        return replace(take(self, chosen), blocks=self.blocks.take(chosen), clusters=clusters)

    def placed(self, values: Array) -> Array:
        """(B, a, C, m, m), from (B, a, values)."""
        if len(self.index) == 1:
            return values.take(self.index[0], axis=2)
        found = np.take_along_axis(values, self.index.reshape(len(values), 1, -1), axis=2)
        return found.reshape(*values.shape[:2], *self.index.shape[1:])

    def by_value(self, blocks: Array) -> Array:
        """(B, values): the sums of (B, C, m, m) blocks over the entries that take each."""
        assert self.entries is not None
        count, size = len(blocks), self.entries.spans[-1].stop
        places = self.index + size * np.arange(count)[:, None, None, None]
        return np.bincount(places.ravel(), blocks.ravel(), count * size).reshape(count, size)


def _in_classes(seen: Array, z: Array, visits: Array) -> tuple[OwnBlocks, Array, Array]:
    """With Z and the visits of each variant, if these are the same for all its subjects; or else of each subject."""
    classes = np.nan_to_num(np.fmax.reduce(visits[..., 1], axis=2)).astype(np.intp)
    if (count := classes.max() + 1) <= MOST_CLASSES:
        is_real = ~np.isnan(visits[..., :1]) & (seen if len(z) > 1 else np.asarray(seen.any(axis=0)))[..., None]
        common = []
        for own in (z, visits):
            own, inside = np.where(is_real, own, np.nan), np.broadcast_to(classes, is_real.shape[:2])
            low, high = (
                np.array([extreme.reduce(own[inside == code], initial=np.nan) for code in range(count)])
                for extreme in (np.fmin, np.fmax)
            )
            common.append(None if (low < high).any() else low[None])
        if common[0] is not None and common[1] is not None:
            return SharedBlocks.of(seen, classes), np.nan_to_num(common[0]), common[1]
    return OwnBlocks(seen), z, visits


class DenseProfile(Profile):
    """For V = A."""

    def __init__(self, tables: Tables, points: Array, pattern: Pattern, reml: bool) -> None:
        self.tables, self.pattern, (self._serial, self._roots) = tables, pattern, pattern.split(points)
        loadings, residual = tables.z @ self._roots[:, None, : tables.z.shape[3], : tables.z.shape[3]], tables.index
        if tables.serial is not None and tables.entries is not None:
            residual = tables.placed(tables.serial.values(self._serial, tables.entries)[:, None])[:, 0]
        self._blocks = residual + loadings @ transposed(loadings)
        self.inverse, logdets = tables.blocks.inverses(self._blocks)
        self._solved = self.inverse @ tables.columns
        products = transposed(rows_of(tables.columns)) @ rows_of(self._solved)
        products += np.eye(products.shape[1]) * tables.aliased[:, None]  # which leaves the deviance as it is
        products, logdets = self._with_clusters(products, np.sum(logdets * tables.copies, axis=1))
        super().__init__(products, logdets, tables.n_rows - reml * tables.rank, reml)

    def _with_clusters(self, products: Array, logdets: Array) -> tuple[Array, Array]:
        return products, logdets

    @property
    def is_precise(self) -> Array:  # type: ignore[override]
        variances, precisions = (one.diagonal(axis1=2, axis2=3).max(axis=1) for one in (self._blocks, self.inverse))
        inflation = np.maximum(np.max(variances * precisions, axis=1), np.sum(self._roots**2, axis=(1, 2)))
        has_run_off = self._serial.min(axis=1, initial=0) < _LEAST_LOG
        return (inflation < _MOST_INFLATION) & ~has_run_off & np.isfinite(self.deviance)

    @cached_property
    def solved(self) -> Array:
        """(B, n, m, p): U."""
        return self._solved

    @property
    def less_clusters(self) -> Array:
        """(B, n, m, p): A U, which is (X, y) less what the effects of the other levels predict of it."""
        return self.tables.columns

    @cached_property
    def _pieces(self) -> Array:
        """(B, any, C, m, m): by the parameters of R, and then the entries of the subjects' D."""
        tables, q = self.tables, self.tables.z.shape[3]
        z, directions = tables.z[:, None], self.pattern.directions[self.pattern.rows < q, None, :q, :q]
        by_terms = z @ directions @ transposed(z)
        if tables.serial is None or tables.entries is None:
            return by_terms
        by_serial = tables.placed(transposed(tables.serial.jacobian(self._serial, tables.entries)))
        return np.concatenate([by_serial, np.broadcast_to(by_terms, (len(tables), *by_terms.shape[1:]))], axis=1)

    @cached_property
    def _counted(self) -> Array:
        copies = self.tables.copies
        return self.inverse if copies.size == 1 else self.inverse * copies[..., None, None]

    def _explained(self, middle: Array) -> Array:
        """(B, n, m, m): the subjects' blocks of U middle U' + A⁻¹ - V⁻¹."""
        return (rows_of(self.solved) @ middle).reshape(self.solved.shape) @ transposed(self.solved)

    @cached_property
    def slopes(self) -> Array:  # type: ignore[override]
        return self.tables.blocks.forms(self._pieces, self.solved)

    @cached_property
    def traces(self) -> Array:  # type: ignore[override]
        return paired(self._pieces, self.tables.blocks.totals(self._counted)[:, None])[..., 0]

    def pairs(self, middle: Array, is_observed: bool) -> Array:
        tables, explained, n = self.tables, self._explained(middle), self.pattern.n_serial
        left = self._counted - explained
        pairs = tables.blocks.pairs(self._pieces, self.inverse, explained - left)
        if is_observed and tables.serial is not None and tables.entries is not None:
            slope = tables.by_value(tables.blocks.totals(left))
            pairs[:, :n, :n] += tables.serial.second_order(self._serial, tables.entries, slope)
        return pairs

    def squared_slopes(self, mixing: Array) -> Array:
        middle = np.zeros(self.inverse.shape)
        for piece in np.moveaxis(_mixed(mixing, self._pieces), 1, 0):
            each = self.tables.blocks.each(piece[:, None])[:, 0]
            middle += each @ self.inverse @ each
        return transposed(rows_of(self.solved)) @ rows_of(middle @ self.solved)


def _mixed(mixing: Array, values: Array) -> Array:
    """(B, c, ...), from (B, a, ...) values and the first a rows of (B, any, c) weights."""
    size, rest = values.shape[1], values.shape[2:]
    mixed = transposed(mixing[:, :size]) @ values.reshape(len(values), size, int(np.prod(rest)))
    return mixed.reshape(*mixed.shape[:2], *rest)


class ClusterProfile(DenseProfile):
    """V⁻¹ = A⁻¹ - Ŵ Ω Ŵ' in each cluster, where Ŵ = A⁻¹W and Ω = (Ψ⁻¹ + W'Ŵ)⁻¹.

    Beyond those of A, the second derivatives lie in the space of the s effects. A piece enters there as Ŵ'V_a Ŵ and
    Ŵ'V_a U, and an entry of Ψ as E and E W'U.
    """

    def _with_clusters(self, products: Array, logdets: Array) -> tuple[Array, Array]:
        assert self.tables.clusters is not None
        self._clusters = clusters = self.tables.clusters
        self._solved_w, root = self.inverse @ clusters.w, clusters.expanded(self._roots)
        self._within = clusters.products(clusters.w, self._solved_w)
        self._cross = clusters.products(self._solved_w, self.tables.columns)
        inverse, own = inverses(np.eye(root.shape[2]) + transposed(root) @ self._within @ root)
        self._omega = root @ inverse @ transposed(root)
        self._pull = self._omega @ self._cross
        return products - transposed(rows_of(self._cross)) @ rows_of(self._pull), logdets + own.sum(axis=1)

    @cached_property
    def solved(self) -> Array:
        return self._solved - self._clusters.times(self._solved_w, self._pull)

    @property
    def less_clusters(self) -> Array:
        return self.tables.columns - self._clusters.times(self._clusters.w, self._pull)

    @cached_property
    def _scores(self) -> Array:
        """(B, G, s, p): W'U."""
        return self._cross - self._within @ self._pull

    @cached_property
    def _loads(self) -> list[tuple[Array, Array]]:
        """For the pieces, and for the entries of Ψ: (B, any, G, s, s) and (B, any, G, s, p)."""
        clusters, pattern = self._clusters, self.pattern
        moved = self.tables.blocks.each(self._pieces) @ self._solved_w[:, None]
        directions = clusters.expanded(pattern.directions[pattern.rows >= self.tables.z.shape[3]])[None]
        return [
            (clusters.products(moved, self._solved_w[:, None]), clusters.products(moved, self.solved[:, None])),
            (directions, directions @ self._scores[:, None]),
        ]

    @cached_property
    def _links(self) -> list[list[Array]]:
        """(B, 1, G, s, s): what V⁻¹ puts between the two kinds of loads."""
        left = (np.eye(self._omega.shape[2]) - self._omega @ self._within)[:, None]
        return [[-self._omega[:, None], left], [transposed(left), self._within[:, None] @ left]]

    def _explained(self, middle: Array) -> Array:
        return super()._explained(middle) + self._clusters.times(self._solved_w, self._omega) @ transposed(
            self._solved_w
        )

    @cached_property
    def slopes(self) -> Array:  # type: ignore[override]
        outer = transposed(rows_of(self._scores))[:, None] @ rows_of(self._loads[1][1])
        return np.concatenate([self.tables.blocks.forms(self._pieces, self.solved), outer], axis=1)

    @cached_property
    def traces(self) -> Array:  # type: ignore[override]
        inner, outer = (np.sum(self._loads[i][0] * self._links[i][i], axis=(2, 3, 4)) for i in (0, 1))
        return np.hstack(
            [inner + paired(self._pieces, self.tables.blocks.totals(self.inverse)[:, None])[..., 0], outer]
        )

    def pairs(self, middle: Array, is_observed: bool) -> Array:
        def between(i: int, j: int) -> Array:
            (square, loads), (other_square, other_loads), link = self._loads[i], self._loads[j], self._links[i][j]
            weighted = rows_of(loads) @ middle[:, None]
            return 2 * paired(weighted, rows_of(link @ other_loads)) - paired(square @ link, link @ other_square)

        inner, mixed = super().pairs(middle, is_observed) + between(0, 0), between(0, 1)
        return np.block([[inner, mixed], [transposed(mixed), between(1, 1)]])

    def squared_slopes(self, mixing: Array) -> Array:
        total, (_, inner), (_, outer) = super().squared_slopes(mixing), *self._loads
        loads = _mixed(mixing, inner), _mixed(mixing[:, inner.shape[1] :], outer)
        for i, j in product((0, 1), repeat=2):
            total += np.sum(transposed(rows_of(loads[i])) @ rows_of(self._links[i][j] @ loads[j]), axis=1)
        return total
