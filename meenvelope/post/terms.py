"""What it means to test a term of the formula as a whole."""

import numpy as np

from meenvelope._typing import Array
from meenvelope.design import Design


def term_of_means(design: Design) -> str | None:
    """The term that holds the intercept, as arm does in 0 + arm."""
    wide = () if "Intercept" in design.terms else (term for term, own in design.terms.items() if len(own) > 1)
    return next((term for term in wide if np.allclose(design.x[:, design.terms[term]].sum(axis=1), 1)), None)


def term_rows(design: Design, term: str) -> Array:
    """(m, k): the combinations of the coefficients that are zero if the term has no effect."""
    rows = np.eye(len(design.x_names))[list(design.terms[term])]
    return rows[1:] - rows[0] if term == term_of_means(design) else rows
