"""From a design's names for the covariance structures to the engine's objects."""

import numpy as np

from meenvelope._typing import Array
from meenvelope.design import Design
from meenvelope.design.structure.levels import effect_blocks
from meenvelope.design.structure.residuals import Residual
from meenvelope.estimation.covariance.serial import Serial
from meenvelope.over_time import FORMS
from meenvelope.over_time.shape import Schedule


def level_blocks(design: Design) -> list[Array | None]:
    r = len(design.response_names)
    return [effect_blocks(np.array(level.blocks, dtype=int), r, design.re_structure) for level in design.levels]


def serial_of(residual: Residual, group: Array) -> Serial:
    order = np.lexsort([residual.visit, group])
    gaps = np.diff(residual.visit[order])[np.diff(group[order]) == 0]
    return Serial(FORMS[residual.kind].build(Schedule(np.unique(residual.visit), gaps)), residual.n_variants)


def serial_structure(design: Design) -> Serial | None:
    return None if design.residual is None or design.residual.is_material else serial_of(design.residual, design.group)
