"""The body of a table that sets several fits side by side."""

from collections.abc import Callable, Mapping

import pandas as pd

from ivbma_jax.analysis.summaries.effects import endogenous_effects, of_equation
from ivbma_jax.analysis.summaries.rules import FORCED, held_by
from ivbma_jax.analysis.summaries.summary import summarise
from ivbma_jax.output.equations import Outcome
from ivbma_jax.output.tables.fit_table import (
    written,
)
from ivbma_jax.output.tables.markup import (
    NumberCell,
    Row,
    number,
)
from ivbma_jax.run.posterior import Posterior


def written_cells(column: Outcome, chosen: list[str], digits: int) -> pd.DataFrame:
    """Write one outcome equation's figures and rules as text, for those of the chosen variables that it has."""
    fit, outcome = column
    cells = written(summarise(fit).loc[outcome], digits).assign(rule=held_by(fit).loc[outcome])
    return cells.loc[[name for name in chosen if name in cells.index]]


def coefficient_rows(name: str, label: str, fits: list[Posterior], cells: list[pd.DataFrame]) -> list[Row]:
    """Lay out a variable's mean, sd and inclusion probability, and an effect's interval.

    The inclusion probability is left out for an effect that every fit forces in.
    """
    by_fit = [table.loc[name] if name in table.index else None for table in cells]

    def row(heading: str, make_cell: Callable[[pd.Series], NumberCell]) -> Row:
        return [heading, *("" if figures is None else make_cell(figures) for figures in by_fit)]

    rows = [
        row(label, lambda figures: NumberCell(figures["mean"])),
        row("", lambda figures: NumberCell(f"({figures['sd']})")),
    ]
    is_effect = any(name in fit.layout.names.endogenous for fit in fits)
    if is_effect:
        rows.append(row("", lambda figures: NumberCell(f"[{figures['q2.5']}, {figures['q97.5']}]")))
    is_always_forced = all(figures["rule"] == FORCED for figures in by_fit if figures is not None)
    if not (is_effect and is_always_forced):
        rows.append(row(f"{label}, inclusion", lambda figures: NumberCell(figures["pip"], mark=figures["rule"][:1])))
    return rows


def stacked_averages(columns: Mapping[str, Outcome]) -> pd.DataFrame:
    """Stack the endogenous variables' average effects in each outcome equation, by variable and then by title."""
    tables = {title: of_equation(endogenous_effects(fit)[0], fit, name) for title, (fit, name) in columns.items()}
    table = pd.concat(tables, names=["fit"]).swaplevel()
    return table.iloc[table.index.get_level_values(0).factorize()[0].argsort(kind="stable")]


def average_rows(columns: Mapping[str, Outcome], digits: int, labels: dict[str, str]) -> list[Row]:
    """Lay out the average effects, which unlike the coefficients are on one scale whatever the family."""
    rows: list[Row] = []
    for name, table in stacked_averages(columns).groupby("variable", sort=False):
        figures = table.droplevel("variable")
        means = {title: NumberCell(number(mean, digits)) for title, mean in figures["mean"].items()}
        sds = {title: NumberCell(f"({number(sd, digits)})") for title, sd in figures["sd"].items()}
        rows.append([f"{labels.get(name, name)}, average effect", *(means.get(title, "") for title in columns)])
        rows.append(["", *(sds.get(title, "") for title in columns)])
    return rows
