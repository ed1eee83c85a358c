"""The reference grid: the rows of x, averaged, that stand for each cell of a table of means or trends."""

from collections.abc import Sequence

import numpy as np

from meenvelope._typing import Array
from meenvelope._wording import distinct_texts, listing
from meenvelope.design.by_response.container import ByResponseDesign
from meenvelope.post.means.grid.averaging import Averages, Roles
from meenvelope.post.means.grid.dependent import Screen, Tie, find_ties
from meenvelope.post.means.grid.own_rows import OwnRows, own_rows
from meenvelope.post.means.variables import Variable, Variables

WEIGHTS = ("equal", "proportional", "counterfactual")


class Grid:
    """`shown` are the variables of the table, of which the last varies fastest. `slope` is the variable of a trend."""

    def __init__(self, variables: Variables, shown: Sequence[str], weights: str, slope: str | None) -> None:
        self._variables, self._weights, self._slope = variables, weights, slope
        self._shown = [variables.all[name] for name in shown]
        self._chosen = [one for one in variables.all.values() if one in self._shown or one.is_given]
        self._chosen += [one for name, one in variables.all.items() if name == slope]
        self._ties, self._doubts = self._tie_up()
        self._others = [one for name, one in variables.all.items() if name not in shown and name not in self._ties]
        self._observed = [one for one in self._others if self._follows_the_data(one)]
        self._counted = np.ones(len(variables.group), dtype=bool)
        for one in variables.all.values():
            if weights == "proportional" and one.codes is not None:
                self._counted &= one.codes >= 0
        self._apart: list[str] = []  # the responses that needed a grid of their own

    def _tie_up(self) -> tuple[dict[str, Tie], dict[str, bool]]:
        """The variables that take each cell's own value; and notes on those that cannot, with whether to warn."""
        every = list(self._variables.all.values())
        set_by_user = [one for one in every if one in self._shown or one.is_given]
        ties: dict[str, Tie] = {}
        doubts = {}
        for tie in find_ties(every, self._chosen, self._variables.group):
            name, sources = tie.variable.name, [one.name for one in tie.sources]
            among_factors = all(one.codes is not None for one in (tie.variable, *tie.sources))
            is_free = tie.variable in set_by_user or any(tie.variable in other.sources for other in ties.values())
            may_follow = (among_factors or tie.variable.codes is None) and self._slope not in sources
            if may_follow and not is_free and tie.is_complete:
                ties[name] = tie
            elif self._slope in sources or not (among_factors or tie.holds_on_grid):
                doubt = (
                    f"In the data {' and '.join(sources)} fix{'es' * (len(sources) == 1)} {name}, but this table sets "
                    "them apart, so it may describe rows that cannot occur. If one is computed from the other, write "
                    "that in the formula, as I(x**2); or give values that agree in at=."
                )
                doubts[doubt] = tie.variable.codes is None  # a step in a trend is often meant to be held
        return ties, doubts

    def _follows_the_data(self, variable: Variable) -> bool:
        if self._weights == "counterfactual":
            return not variable.is_given
        return self._weights == "proportional" and variable.codes is not None

    @property
    def warnings(self) -> list[str]:
        return [doubt for doubt, is_grave in self._doubts.items() if is_grave]

    def _rows(self, own: OwnRows) -> Array:
        roles = Roles(self._shown, self._others, self._observed, self._ties, self._counted, self._slope)
        return Averages(self._variables, roles, own).rows()

    def rows(self, design: ByResponseDesign | None) -> Array:
        """(R, *levels, k): each cell's combination of the terms, or its derivative; NaN without rows to average.

        With a `design`, each of its R responses has the grid that its own rows give. Otherwise R is one.
        """
        variables, found = self._variables, []
        if self._observed and not self._counted.any():
            raise ValueError("No fitted row has the levels in at, so there are no proportional weights.")
        if design is None:
            return self._rows(OwnRows(np.ones((1, len(variables.group))), variables.encoder))
        screen, start = Screen(list(variables.all.values()), self._chosen, variables.group), 0
        for own in own_rows(design):
            found.append(self._rows(own))
            for i in screen(own):
                found[-1][i] = self._rows_alone(own, i, design.cells.names[start + i])
            start += len(own.sizes)
        if np.isnan(rows := np.concatenate(found)).any(axis=-1).all():
            raise ValueError("Nothing can be estimated on this grid: a term has no value there. Choose others in at=.")
        return rows

    def _rows_alone(self, own: OwnRows, i: int, name: str) -> Array:
        (alone, rows), shown = own.alone(i), [one.name for one in self._shown]
        columns = {key: own.values(one, np.full(len(rows), i), rows) for key, one in self._variables.all.items()}
        grid = Grid(self._variables.within(rows, columns, shown), shown, self._weights, self._slope)
        self._doubts |= grid._doubts
        self._apart += [name] * (grid._kinds != self._kinds)
        return grid._rows(alone)[0]

    @property
    def _kinds(self) -> dict[str, bool]:
        """Which of the variables that the table averages over or holds have levels."""
        return {one.name: one.codes is not None for one in self._others}

    def notes(self, by_response: bool) -> list[str]:
        """What was averaged over, what was held fixed, and what lies outside the data."""
        rest = [one for one in self._others if one not in self._observed]
        held = [one for one in rest if len(one.values) == 1]
        notes = [
            f"{name} takes the value that it has in the data for each {' and '.join(one.name for one in tie.sources)}."
            for name, tie in self._ties.items()
        ] + list(self._doubts)
        if self._observed:
            how = "as observed in" if self._weights == "counterfactual" else "with weights proportional to"
            names = ", ".join(one.name for one in self._observed)
            whose = "each response's own" if by_response else f"the {self._counted.sum():,}"
            notes.append(f"Averaged over {names}, {how} {whose} rows.")
        if equal := [one for one in rest if one not in held]:
            names = ", ".join(one.name + (f" ({_values(one)})" if one.is_given else "") for one in equal)
            notes.append(f"Averaged over the levels of {names}, with equal weights.")
        held += [one for one in self._shown if one.codes is None and not one.is_given]
        if own := [one for one in held if by_response and one.codes is None and not one.is_given]:
            notes.append(f"Held at the mean of each response's own rows: {', '.join(one.name for one in own)}.")
        held = [one for one in held if one not in own]
        if self._apart:
            notes.append(
                f"In the rows of {listing(self._apart, 3)}, a covariate has two values, and takes each; or another "
                "variable fixes it, and it follows that."
            )
        for words, given in (("Held at the mean of the rows", False), ("Held at", True)):
            if settings := [f"{one.name} = {_values(one)}" for one in held if one.is_given == given]:
                notes.append(f"{words}: {', '.join(settings)}.")
        for one in (one for one in self._variables.all.values() if one.is_given and not one.is_discrete):
            if not one.values.between(*(ends := [one.column.min(), one.column.max()])).all():
                notes.append(f"Extrapolated: the data have {one.name} from {' to '.join(distinct_texts(ends))}.")
        return notes


def _values(variable: Variable) -> str:
    return ", ".join(distinct_texts(variable.values))
