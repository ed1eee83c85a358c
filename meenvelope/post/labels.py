"""The printed names that `labels=` gives. They hold while one table or plot is made.

A label stands for a whole name. Only what the formula composed, such as np.log(y) or arm[T.b]:week, is taken apart.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from meenvelope._wording import distinct_texts, show
from meenvelope.design import Design
from meenvelope.formula.encoder import FormulaEncoder
from meenvelope.formula.patsy_adapter import BUILTINS

Labels = Mapping[Any, Any] | None

_OPERAND = r"(?:\((?:[^()]|\([^()]*\))*\)|[^:\[])+"
_CALL = re.compile(r"(\w+)[\w.]*\(.*\)")
_FACTOR = re.compile(r"C\(([^,]*)(?:,.*)?\)")
_WORD = r"(?<!\w )[^\W\d][\w.]*(?! \w)"
_MOST_LEVELS = 1000  # of a column's values that are read; one with more is a covariate


def _text(level: Any) -> str:
    return distinct_texts([level])[0]


class _Labels:
    def __init__(self, labels: Any, design: Design | None) -> None:
        if not isinstance(labels, Mapping):
            example = "{'sbp': ('Systolic pressure', 'mmHg')}"
            raise TypeError(f"labels must be a dict, such as {example}; got {show(labels)}.")
        self.names: dict[str, str] = {}
        self.units: dict[str, str] = {}
        self.levels: dict[str | None, dict[str, str]] = {None: {}}  # by factor, or None for any
        self.composed: dict[str, str] = {}  # the names that the formula made of labelled ones
        self.need_units: set[str] = set()  # since nothing else tells them apart
        self._level_names: dict[str, dict[str, str]] = {}
        for key, value in labels.items():
            self._read(key, value)
        encoder = None if design is None else design.encoder
        self._columns = encoder.columns if isinstance(encoder, FormulaEncoder) else {}
        self._functions = {"np", *BUILTINS, *encoder.variables} if isinstance(encoder, FormulaEncoder) else set()
        if design is not None:
            self._name_responses(design.response_names)
            self._name_terms(design)

    def _read(self, key: Any, value: Any) -> None:
        if isinstance(value, Mapping):
            self.levels.setdefault(str(key), {}).update({_text(level): str(name) for level, name in value.items()})
        elif isinstance(key, tuple) and len(key) == 2:
            self._read(key[0], {key[1]: value})
        elif isinstance(value, str):
            self.levels[None][_text(key)] = value
            self.names.update({key: value} if isinstance(key, str) else {})
        elif isinstance(value, (tuple, list)) and len(value) == 2:
            self.names[str(key)], self.units[str(key)] = map(str, value)
        else:
            raise TypeError(f"The label of {show(key)} must be text, a (name, unit) pair or a dict of levels.")

    def printed(self, name: str, with_unit: bool = True) -> str:
        if name in self.units and (with_unit or name in self.need_units):
            return f"{self.names[name]} ({self.units[name]})"
        return self.names.get(name, self.composed.get(name, name))

    def _tell_apart(self, names: Iterable[str]) -> None:
        """Those that would be printed alike keep their own names beside the label."""
        shown = {name: (self.printed(name, False), self.printed(name)) for name in names}
        bare, full = (Counter(pair[i] for pair in shown.values()) for i in (0, 1))
        for name, (label, with_unit) in shown.items():
            if full[with_unit] > 1 and with_unit != name:
                self.names[name] = f"{label} ({name})"
            elif bare[label] > 1:
                self.need_units.add(name)

    def _name_responses(self, names: tuple[str, ...]) -> None:
        computed = [name for name in names if self._is_call(name)]
        inputs = [word for name in computed if name not in self.names for word in re.findall(_WORD, name)]
        self._tell_apart([*names, *inputs])
        self.composed |= {name: self._operand(name) for name in computed}

    def _name_terms(self, design: Design) -> None:
        columns = [*design.x_names, *(name for level in design.levels for name in level.z_names)]
        self._tell_apart(word for term in design.terms for word in re.findall(_WORD, term) if word in self._columns)
        whole = "".join(f"{re.escape(name)}|" for name in sorted(self._columns, key=len, reverse=True))
        pieces = re.compile(rf"({whole}{_OPERAND})(?:\[(.*?)\])?(?::|$)")
        for name in (*design.terms, *columns):
            if self._columns or "[T." in name:  # or else arrays, whose columns may still have come from patsy
                found = list(pieces.finditer(name))
                parts = [self._piece(*one.groups()) for one in found]
                if "".join(one[0] for one in found) == name and any(parts):
                    self.composed[name] = " × ".join(part or one[0].rstrip(":") for part, one in zip(parts, found))
        self._tell_apart(design.terms)
        self._tell_apart(columns)

    def _is_call(self, name: str) -> bool:
        call = _CALL.fullmatch(name)
        return call is not None and call[1] in self._functions and name not in self._columns

    def _operand(self, text: str) -> str:
        if text in self.names or not self._is_call(text):
            return self.names.get(text, text)
        if (factor := _FACTOR.fullmatch(text)) and factor[1] in self.names:
            return self.names[factor[1]]
        inner = text[text.index("(") + 1 : -1]
        names = rf"(?<![\w.:])(?:{re.escape(inner) + '|' if inner in self.names else ''}{_WORD})(?![\w.:(])"
        found = re.sub(names, lambda name: self.names.get(name[0], name[0]), text)
        return text if found == text else re.sub(r"^np\.|(?<=[( ])np\.", "", found)

    def _piece(self, operand: str, level: str | None) -> str:
        """One part of an interaction, or nothing if no label bears on it."""
        name = self._operand(operand)
        if level is None:
            return name * (name != operand)
        factor = inner[1] if (inner := _FACTOR.fullmatch(operand)) else operand
        prefix = ""
        if re.match(r"[TSHD]\.", level) and level not in self._known_levels(factor):  # full-rank coding has none
            prefix, level = level[:2], level[2:]
        shown = self.level(factor, level)
        if (name, shown) == (operand, level):
            return ""
        # Other codings keep their mark, or they would read as differences from a reference.
        return f"{factor if name == operand else name} [{prefix.removeprefix('T.')}{shown}]"

    def _known_levels(self, factor: str) -> dict[str, str]:
        """Those in the data, with their printed names."""
        if factor not in self._level_names:
            values = self._columns[factor].dropna().unique()[:_MOST_LEVELS] if factor in self._columns else []
            self._level_names[factor] = self._distinct_levels(factor, distinct_texts(values))
        return self._level_names[factor]

    def _distinct_levels(self, factor: str, texts: Iterable[str]) -> dict[str, str]:
        given = self.levels[None] | self.levels.get(factor, {})
        shown = {text: given.get(text, text) for text in texts}
        counts = Counter(shown.values())
        return {text: f"{one} ({text})" if counts[one] > 1 and one != text else one for text, one in shown.items()}

    def level(self, factor: str, text: str) -> str:
        known = self._known_levels(factor)
        if text in known:
            return known[text]
        return self._distinct_levels(factor, [text, *known, *self.levels.get(factor, self.levels[None])])[text]


_current: ContextVar[_Labels | None] = ContextVar("labels", default=None)


@contextmanager
def labelled(labels: Any, design: Design | None = None) -> Iterator[None]:
    token = _current.set(None if labels is None else _Labels(labels, design))
    try:
        yield
    finally:
        _current.reset(token)


def unit_of(name: str) -> str | None:
    labels = _current.get()
    return None if labels is None else labels.units.get(name)


def has_label(name: str) -> bool:
    labels = _current.get()
    return labels is not None and name in labels.names


def level_name(factor: str, text: str) -> str:
    labels = _current.get()
    return text if labels is None else labels.level(factor, text)


def printed(name: str, with_unit: bool = True) -> str:
    """Of a response, a variable, a term or one of its columns. What it returns must not come back to it."""
    labels = _current.get()
    return name if labels is None else labels.printed(name, with_unit)


def printed_notes(notes: Iterable[str]) -> list[str]:
    """Those on a reference grid were written before the labels were known. They list variables, and nothing else."""
    labels = _current.get()
    if labels is None or not labels.names:
        return list(notes)
    names = re.compile(rf"(over |of |[:,=] )({'|'.join(map(re.escape, labels.names))})(?=, |\.$| = | \()")
    return [
        names.sub(lambda found: found[1] + labels.names[found[2]], one) if one.startswith(("Averaged", "Held")) else one
        for one in notes
    ]
