"""One line of a table or a plot for all the dummies of a categorical variable."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ivbma_jax.analysis.draws.observed import categories
from ivbma_jax.run.posterior import Posterior

_COEFFICIENT_COLUMNS = ["mean", "sd", "q2.5", "q97.5", "ols", "ols_se"]


def category_labels(posterior: Posterior, least: int = 2) -> dict[str, str]:
    """Map each dummy to its category's label, where `least` or more dummies enter and leave an equation together."""
    term_of = dict(zip(posterior.layout.columns, np.asarray(posterior.model.space.term), strict=True))
    labels: dict[str, str] = {}
    for name, dummies in categories(posterior.data):
        if len(dummies) >= least and len({term_of[column] for column in dummies}) == 1:
            exogenous = [column for column in dummies if column not in posterior.layout.names.endogenous]
            labels |= dict.fromkeys(exogenous, category_label(name, dummies))
    return labels


def category_label(name: str, dummies: Sequence[str]) -> str:
    """Name the one line that stands for a category's dummies."""
    return f"{name} ({len(dummies):,} columns)"


def by_category(table: pd.DataFrame, labels: Mapping[str, str], blank: Any = np.nan) -> pd.DataFrame:
    """Collapse each labelled category of a table to one row, in which the coefficients' figures are `blank`."""
    table = table.copy()
    is_dummy = table.index.get_level_values(-1).isin(list(labels))
    table.loc[is_dummy, table.columns.intersection(_COEFFICIENT_COLUMNS)] = blank
    table = table.rename(index=dict(labels))
    return table[~table.index.duplicated()]
