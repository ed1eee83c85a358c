"""A design as JSON and plain arrays: its part of the format of saved models.

Files in this format stay readable, so add keys rather than change them. A *value* or a *vector* is packed as
`packing` describes; arrays are named "0", "1" and so on, and the JSON refers to them by name.

``response_names``, ``x_names``, ``envelope_terms``, ``notes``, ``suspect_responses``
    Lists of strings.
``formula``, ``missing``, ``re_structure``
    Strings; the first may be null.
``terms``
    A list of [name, columns of x].
``y``, ``x``, ``free``, ``constrained``, ``imputed``, ``weights``, ``index``
    Values; ``imputed`` and ``weights`` may be null.
``levels``, ``subject``, ``residual``
    As `structure_state` describes.
``sources``, ``unchecked``
    The columns of new data that hold "time", "residual_by" and "weights"; and, optionally, those of the three whose
    fitted values were not that column's.
``time``
    Null, or {"name", "values": vector}.
``source``
    What reads new rows. For arrays, {"kind": "arrays", "named": the arguments that had column names,
    "default_z": whether z is the default intercept}. For a formula, {"kind": "formula", "re_formula": as the
    user gave it, "columns": [name, vector] for each clean column that the formula uses, "kept": a mask of the
    fitted rows among theirs, "variables": [name, value] for what it takes from the caller, "strata": null or
    the column of stacked responses' names}.
    Levels, means and knots are learnt again from these columns.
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
from meenvelope.design.new_rows import Sources
from meenvelope.design.structure.identification import check_identified, check_layout
from meenvelope.design.structure.levels import RE_STRUCTURES
from meenvelope.estimation.linalg import triangular_root
from meenvelope.formula.encoder import FormulaEncoder
from meenvelope.storage import fields
from meenvelope.storage.packing import NotPlain, Packer
from meenvelope.storage.structure_state import read_structure, write_structure
from meenvelope.storage.unpacking import Unpacker

_LISTS = ("response_names", "x_names", "envelope_terms", "notes", "suspect_responses")
_STRINGS = ("formula", "missing", "re_structure")
_VALUES = ("y", "x", "free", "constrained", "imputed", "weights", "index")


def write_design(design: Design) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the design as JSON-able values and plain arrays."""
    packer, time = Packer(), design.time
    meta = {key: list(getattr(design, key)) for key in _LISTS} | {key: getattr(design, key) for key in _STRINGS}
    meta["terms"] = [[name, list(columns)] for name, columns in design.terms.items()]
    try:
        meta |= {key: packer.value(getattr(design, key)) for key in _VALUES}
        meta |= write_structure(design, packer)
        meta |= {"sources": design.sources.columns, "unchecked": list(design.sources.unchecked)}
        meta["time"] = None if time is None else {"name": time.name, "values": packer.vector(time)}
        meta["source"] = _write_source(design.encoder, packer)
    except NotPlain as error:
        raise ValueError(
            f"Cannot save the model: its index, ids or columns hold {error}. Convert those to text or "
            "numbers and fit again, or use pickle."
        ) from None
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
        "strata": encoder.strata,
    }


def read_design(meta: Mapping[str, Any], arrays: Mapping[str, Array], is_by_response: bool = False) -> Design:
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
    check_choice("re_structure", found["re_structure"], RE_STRUCTURES)
    if found["weights"] is not None:
        fields.require((fields.array("weights", found["weights"], (n_rows,)) > 0).all(), "a weight is not positive")
    columns = {key: fields.of_type("sources", name, str) for key, name in meta["sources"].items()}
    found["sources"] = Sources(columns, fields.strings("unchecked", meta.get("unchecked", [])))
    found |= read_structure(meta, unpacker, n_rows)
    z = np.hstack([level.z for level in sorted(found["levels"], key=lambda level: level.start)])
    check_size(n_rows, r, {"x": k}, {"z": z.shape[1]})
    found |= _read_partition(meta["terms"], found, not meta.get("placeholders"))
    time = meta["time"]
    if time is not None:
        time = unpacker.vector(time["values"]).set_axis(index).rename(fields.of_type("time", time["name"], str))
    if found["residual"] is not None:
        fields.require(found["residual"].kind is None or time is not None, "a residual structure has no time")
        if not is_by_response:
            check_layout(found["residual"], found["levels"][0], time, r)
            check_identified(found["residual"], found["levels"][0], found["weights"], r)
    return Design(**found, time=time, encoder=_read_source(meta, unpacker, (y, x, z)))


def _read_partition(packed_terms: Any, found: Mapping[str, Any], has_rows: bool) -> dict[str, Any]:
    k = len(found["x_names"])
    terms = {
        fields.of_type("terms", name, str): tuple(fields.integer("terms", j, 0, k - 1) for j in columns)
        for name, columns in packed_terms
    }
    fields.require(sorted(j for columns in terms.values() for j in columns) == list(range(k)), "terms do not match x")
    known = {*terms, *found["x_names"]}
    fields.require(known.issuperset(found["envelope_terms"]), "envelope_terms are unknown")
    free = fields.array("free", found["free"], (k, None))
    constrained = fields.array("constrained", found["constrained"], (k, None))
    order = np.hstack([free, constrained])
    order = order[order.any(axis=1)]  # an aliased column has a row of zeros
    is_basis = 0 < len(order) == order.shape[1] and np.isclose(abs(np.linalg.det(order)), 1)
    fields.require(
        is_basis and bool(constrained.size) == bool(found["envelope_terms"]), "free and constrained do not span x"
    )
    if has_rows:
        fields.require(triangular_root(found["x"] @ np.hstack([free, constrained])).diagonal().all(), "x is singular")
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
        matrices=matrices,
        strata=fields.text_or_none("strata", source.get("strata")),
    )
