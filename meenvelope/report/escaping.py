"""Keep names as plain text in each output format."""

import re

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after \\ a bracket would be read as a length
    "]": "{]}",
    "*": "{*}",
    **{character: "\\" + character for character in "&%$#_{}"},
}


def one_line(text: object) -> str:
    return re.sub(r"[\x00-\x1f\x7f]+", " ", str(text))


def latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def spreadsheet(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from reading a name as a formula."""
    if text.lstrip().startswith(("=", "+", "-", "@")) and not re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", text):
        return "'" + text
    return text


def plot_label(text: object) -> str:
    """Dollar signs would start matplotlib's mathematics."""
    return one_line(text).replace("$", r"\$")
