"""A design as JSON and plain arrays: its part of the format of saved models.

Files in this format stay readable, so add keys rather than change them. A *value* or a *vector* is packed as
`packing` describes; arrays are named "0", "1" and so on, and the JSON refers to them by name.

``response_names``, ``x_names``, ``envelope_terms``, ``notes``, ``suspect_responses``
    Lists of strings.
``formula``, ``re_formula``, ``missing``
    Strings; the first two may be null.
``terms``
    A list of [name, columns of x].
``y``, ``x``, ``free``, ``constrained``, ``imputed``, ``index``
    Values; ``imputed`` may be null.
``levels``
    The grouping factors, none in the classic model. Each has the values ``name``, ``codes`` (N,) into
    ``labels``, and ``z`` (N, q), and the list ``term_names``.
``time``
    Null, or {"name", "values": vector}.
``source``
    What reads new rows. For arrays, {"kind": "arrays", "named": the arguments that had column names,
    "default_z": whether z is the default intercept}. For a formula, {"kind": "formula", "re_formula": as the
    user gave it, "columns": [name, vector] for each clean column that the formula uses, "kept": a mask of the
    fitted rows among theirs, "variables": [name, value] for what it takes from the caller, "group_column": a
    name or null}. Levels, means and knots are learnt again from these columns.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._arguments import check_choice
from meenvelope._typing import Array
from meenvelope.data.dropping import MISSING_OPTIONS
from meenvelope.data.limits import check_size
from meenvelope.design import Design
from meenvelope.design.array_encoder import ArrayEncoder
from meenvelope.formula.encoder import FormulaEncoder
from meenvelope.storage import fields
from meenvelope.storage.packing import NotPlain, Packer
from meenvelope.storage.unpacking import Unpacker

_LISTS = ("response_names", "x_names", "envelope_terms", "notes", "suspect_responses")
_STRINGS = ("formula", "re_formula", "missing")
_VALUES = ("y", "x", "free", "constrained", "imputed", "index")


def write_design(design: Design) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the design as JSON-able values and plain arrays."""
    packer, time = Packer(), design.time
    meta = {key: list(getattr(design, key)) for key in _LISTS} | {key: getattr(design, key) for key in _STRINGS}
    meta["terms"] = [[name, list(columns)] for name, columns in design.terms.items()]
    try:
        meta |= {key: packer.value(getattr(design, key)) for key in _VALUES}
        meta["levels"] = [_write_level(design, packer)] if design.z_names else []
        meta["time"] = None if time is None else {"name": time.name, "values": packer.vector(time)}
        meta["source"] = _write_source(design.encoder, packer)
    except NotPlain as error:
        raise ValueError(
            f"Cannot save the model: its index, ids or columns hold {error}. Convert those to text or "
            "numbers and fit again, or use pickle."
        ) from None
    return meta, packer.arrays


def _write_level(design: Design, packer: Packer) -> dict[str, Any]:
    values = {"name": design.group_labels.name, "codes": design.group, "labels": design.group_labels, "z": design.z}
    return {key: packer.value(value) for key, value in values.items()} | {"term_names": list(design.z_names)}


def _write_source(encoder: FormulaEncoder | ArrayEncoder, packer: Packer) -> dict[str, Any]:
    if isinstance(encoder, ArrayEncoder):
        return {"kind": "arrays", "named": list(encoder.named), "default_z": encoder.default_z}
    variables = []
    for name, value in encoder.variables.items():
        try:
            variables.append([name, packer.value(value)])
        except NotPlain:
            kind = "function" if callable(value) else "object"
            raise ValueError(
                f"Cannot save the model: its formula needs your own {kind} {name!r}, which a file of data "
                "cannot hold. Compute that term as a column of the data and fit again, or use pickle."
            ) from None
    return {
        "kind": "formula",
        "re_formula": encoder.re_formula,
        "columns": [[name, packer.vector(values)] for name, values in encoder.columns.items()],
        "kept": packer.value(encoder.kept),
        "variables": variables,
        "group_column": encoder.group_column,
    }


