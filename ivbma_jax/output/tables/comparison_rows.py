"""The body of a table that sets several fits side by side."""

from collections.abc import Mapping

import pandas as pd

from ivbma_jax.analysis.summaries.effects import endogenous_effects, of_equation
from ivbma_jax.analysis.summaries.rules import FORCED, held_by
from ivbma_jax.analysis.summaries.summary import summarise
from ivbma_jax.output.equations import Outcome
from ivbma_jax.output.tables.fit_table import written
from ivbma_jax.output.tables.markup import MISSING, NumberCell, Row, number


def written_cells(column: Outcome, chosen: list[str], digits: int) -> pd.DataFrame:
    """Write one outcome equation's figures and rules as text, for those of the chosen variables that it has."""
    fit, outcome = column
    cells = written(summarise(fit).loc[outcome], digits).assign(rule=held_by(fit).loc[outcome])
    return cells.loc[[name for name in chosen if name in cells.index]]


def coefficient_rows(name: str, label: str, cells: list[pd.DataFrame], is_effect: bool) -> list[Row]:
    """Lay out a variable's mean, sd and inclusion probability, and an effect's interval.

    The inclusion probability is left out where there is none, and for an effect that every fit forces in.
    """
    by_fit = [table.loc[name] if name in table.index else None for table in cells]

    def cell(figures: pd.Series | None, form: str, *columns: str) -> str | NumberCell:
        if figures is None or not figures[columns[0]]:
            return ""
        if figures[columns[0]] == MISSING:
            return MISSING if columns == ("mean",) else ""
        mark = figures["rule"][:1] if columns == ("pip",) else ""
        return NumberCell(form.format(*figures[list(columns)]), mark)

    def row(heading: str, form: str, *columns: str) -> Row:
        return [heading, *(cell(figures, form, *columns) for figures in by_fit)]

    rows = [row(label, "{}", "mean"), row("", "({})", "sd")]
    if is_effect:
        rows.append(row("", "[{}, {}]", "q2.5", "q97.5"))
    rules = {figures["rule"] for figures in by_fit if figures is not None and figures["pip"]}
    if rules and not (is_effect and rules == {FORCED}):
        rows.append(row(f"{label}, inclusion", "{}", "pip"))
    return rows


def stacked_averages(columns: Mapping[str, Outcome]) -> pd.DataFrame:
    """Stack the endogenous variables' average effects in each outcome equation, by variable and then by title."""
    tables = {title: of_equation(endogenous_effects(fit)[0], fit, name) for title, (fit, name) in columns.items()}
    table = pd.concat(tables, names=["fit"]).swaplevel()
    if instrumented := [tables[title].index for title, (fit, _) in columns.items() if fit.layout.endogenous]:
        table = table[table.index.isin(set().union(*instrumented), level=0)]  # a plain regression has all its variables
    return table.iloc[table.index.get_level_values(0).factorize()[0].argsort(kind="stable")]


def average_rows(columns: Mapping[str, Outcome], titles: list[str], digits: int, labels: dict[str, str]) -> list[Row]:
    """Lay out the average effects, which unlike the coefficients are on one scale whatever the family."""
    rows: list[Row] = []
    for name, table in stacked_averages(columns).groupby("variable", sort=False):
        figures = table.droplevel("variable")
        means = {title: NumberCell(number(mean, digits)) for title, mean in figures["mean"].items()}
        sds = {title: NumberCell(f"({number(sd, digits)})") for title, sd in figures["sd"].items()}
        rows.append([f"{labels.get(name, name)}, average effect", *(means.get(title, "") for title in titles)])
        rows.append(["", *(sds.get(title, "") for title in titles)])
    return rows
