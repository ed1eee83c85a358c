"""A design seen one subject at a time."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._wording import listing, show
from meenvelope.data.labels import as_index, match_labels
from meenvelope.design.container import Design


@dataclass(frozen=True, eq=False)
class SubjectBlock:
    """One subject's data: one row a visit, with the index of the data.

    Attributes
    ----------
    Y : DataFrame
        The responses, with NaN where one is missing.
    X : DataFrame
        The fixed-effect columns.
    Z : DataFrame
        The random-effect columns.
    """

    Y: pd.DataFrame
    X: pd.DataFrame
    Z: pd.DataFrame


class SubjectBlocks(Mapping[Hashable, SubjectBlock]):
    """A read-only mapping from each subject's id to its `SubjectBlock`.

    A block is a copy, made when it is asked for. Its rows are ordered by the model's ``time`` if there is
    one, and otherwise as in the data.
    """

    def __init__(self, design: Design) -> None:
        self._design = design

    @cached_property
    def _layout(self) -> tuple[Array, Array]:
        """The rows in order of subject and time, and where each subject's rows start."""
        group, time = self._design.group, self._design.time
        order = np.arange(len(group))
        if time is not None:
            order = time.reset_index(drop=True).sort_values(kind="stable").index.to_numpy()
        return order[np.argsort(group[order], kind="stable")], np.append(0, np.cumsum(np.bincount(group)))

    def __getitem__(self, subject: Hashable) -> SubjectBlock:
        design = self._design
        code = match_labels(as_index([subject]), design.group_labels)[0]
        if code < 0:
            raise KeyError(f"There is no subject {show(subject)}. The ids begin {listing(design.group_labels[:3])}.")
        order, starts = self._layout
        rows = order[starts[code] : starts[code + 1]]
        parts = (design.y, design.response_names), (design.x, design.x_names), (design.z, design.z_names)
        return SubjectBlock(*(pd.DataFrame(values[rows], design.index[rows], list(names)) for values, names in parts))

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._design.group_labels)

    def __len__(self) -> int:
        return len(self._design.group_labels)

    def __repr__(self) -> str:
        return f"<Blocks of {len(self):,} subjects>"
