"""Example data."""

from importlib import resources

import pandas as pd

__all__ = ["load_castle"]


def load_castle() -> pd.DataFrame:
    """Load crime rates and castle-doctrine laws for the 50 US states, 2000 to 2010.

    Returns
    -------
    DataFrame
        550 rows. ``sid`` is the state and ``year`` the year; ``post`` is 1 once the state has the law;
        ``homicide``, ``robbery``, ``assault``, ``burglary``, ``larceny`` and ``motor`` are offences per
        100,000 people; ``unemployrt`` and ``poverty`` are percentages; ``l_police`` and ``l_income`` are
        the logs of police presence and of income.

    Notes
    -----
    From Cheng and Hoekstra (2013), Journal of Human Resources 48(3), and the FBI Uniform Crime Reports, by
    way of Nick Huntington-Klein's package causaldata. Its MIT licence is in ``castle.LICENSE``.
    """
    with resources.files(__name__).joinpath("castle.csv").open("rb") as file:
        return pd.read_csv(file)
