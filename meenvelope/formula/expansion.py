"""Refusing a formula that would expand into more terms than any model can have, before patsy tries."""

import math

from meenvelope.data.limits import MAX_COEFFICIENTS
from meenvelope.formula.patsy_adapter import Node


def check_expansion(node: Node) -> None:
    _most_terms(node)


def _most_terms(node: Node) -> tuple[int, set[str]]:
    """Return an upper bound on a node's terms, besides the intercept, and its operands."""
    if not node.children:
        return (1, {node.code}) if node.kind == "PYTHON_EXPR" else (0, set())
    sides = [_most_terms(child) for child in node.children]
    (left, _), (right, _) = sides[0], sides[-1]
    operands = set().union(*(found for _, found in sides))
    if node.kind == "**":
        power = node.children[1].text
        most = sum(math.comb(left, size + 1) for size in range(min(left, int(power) if power.isdecimal() else 1)))
    else:
        products = {":": max(left, 1) * max(right, 1), "*": left * right + left + right, "-": left}
        most = products.get(node.kind, sum(count for count, _ in sides))
    most = min(most, 2 ** len(operands) - 1)
    if most > MAX_COEFFICIENTS:
        raise ValueError(
            f"The formula expands into more than {MAX_COEFFICIENTS:,} terms, the limit on coefficients. Use fewer "
            "interactions, such as (a + b + c)**2 for the pairs alone."
        )
    return most, operands
