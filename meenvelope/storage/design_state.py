"""A design as JSON and plain arrays: its part of version 1 of the format of saved models.

Files in this format stay readable, so add keys rather than change them. A *value* or a *vector* is packed as
`packing` describes; arrays are named "0", "1" and so on, and the JSON refers to them by name.

``response_names``, ``x_names``, ``z_names``, ``envelope_terms``, ``notes``
    Lists of strings.
``formula``, ``re_formula``, ``missing``
    Strings; the first two may be null.
``terms``
    A list of [name, columns of x].
``group``, ``free``, ``constrained``, ``imputed``, ``index``, ``group_labels``
    Values; ``imputed`` may be null.
``time``
    Null, or {"name", "values": vector}.
``source``
    For arrays, {"kind": "arrays", "named": the arguments that had column names, "default_z": whether z is
    the default intercept}. For a formula, {"kind": "formula", "re_formula": as the user gave it, "columns":
    [name, vector] for each clean column that the formula uses, "kept": a mask of the fitted rows among
    theirs, "variables": [name, value] for what it takes from the caller, "group_column": a name or null}.
``matrices``
    Values under "y", "x" and "z". Those that evaluating the formula on the columns gives back exactly are
    left out. Levels, means and knots are learnt again in the same way.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from meenvelope._typing import Array
from meenvelope.data.dropping import fill_with_means
from meenvelope.design import Design
from meenvelope.design.array_encoder import ArrayEncoder
from meenvelope.formula.encoder import FormulaEncoder
from meenvelope.storage.packing import NotPlain, Packer
from meenvelope.storage.unpacking import Unpacker

_LISTS = ("response_names", "x_names", "z_names", "envelope_terms", "notes")
_STRINGS = ("formula", "re_formula", "missing")
_VALUES = ("group", "free", "constrained", "imputed", "index", "group_labels")


def write_design(design: Design) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the design as JSON-able values and plain arrays."""
    fields = vars(design)
    packer, encoder, time = Packer(), fields["encoder"], fields["time"]
    meta = {key: list(fields[key]) for key in _LISTS} | {key: fields[key] for key in _STRINGS}
    meta["terms"] = [[name, list(columns)] for name, columns in fields["terms"].items()]
    try:
        meta |= {key: packer.value(fields[key]) for key in _VALUES}
        meta["time"] = None if time is None else {"name": time.name, "values": packer.vector(time)}
        meta["source"] = _write_source(encoder, packer)
    except NotPlain as error:
        raise ValueError(
            f"Cannot save the model: its index, ids or columns hold {error}. Convert those to text or "
            "numbers and fit again, or use pickle."
        ) from None
    rebuilt = _rebuild(encoder, fields["missing"])
    meta["matrices"] = {
        key: packer.value(fields[key])
        for key in "yxz"
        if key not in rebuilt or not np.array_equal(rebuilt[key], fields[key], equal_nan=True)
    }
    return meta, packer.arrays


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


def _rebuild(encoder: FormulaEncoder | ArrayEncoder, missing: str) -> dict[str, Array]:
    if isinstance(encoder, ArrayEncoder):
        return {}
    matrices = dict(zip("yxz", encoder.train().matrices()))
    if missing == "mean":
        fill_with_means(matrices["y"])
    return matrices


def read_design(meta: Mapping[str, Any], arrays: Mapping[str, Array]) -> Design:
    """Rebuild a design from the output of `write_design`. This runs its formula as Python."""
    unpacker, source, time = Unpacker(arrays), meta["source"], meta["time"]
    fields: dict[str, Any] = {key: tuple(meta[key]) for key in _LISTS}
    fields |= {key: meta[key] for key in _STRINGS}
    fields |= {key: unpacker.value(meta[key]) for key in _VALUES}
    fields["terms"] = {name: tuple(columns) for name, columns in meta["terms"]}
    if time is not None:
        time = unpacker.vector(time["values"]).set_axis(fields["index"]).rename(time["name"])
    encoder: FormulaEncoder | ArrayEncoder
    if source["kind"] == "arrays":
        encoder = ArrayEncoder(tuple(source["named"]), source["default_z"])
    else:
        encoder = FormulaEncoder(
            formula=meta["formula"],
            re_formula=source["re_formula"],
            mixed=bool(meta["z_names"]),
            columns={name: unpacker.vector(values) for name, values in source["columns"]},
            kept=unpacker.value(source["kept"]),
            variables={name: unpacker.value(value) for name, value in source["variables"]},
            group_column=source["group_column"],
            matrices=None,
        )
    stored = {key: unpacker.value(value) for key, value in meta["matrices"].items()}
    fields |= _rebuild(encoder, meta["missing"]) | stored
    return Design(**fields, time=time, encoder=encoder)
