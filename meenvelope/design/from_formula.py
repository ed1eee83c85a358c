"""Building a design from a formula and a DataFrame."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope.data.cleaning import clean_column, parse_numbers, refuse_infinite, take
from meenvelope.data.dropping import RowFilter
from meenvelope.data.labels import factorize, match_labels
from meenvelope.data.limits import check_size
from meenvelope.data.subjects import ONE_GROUPING_FACTOR, read_groups
from meenvelope.data.table import Table
from meenvelope.design.assembly import Inputs, Matrices, SubjectIds, assemble, check_matrices
from meenvelope.design.checks import CollinearError, Columns
from meenvelope.design.container import Design
from meenvelope.design.factors import check_factors
from meenvelope.formula.encoder import FormulaEncoder, Training, columns_of, compile_operands
from meenvelope.formula.namespace import Expression, Scope
from meenvelope.formula.operands import Frame, is_missing
from meenvelope.formula.syntax import Formula, parse


def design_from_formula(
    formula: str,
    data: Any,
    *,
    groups: Any,
    re_formula: str | None,
    time: Any,
    envelope: Any,
    missing: str,
    subset: Any,
    variables: Mapping[str, Any],
    mixed: bool,
) -> Design:
    """Clean the data, evaluate the formulas on them, and check the result. `variables` are the caller's."""
    parsed = parse(formula, re_formula, mixed)
    table = Table(data)
    scope = Scope(table, variables)
    expressions = compile_operands(parsed, scope)
    _refuse_response_as_predictor(parsed, expressions)
    ids, group_column = _read_ids(groups, parsed, table, mixed)
    selected = table.select(subset)
    times = None if time is None else take(table.lookup(time, "time"), selected)
    rows = RowFilter(table.index if subset is None else table.index[selected], missing, len(table) - len(selected))
    check_size(0, len(parsed.responses), {}, {})
    subjects = SubjectIds(None if ids is None else take(ids, selected))
    raw = {name: take(scope.column(name), selected) for name in columns_of(expressions, tuple(expressions))}
    index = rows.index
    doubts = table.doubts_about_shift([*raw, *(name for name in (group_column, time) if isinstance(name, str))])

    def advise() -> list[str]:
        return subjects.advice_on_gaps({name: clean_column(raw[name]) for name in _required(parsed, expressions)})

    try:
        with rows.blamed_first(advise):
            frame = _drop_missing_inputs(raw, parsed, expressions, subjects, rows)
            training, kept = _train(parsed, expressions, frame, rows)
            notes, about_factors = check_factors(training, Frame(raw, index), rows.rows)
            doubts += about_factors
            matrices = _checked_matrices(training, subjects, rows)
    except ValueError as error:
        # Misread text and shifted columns show up as too many, collinear or empty columns, so name that cause first.
        raise ValueError(" ".join([*doubts, str(error)])) from error.__cause__
    inputs = replace(
        _inputs(training, frame, kept),
        table=table,
        positions=rows.rows if subset is None else selected[rows.rows],
        notes=notes,
        doubts=doubts,
    )
    fitted = matrices.y.values, matrices.x.values, matrices.z.values
    return assemble(
        matrices,
        inputs,
        terms=training.codings[0].terms,
        variables=_main_effects(training),
        envelope=envelope,
        time=times,
        rows=rows,
        formula=formula,
        re_formula=parsed.re_formula,
        encoder=FormulaEncoder(
            formula, re_formula, mixed, dict(frame.columns), kept, scope.captured, group_column, fitted
        ),
    )


def _checked_matrices(training: Training, subjects: SubjectIds, rows: RowFilter) -> Matrices:
    y, x, z = training.matrices()
    fixed, random = training.codings
    try:
        return check_matrices(
            Columns(y, training.response_names), Columns(x, fixed.names), Columns(z, random.names), subjects, rows
        )
    except CollinearError as error:
        cells = [cell for coding in training.codings for cell in coding.empty_cells(training.values)]
        raise ValueError(" ".join([*cells[:1], str(error)])) from None


def _inputs(training: Training, frame: Frame, kept: Array) -> Inputs:
    rows = slice(None) if kept.all() else kept
    made_from = [tuple(each.expression.columns.values()) for each in training.responses for _ in range(each.width)]
    operands = [(operand, training.values[code]) for code, operand in training.predictors.items()]
    return Inputs(
        numbers={name: column.to_numpy()[rows] for name, column in frame.columns.items() if column.dtype.kind in "iuf"},
        responses=dict(zip(training.response_names, made_from)),
        predictors={each.name: values[:, 0] for each, values in operands if each.levels is None and each.width == 1},
        factors={each.name: (values, each.levels) for each, values in operands if each.levels is not None},
    )


