"""Doubts about a formula's factors: numbers that were read as labels, and contrasts that may mean something else."""

from functools import partial

import pandas as pd

from meenvelope._typing import Array
from meenvelope.data.cleaning import clean_column, is_text, why_not_numeric
from meenvelope.data.labels import factorize, sort_order
from meenvelope.data.text import (
    doubt_about_numbers,
    doubts_about_marks,
    doubts_about_spelling,
    looks_labelled,
    looks_numeric,
)
from meenvelope.formula.contrasts import check_contrast
from meenvelope.formula.encoder import Training
from meenvelope.formula.operands import Frame, Operand


def check_factors(training: Training, raw: Frame, kept: Array) -> tuple[list[str], list[str]]:
    """Return notes and doubts. `raw` has the columns as they came, and the fitted rows at the positions `kept`."""
    notes, doubts = [], []
    for code, operand in training.predictors.items():
        if operand.levels is not None:
            doubts += _doubts_about_levels(operand, operand.levels, training.values[code], raw, kept)
            noted, doubted = check_contrast(operand, partial(_all_levels, operand, operand.levels, raw))
            notes += noted
            doubts += doubted
    return notes, doubts


def _doubts_about_levels(operand: Operand, levels: pd.Index, codes: Array, raw: Frame, kept: Array) -> list[str]:
    name = operand.name
    doubts = doubts_about_spelling(name, levels) if is_text(levels) else []
    if operand.declared:
        return doubts
    if operand.categories is not None:
        if not looks_labelled(operand.categories):
            return doubts
    elif not is_text(levels):
        return doubts
    elif not looks_numeric(levels, codes):
        return doubts + doubts_about_marks(name, levels)
    if operand.expression.is_column:  # the cell at fault may be in a row that was dropped
        cause = why_not_numeric(name, clean_column(raw.columns[operand.expression.required[0]]), raw.index)
    else:
        values = pd.Series(levels[codes], dtype=operand.categories or object)
        cause = why_not_numeric(name, values, raw.index[kept])
    return [*doubts, doubt_about_numbers(name, len(levels), cause)]


def _all_levels(operand: Operand, levels: pd.Index, raw: Frame) -> pd.Index:
    """Return a factor's levels with those that have lost their rows, as far as they can be told."""
    if operand.given_levels is not None:
        return operand.given_levels
    names = set(operand.expression.columns.values())
    found = factorize(raw.columns[names.pop()])[1]
    is_the_column = not names and levels.isin(found).all() and levels.dtype.kind != "b"
    return found[sort_order(found)] if is_the_column else levels
