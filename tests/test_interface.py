"""A program written against a release keeps working."""

import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from interface import interface

import meenvelope

RELEASES = sorted((Path(__file__).parent / "reference").glob("interface_*.json"))


def accepts(current, released):
    """Whether every call of the released signature means the same. New parameters need defaults, and come last."""
    if isinstance(released, str) or not all(isinstance(one, list) for one in released):
        return current == released
    positional = [one for one in released if one[1].startswith("POSITIONAL")]
    added = [one for one in current if one not in released]
    return (
        current[: len(positional)] == positional
        and all(one in current for one in released)
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    )


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_names_and_signatures_stand(release):
    current, released = interface(), json.loads(release.read_text())
    assert not [name for name in released if name not in current or not accepts(current[name], released[name])]


def test_the_comparison_sees_a_break():
    alpha, title = ["alpha", "POSITIONAL_OR_KEYWORD", "0.05"], ["title", "POSITIONAL_OR_KEYWORD", "None"]
    assert accepts([alpha, title], [alpha])
    assert not accepts([title, alpha], [alpha])
    assert not accepts([["alpha", "POSITIONAL_OR_KEYWORD", "0.1"]], [alpha])
    assert not accepts([alpha, ["terms", "KEYWORD_ONLY", None]], [alpha])


def test_public_names_have_docstrings():
    for module in (meenvelope, meenvelope.comparison, meenvelope.datasets, meenvelope.simulation):
        for name in set(module.__all__) - {"__version__"}:
            public = getattr(module, name)
            assert public.__doc__, name
            if isinstance(public, type) and not issubclass(public, Warning):
                members = [getattr(public, member) for member in dir(public) if not member.startswith("_")]
                assert all(member.__doc__ for member in members if callable(member) or isinstance(member, property)), (
                    name
                )


def public_functions():
    for module in (meenvelope, meenvelope.comparison, meenvelope.datasets, meenvelope.simulation):
        for public in (getattr(module, name) for name in module.__all__):
            members = [getattr(public, name) for name in dir(public) if not name.startswith("_")]
            yield from (one for one in (public, *members) if inspect.isfunction(one) or inspect.ismethod(one))


def test_every_parameter_is_documented_in_order_and_so_is_the_result():
    functions = set(public_functions())
    assert len(functions) > 80
    for function in functions:
        signature, text = inspect.signature(function), inspect.getdoc(function)
        section = text.partition("Parameters\n----------\n")[2].partition("\n\n")[0]
        entries = [re.findall(r"\w+", line.partition(" :")[0]) for line in section.splitlines() if line[0] != " "]
        names = [name for name in signature.parameters if name != "self"]
        assert sorted(name for entry in entries for name in entry) == sorted(names), function
        assert entries == sorted(entries, key=lambda entry: names.index(entry[0])), function
        assert ("Returns\n-------\n" in text) == (signature.return_annotation is not None), function


def test_a_docstring_gets_the_standard_entries():
    assert inspect.getdoc(meenvelope.AnovaResults.summary).splitlines()[2:] == [
        "Parameters",
        "----------",
        "title : str, optional",
        "labels : dict, optional",
        "    Printed names and units, as in ``effect_table``.",
        "",
        "Returns",
        "-------",
        "Summary",
    ]


@pytest.mark.slow
def test_the_package_imports_without_docstrings():
    subprocess.run([sys.executable, "-OO", "-c", "import meenvelope"], check=True)
