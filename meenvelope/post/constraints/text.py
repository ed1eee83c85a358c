"""Finding the coefficients in a hypothesis that is written as text. patsy does the arithmetic."""

import re
from collections.abc import Sequence

import numpy as np

from meenvelope._typing import Array
from meenvelope._wording import show, suggest
from meenvelope.formula.patsy_adapter import linear_constraint
from meenvelope.post.names import Lookup

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_SYMBOLS = "+-*/=,()"
_LONGEST_TEXT = 50_000  # characters: far beyond what is typed, and read within seconds
_TYPING_ROOM = 40  # characters that Q(), quotes and spaces may add to twice the length of a name
_MOST_ENDS = 12  # operators outside brackets that a name not typed exactly may hold, as in arm-2:dose+1


def read_text(texts: Sequence[str], lookup: Lookup) -> tuple[list[str], Array, Array]:
    """The names that the texts use, their (m, names) weights and the (m,) values."""
    if sum(map(len, texts)) > _LONGEST_TEXT:
        raise ValueError(f"it has over {_LONGEST_TEXT:,} characters.")
    aliases: dict[str, str] = {}
    scanner = _Scanner(lookup)
    plain = [scanner.with_aliases(text, aliases) for text in texts]
    if not all(plain):
        raise ValueError("it is blank.")
    if not aliases:
        raise ValueError("it names no coefficient.")
    try:
        with np.errstate(all="ignore"):  # a division by zero is refused later, as an infinite value
            return list(aliases), *linear_constraint(list(aliases.values()), plain)
    except RecursionError:
        raise ValueError("it has too many parts.") from None
    except ValueError as error:
        reason = str(error).partition("\n")[0]  # the other lines would show the aliases
        raise ValueError(f"{reason}, in {show(', '.join(texts))}.") from None


class _Scanner:
    def __init__(self, lookup: Lookup) -> None:
        self._lookup = lookup
        self._lengths = sorted({len(name) for name in lookup.names} - {0}, reverse=True)

    def with_aliases(self, text: str, aliases: dict[str, str]) -> str:
        """The text with a plain word in the place of each name. New names are added to `aliases`."""
        tokens, start = [], 0
        while start < len(text):
            if text[start].isspace():
                start += 1
                continue
            number = _NUMBER.match(text, start)
            end, name = self._name_at(text, start)
            if number and number.end() >= end:
                token, end = re.sub(r"\.(?![0-9])", ".0", number[0]), number.end()  # patsy cannot read "1."
            elif name is not None:
                token = aliases.setdefault(name, f"b{len(aliases)}_")
            elif text[start] in _SYMBOLS:
                token, end = text[start], start + 1
            else:
                unknown = text[start : self._ends(text, start)[0]].strip()
                raise ValueError(
                    f"{show(unknown)} is not a coefficient. {suggest(unknown, self._lookup.names, 'coefficients')}"
                )
            tokens.append(token)
            start = end
        return " ".join(tokens)

    def _name_at(self, text: str, start: int) -> tuple[int, str | None]:
        """The end of the longest name that starts here, and the name as it is shown."""
        found: tuple[int, str | None] = start, None
        for end in (start + length for length in self._lengths if start + length <= len(text)):
            is_whole = end == len(text) or text[end].isspace() or text[end] in _SYMBOLS
            if is_whole and text[start:end] in self._lookup.names:
                found = end, text[start:end]
                break
        if text[start] not in _SYMBOLS:
            for end in reversed(self._ends(text, start)):
                typed = text[start:end].rstrip()
                if start + len(typed) > found[0] and (name := self._lookup.find(typed)) is not None:
                    return end, name
        return found

    def _ends(self, text: str, start: int) -> list[int]:
        """Where a name could end: at operators outside brackets and quotes."""
        stop = min(len(text), start + 2 * self._lengths[0] + _TYPING_ROOM)
        ends: list[int] = []
        brackets: list[str] = []
        quote = ""
        for position in range(start, stop):
            character = text[position]
            if quote:
                quote = "" if character == quote else quote
            elif character in "'\"" and brackets[-1:] == ["("]:  # in square brackets it is part of a level
                quote = character
            elif character in "([":
                brackets.append(character)
            elif brackets:
                brackets = brackets[:-1] if character in ")]" else brackets
            elif character in _SYMBOLS:
                ends.append(position)
        return [*ends, stop][:_MOST_ENDS]
