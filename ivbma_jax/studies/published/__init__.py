"""The numbers in the tables of Karl and Lenkoski (2012), arXiv 1202.5846."""

from importlib import resources

import pandas as pd

from ivbma_jax.errors import InputError, nearest

_PARTS = ("growth", "margarine", "simulation")


def published(part: str) -> pd.DataFrame:
    """Load one of the paper's tables.

    Args:
        part: "growth", "margarine" or "simulation".

    Returns:
        The published figures, indexed by (equation, variable).

    Raises:
        InputError: if the paper has no such part.
    """
    if part not in _PARTS:
        raise InputError(f"The paper has no table {part!r}. {nearest(str(part), _PARTS)}")
    with (resources.files(__name__) / f"{part}.csv").open() as file:
        return pd.read_csv(file, index_col=["equation", "variable"])


def beside_published(summary: pd.DataFrame, part: str) -> pd.DataFrame:
    """Set a summary beside the paper's table.

    Args:
        summary: from `Fit.summary` for an application, or from `Study.summary` for the simulation.
        part: "growth", "margarine" or "simulation".

    Returns:
        The summary's rows. Each column that the paper has is followed by the paper's, whose name ends in `_published`.

    Raises:
        KeyError: if the summary has a row that the paper lacks, or lacks one of the paper's columns.

    Example:
        ```python
        from ivbma_jax.studies.published import beside_published

        beside_published(ivb.simulation_study().summary(), "simulation")
        ```
    """
    paper = published(part).loc[summary.index]
    columns: dict[str, pd.Series] = {}
    for name in paper:
        columns |= {name: summary[name], f"{name}_published": paper[name]}
    return pd.DataFrame(columns)