def read_design(meta: Mapping[str, Any], arrays: Mapping[str, Array]) -> Design:
    """Check the output of `write_design`, and rebuild the design. Its formula is not run."""
    unpacker = Unpacker(arrays)
    found: dict[str, Any] = {key: fields.strings(key, meta[key], distinct=key.endswith("names")) for key in _LISTS}
    found |= {key: fields.text_or_none(key, meta[key]) for key in _STRINGS}
    found |= {key: unpacker.value(meta[key]) for key in _VALUES}
    check_choice("missing", found["missing"], MISSING_OPTIONS)
    index = fields.of_type("index", found["index"], pd.Index)
    n_rows, r, k = len(index), len(found["response_names"]), len(found["x_names"])
    y = found["y"] = fields.array("y", found["y"], (n_rows, r), finite=False)
    x = found["x"] = fields.array("x", found["x"], (n_rows, k))
    fields.require(n_rows > k and r and np.isfinite(y).any(axis=0).all() and not np.isinf(y).any(), "y lacks values")
    if found["imputed"] is not None:
        fields.array("imputed", found["imputed"], y.shape, "b")
    found |= _read_levels(meta["levels"], unpacker, n_rows)
    check_size(n_rows, r, {"x": k}, {"z": len(found["z_names"])})
    found |= _read_partition(meta["terms"], found)
    time = meta["time"]
    if time is not None:
        time = unpacker.vector(time["values"]).set_axis(index).rename(fields.of_type("time", time["name"], str))
    return Design(**found, time=time, encoder=_read_source(meta, unpacker, (y, x, found["z"])))


def _read_levels(levels: Any, unpacker: Unpacker, n_rows: int) -> dict[str, Any]:
    fields.require(len(fields.of_type("levels", levels, list)) <= 1, "it has several grouping factors")
    if not levels:
        return {
            "z": np.empty((n_rows, 0)),
            "z_names": (),
            "group": np.arange(n_rows),
            "group_labels": pd.RangeIndex(n_rows),
        }
    (level,) = levels
    names = fields.strings("term_names", level["term_names"])
    labels = fields.of_type("labels", unpacker.value(level["labels"]), pd.Index)
    codes = fields.array("codes", unpacker.value(level["codes"]), (n_rows,), "i")
    fields.require(names, "a grouping factor has no random terms")
    in_range = len(labels) <= n_rows and codes.min() == 0 and codes.max() == len(labels) - 1
    fields.require(in_range and labels.is_unique and np.bincount(codes).all(), "codes do not match their labels")
    return {
        "z": fields.array("z", unpacker.value(level["z"]), (n_rows, len(names))),
        "z_names": names,
        "group": codes,
        "group_labels": labels.rename(unpacker.value(level["name"])),
    }


def _read_partition(packed_terms: Any, found: Mapping[str, Any]) -> dict[str, Any]:
    k = len(found["x_names"])
    terms = {
        fields.of_type("terms", name, str): tuple(fields.integer("terms", j, 0, k - 1) for j in columns)
        for name, columns in packed_terms
    }
    fields.require(sorted(j for columns in terms.values() for j in columns) == list(range(k)), "terms do not match x")
    known = {*terms, *found["x_names"]}
    fields.require(found["envelope_terms"] and known.issuperset(found["envelope_terms"]), "envelope_terms are unknown")
    free = fields.array("free", found["free"], (k, None))
    constrained = fields.array("constrained", found["constrained"], (k, k - free.shape[1]))
    is_basis = np.isclose(abs(np.linalg.det(np.hstack([free, constrained]))), 1)
    fields.require(constrained.size and is_basis, "free and constrained do not span x")
    return {"terms": terms, "free": free, "constrained": constrained}


def _read_source(
    meta: Mapping[str, Any], unpacker: Unpacker, matrices: tuple[Array, Array, Array]
) -> FormulaEncoder | ArrayEncoder:
    source = meta["source"]
    if check_choice("source", source["kind"], ("arrays", "formula")) == "arrays":
        return ArrayEncoder(
            fields.strings("named", source["named"]), fields.of_type("default_z", source["default_z"], bool)
        )
    kept = fields.array("kept", unpacker.value(source["kept"]), (None,), "b")
    columns = {fields.of_type("columns", name, str): unpacker.vector(values) for name, values in source["columns"]}
    fields.require(kept.sum() == len(matrices[0]), "kept does not match the fitted rows")
    fields.require(all(len(column) == len(kept) for column in columns.values()), "columns differ in length")
    return FormulaEncoder(
        formula=fields.of_type("formula", meta["formula"], str),
        re_formula=fields.text_or_none("re_formula", source["re_formula"]),
        mixed=bool(meta["levels"]),
        columns=columns,
        kept=kept,
        variables={
            fields.of_type("variables", name, str): unpacker.value(value) for name, value in source["variables"]
        },
        group_column=fields.text_or_none("group_column", source["group_column"]),
        matrices=matrices,
    )
