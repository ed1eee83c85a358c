"""The predictors that wide responses do not share: their baselines, and what transforms learn from their rows."""

from dataclasses import dataclass, field

import numpy as np

from meenvelope._typing import Array
from meenvelope.design.by_response.baseline import BASELINE
from meenvelope.design.container import Design
from meenvelope.formula.encoder import FormulaEncoder
from meenvelope.formula.random_coding import RandomCoding
from meenvelope.formula.terms import Coding


@dataclass(frozen=True, eq=False)
class OwnColumns:
    """Those of B responses in the design's N rows. They are computed when they are first asked for."""

    seen: Array  # (B, N) marks each response's rows
    baselines: Array | None  # (B, N)
    _built: list[Array] = field(default_factory=list)

    def take(self, chosen: Array) -> "OwnColumns":
        baselines = None if self.baselines is None else self.baselines[chosen]
        return OwnColumns(self.seen[chosen], baselines, [one[chosen] if len(one) > 1 else one for one in self._built])

    def encoder(self, design: Design) -> FormulaEncoder:
        """Its strata are the responses' positions."""
        assert isinstance(design.encoder, FormulaEncoder)
        owner, rows = np.nonzero(self.seen)
        changed = {} if self.baselines is None else {BASELINE: self.baselines[owner, rows]}
        return design.encoder.by_stratum(rows, owner, changed, design.index)

    def matrices(self, design: Design) -> list[Array]:
        """(B, N, K) x, and the (B, N, Σq) z of all the levels. One that the responses share has B = 1."""
        assert isinstance(design.encoder, FormulaEncoder)
        if not self._built:
            training, built = self.encoder(design).training, []
            codings: tuple[Coding | RandomCoding, ...] = training.codings
            for coding, shared in zip(codings, design.encoder.matrices[1:]):
                built.append(shared[None])
                if any(training.predictors[code] is not one for code, one in coding.operands.items()):
                    built[-1] = np.zeros((*self.seen.shape, shared.shape[1]))
                    built[-1][self.seen] = coding.build(training.values, training.n_rows)
            self._built[:] = built
        return self._built
