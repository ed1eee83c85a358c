"""The names of terms and columns: as they are typed in a formula, and as output shows them."""

import ast
import re

STRING = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""


def display_name(code: str) -> str:
    """Return an operand's code with each Q('name') shown as the name."""

    def unquote(match: re.Match[str]) -> str:
        try:
            return str(ast.literal_eval(match[1])) if match[1] else match[0]
        except (SyntaxError, ValueError):  # a broken escape
            return match[0]

    return re.sub(rf"(?<![\w.])Q\(\s*({STRING})\s*\)|{STRING}", unquote, code)


def spelling(name: str) -> tuple[str, ...]:
    """Return a key that is equal for names that mean the same, such as a typed name and the shown one.

    It ignores Q(), the kind of quotes, spaces that do not part two words, and the order of an interaction.
    """
    words = " ".join(display_name(name).replace('"', "'").split())
    parts, depth = [""], 0
    for character in re.sub(r"(?<!\w) | (?!\w)", "", words):
        depth += (character in "([{") - (character in ")]}")
        if character == ":" and depth <= 0:
            parts.append("")
        else:
            parts[-1] += character
    return tuple(sorted(parts))