def _required(formula: Formula, expressions: dict[str, Expression]) -> list[str]:
    """Return the columns in which a missing value costs the row."""
    return list(dict.fromkeys(name for code in formula.predictors for name in expressions[code].required))


def _refuse_response_as_predictor(formula: Formula, expressions: dict[str, Expression]) -> None:
    used = {columns_of(expressions, (code,)): code for code in formula.predictors}
    for code in formula.responses:
        columns = columns_of(expressions, (code,))
        if len(columns) == 1 and columns in used:
            raise ValueError(
                f"The response {expressions[code].name!r} is also a predictor, as "
                f"{expressions[used[columns]].name!r}. Remove it from one side of the formula."
            )


def _read_ids(groups: Any, formula: Formula, table: Table, mixed: bool) -> tuple[pd.Series | None, str | None]:
    """Return the subject ids, and the column in which new data will have them."""
    if not mixed:
        if groups is not None:
            raise ValueError("ResponseEnvelope takes no groups. Use MixedEnvelope for repeated measures.")
        return None, None
    if groups is None and formula.group is None:
        raise ValueError(
            "The model needs subjects: pass groups='id', or add '+ (1 | id)' to the formula. For independent "
            "rows, use ResponseEnvelope."
        )
    ids = read_groups(formula.group if groups is None else groups, table)
    name = formula.group or ids.name
    if formula.group is None and name not in table:
        name = _only_column_of(ids, table) or name
    is_column = name in table and _same_ids(ids, table[name])
    if formula.group is not None and not is_column:
        raise ValueError(
            f"The formula groups by {formula.group!r}, but groups= gives other ids ({ids.name!r}). "
            f"{ONE_GROUPING_FACTOR}"
        )
    return ids.rename(name), name if is_column else None


def _same_ids(ids: pd.Series, column: pd.Series) -> bool:
    """Whether both name the same subject in every row, whatever their dtypes."""
    if ids.array.equals(column.array):
        return True
    (codes, labels), (other_codes, other_labels) = factorize(ids), factorize(column)
    if not np.array_equal(codes, other_codes):
        return False
    return np.array_equal(match_labels(other_labels, labels), np.arange(len(labels)))


def _only_column_of(ids: pd.Series, table: Table) -> str | None:
    """Return the column that an unnamed array of ids was taken from, if just one holds them."""
    found = []
    for position, name in enumerate(table.names):
        column = table.column_at(position)
        try:
            if _same_ids(ids.iloc[:20], column.iloc[:20]) and _same_ids(ids, column):
                found.append(name)
        except (TypeError, ValueError):  # a column that the model does not use may hold anything
            continue
    return found[0] if len(found) == 1 else None


def _drop_missing_inputs(
    raw: dict[str, pd.Series],
    formula: Formula,
    expressions: dict[str, Expression],
    subjects: SubjectIds,
    rows: RowFilter,
) -> Frame:
    """Clean the columns, and drop the rows that lack an input before any transform sees them."""
    in_responses = columns_of(expressions, formula.responses)

    def clean(name: str, values: pd.Series) -> pd.Series:
        return parse_numbers(clean_column(values)) if name in in_responses else clean_column(values)

    columns = {name: clean(name, values) for name, values in raw.items()}
    frame = Frame(columns, rows.index)
    kept = rows.drop(
        subjects.missing,
        {name: ~frame.complete((name,)) for name in _required(formula, expressions)},
        {expressions[code].name: ~frame.complete(expressions[code].required) for code in formula.responses},
    )
    if not kept.all():
        for name, values in raw.items():  # without their gaps, nullable integers and booleans keep their kind
            columns[name] = clean(name, values.iloc[rows.rows])
    frame = Frame(columns, rows.index)
    for name, values in columns.items():
        if values.dtype.kind == "f":
            refuse_infinite(name, values.to_numpy(), frame.index)
    return frame


def _train(
    formula: Formula, expressions: dict[str, Expression], frame: Frame, rows: RowFilter
) -> tuple[Training, Array]:
    """Train the operands, and do so again without the rows that a transform makes NaN."""
    training = Training(formula, expressions, frame, np.ones(len(frame.index), dtype=bool))
    kept = rows.drop(
        {},
        {expressions[code].name: is_missing(values) for code, values in training.values.items()},
        dict(zip(training.response_names, np.isnan(training.y.T))),
        transformed=True,
    )
    if not kept.all():
        training = Training(formula, expressions, frame, kept)
    return training, kept


def _main_effects(training: Training) -> dict[str, list[str]]:
    """List under each variable the fixed terms that are functions of it alone."""
    fixed = training.codings[0]
    effects: dict[str, list[str]] = {}
    for term, name in zip(fixed.positions, fixed.term_names):
        columns = columns_of(training.expressions, term)
        if len(columns) == 1:
            effects.setdefault(columns[0], []).append(name)
    return effects
