"""From a hypothesis, as the user gives it, to a matrix of constraints."""

from meenvelope.post.constraints.reading import read_constraints

__all__ = ["read_constraints"]
