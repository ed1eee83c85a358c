"""From a design's names for the covariance structures to the engine's objects."""

import numpy as np

from meenvelope._typing import Array
from meenvelope.design import Design
from meenvelope.design.structure.levels import effect_blocks
from meenvelope.estimation.covariance.serial import Serial
from meenvelope.over_time import FORMS
from meenvelope.over_time.shape import Schedule


def level_blocks(design: Design) -> list[Array | None]:
    r = len(design.response_names)
    return [effect_blocks(np.array(level.blocks, dtype=int), r, design.re_structure) for level in design.levels]


def serial_structure(design: Design) -> Serial | None:
    if (residual := design.residual) is None or residual.is_material:
        return None
    order = np.lexsort([residual.visit, design.group])
    gaps = np.diff(residual.visit[order])[np.diff(design.group[order]) == 0]
    return Serial(FORMS[residual.kind].build(Schedule(np.unique(residual.visit), gaps)), residual.n_variants)
