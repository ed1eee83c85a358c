"""The command line and the tables of the benchmark scripts."""

import argparse

import numpy as np


def command_line(description, runs=None):
    """A parser with a script's own help. With `runs`, it has the options that every study takes."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    if runs:
        parser.add_argument("--runs", type=int, default=runs)
        parser.add_argument("--jobs", type=int, default=-1)
        parser.add_argument("--seed", type=int, default=0)
    return parser


def markdown(frame):
    frame = frame.reset_index().fillna("")
    rows = [frame.columns, ["---"] * frame.shape[1], *frame.to_numpy()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def mean_and_error(values, scale=1, decimals=2):
    """The mean over runs, with its Monte Carlo standard error in brackets."""
    values = scale * np.asarray(values, dtype=float)
    return f"{values.mean():.{decimals}f} ({values.std(ddof=1) / np.sqrt(len(values)):.{decimals}f})"
