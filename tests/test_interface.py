"""A program written against a release keeps working."""

import json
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
