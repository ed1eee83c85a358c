"""A design's levels and residual structure as JSON and plain arrays. *Values* are packed as `packing` describes.

``levels``
    The grouping factors, innermost first; none in the classic model. Each has the values ``name``, ``codes`` (N,)
    into ``labels``, and ``z`` (N, q); the lists ``term_names``, ``blocks`` (terms that share a number are
    correlated) and ``columns`` (its ids in new data); and ``start``, its place among the formula's random terms.
``subject``
    The subject's position among them.
``residual``
    Null, or ``kind``, ``is_material`` and the values ``visit``, ``visits``, ``origin``, ``variant`` and ``variants``,
    as in `Residual`.
``scaled``
    Whether the envelope is. Version 2 has neither this nor ``is_material``.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._arguments import check_choice, check_flag
from meenvelope._typing import Array
from meenvelope.design import Design
from meenvelope.design.structure.grouping import check_levels
from meenvelope.design.structure.levels import Level, are_crossed
from meenvelope.design.structure.residuals import Residual
from meenvelope.over_time import FORMS, RESIDUALS
from meenvelope.storage import fields
from meenvelope.storage.packing import Packer
from meenvelope.storage.unpacking import Unpacker

_RESIDUAL = ("visit", "visits", "origin", "variant", "variants")


def write_structure(design: Design, packer: Packer) -> dict[str, Any]:
    def level_entry(level: Level) -> dict[str, Any]:
        values = {"name": level.labels.name, "codes": level.group, "labels": level.index, "z": level.z}
        lists = {"term_names": list(level.z_names), "blocks": list(level.blocks), "columns": list(level.columns)}
        return {key: packer.value(value) for key, value in values.items()} | lists | {"start": level.start}

    residual = design.residual
    return {
        "levels": [level_entry(level) for level in design.levels if design.has_subjects],
        "subject": design.subject,
        "scaled": design.scaled,
        "residual": residual
        and {"kind": residual.kind, "is_material": residual.is_material}
        | {key: packer.value(getattr(residual, key)) for key in _RESIDUAL},
    }


def _codes(key: str, values: Any, count: int, n_rows: int) -> Array:
    codes = fields.array(key, values, (n_rows,), "i")
    in_range = count <= n_rows and codes.min() == 0 and codes.max() == count - 1
    fields.require(in_range and np.bincount(codes).all(), f"{key} do not match their labels")
    return codes


def _read_level(entry: Mapping[str, Any], unpacker: Unpacker, n_rows: int) -> Level:
    names, columns = (fields.strings(key, entry[key]) for key in ("term_names", "columns"))
    labels = fields.of_type("labels", unpacker.value(entry["labels"]), pd.Index)
    blocks = tuple(fields.integer("blocks", block, 0, len(names)) for block in entry["blocks"])
    fields.require(len(blocks) == len(names), "blocks do not match the random terms")
    fields.require(
        labels.is_unique and (len(columns) < 2 or labels.nlevels == len(columns)), "labels do not match their columns"
    )
    return Level(
        _codes("codes", unpacker.value(entry["codes"]), len(labels), n_rows),
        labels.to_flat_index().rename(fields.of_type("name", unpacker.value(entry["name"]), str)),
        fields.array("z", unpacker.value(entry["z"]), (n_rows, len(names))),
        names,
        blocks,
        columns,
        fields.integer("start", entry["start"], 0),
    )


def _read_residual(entry: Mapping[str, Any], unpacker: Unpacker, n_rows: int) -> Residual:
    kind = None if entry["kind"] is None else check_choice("kind", entry["kind"], RESIDUALS)
    visit, visits, origin, variant, variants = (unpacker.value(entry[key]) for key in _RESIDUAL)
    visit = fields.array("visit", visit, (n_rows,))
    if FORMS[kind].is_planned or visits is not None:
        count = len(fields.of_type("visits", visits, pd.Index))
        fields.require(np.isin(visit, np.arange(count)).all(), "visit does not match visits")
    elif kind is not None:
        fields.require(len(fields.of_type("origin", origin, pd.Series)) == 1, "origin is not one value")
    count = 1 if variants is None else len(fields.of_type("variants", variants, pd.Index))
    is_material = check_flag("is_material", entry.get("is_material", False))
    fields.require(not is_material or (kind is None and count > 1), "heteroscedastic has a kind, or one level")
    return Residual(kind, visit, visits, origin, _codes("variant codes", variant, count, n_rows), variants, is_material)


def read_structure(meta: Mapping[str, Any], unpacker: Unpacker, n_rows: int) -> dict[str, Any]:
    levels = [_read_level(entry, unpacker, n_rows) for entry in fields.of_type("levels", meta["levels"], list)]
    check_levels(levels)
    fields.require(meta["residual"] is None or not are_crossed(levels), "crossed levels have a residual structure")
    fields.require(all(level.z_names for level in levels[1:]), "an outer level has no random terms")
    residual = None if meta["residual"] is None else _read_residual(meta["residual"], unpacker, n_rows)
    fields.require(levels or residual is None or residual.is_material, "a residual structure has no subjects")
    return {
        "levels": tuple(levels or [Level.of_rows(n_rows)]),
        "subject": fields.integer("subject", meta["subject"], 0, max(len(levels) - 1, 0)),
        "residual": residual,
        "scaled": check_flag("scaled", meta.get("scaled", False)),
    }
