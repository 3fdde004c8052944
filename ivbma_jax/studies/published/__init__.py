"""The numbers in the tables of Karl and Lenkoski (2012), arXiv 1202.5846."""

from importlib import resources

import pandas as pd


def published(part: str) -> pd.DataFrame:
    """The table for "growth", "margarine" or "simulation", indexed by (equation, variable)."""
    with (resources.files(__name__) / f"{part}.csv").open() as file:
        return pd.read_csv(file, index_col=["equation", "variable"])


def beside_published(summary: pd.DataFrame, part: str) -> pd.DataFrame:
    """The summary's rows, with each published column followed by its `_published` value."""
    theirs = published(part).loc[summary.index]
    columns: dict[str, pd.Series] = {}
    for name in theirs:
        columns |= {name: summary[name], f"{name}_published": theirs[name]}
    return pd.DataFrame(columns)
