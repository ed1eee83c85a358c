"""Tables for the benchmark scripts."""

import numpy as np


def markdown(frame):
    frame = frame.reset_index().fillna("")
    rows = [frame.columns, ["---"] * frame.shape[1], *frame.to_numpy()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def mean_and_error(values, scale=1, decimals=2):
    """The mean over runs, with its Monte Carlo standard error in brackets."""
    values = scale * np.asarray(values, dtype=float)
    return f"{values.mean():.{decimals}f} ({values.std(ddof=1) / np.sqrt(len(values)):.{decimals}f})"
