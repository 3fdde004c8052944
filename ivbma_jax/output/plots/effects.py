"""Effects under several fits, as forest plots."""

import math
from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure, FigureBase

from ivbma_jax.analysis.kinds import kind_of
from ivbma_jax.output.equations import Outcome
from ivbma_jax.output.plots.style import GUIDE, POSTERIOR, literal, name_rows, new_figure, tidy

_PANELS_ACROSS = 3


def plot_comparison(
    effects: pd.DataFrame, columns: Mapping[str, Outcome], labels: dict[str, str], are_averages: bool
) -> Figure:
    """Plot several fits' coefficients or average effects. A title says if instruments are weak or a scale is latent."""
    outcomes = {column.name for column in columns.values()}
    titles = {}
    for title, (fit, outcome) in columns.items():
        remarks = []
        if len(outcomes) > 1 and not title.endswith(f": {outcome}"):
            remarks.append(literal(labels.get(outcome, outcome), 20))
        if fit.model.likelihood.is_latent[0] and not are_averages:
            remarks.append("latent scale")
        if kind_of(fit).strength().weak.any():
            remarks.append("weak instruments")
        titles[title] = f"{literal(title)}\n({', '.join(remarks)})" if remarks else literal(title)
    figure = new_figure(min(4 + 2.5 * len(effects.index.unique(0)), 10), forest_height(effects))
    draw_forest(figure, effects, titles, labels, "Average effect" if are_averages else "Effect")
    return figure


def forest_height(effects: pd.DataFrame) -> float:
    """Return the height in inches that `draw_forest` needs for these effects."""
    panels_down = math.ceil(len(effects.index.unique(0)) / _PANELS_ACROSS)
    return panels_down * (1 + 0.36 * len(effects.index.unique(1)))


def draw_forest(
    figure: FigureBase,
    effects: pd.DataFrame,
    titles: Mapping[str, str],
    labels: dict[str, str],
    heading: str = "Effect",
) -> None:
    """Draw a panel for each variable, with each fit's mean and 95% interval in a row.

    Args:
        figure: where to draw.
        effects: `mean`, `q2.5` and `q97.5`, indexed by (variable, fit).
        titles: what to call each fit, already passed through `literal`.
        labels: what to call the variables.
        heading: what to call the figures.
    """
    variables = effects.index.unique(0)
    across = min(len(variables), _PANELS_ACROSS)
    for position, variable in enumerate(variables):
        axes = figure.add_subplot(math.ceil(len(variables) / across), across, position + 1)
        found = effects.loc[variable].reindex(list(titles))
        rows = range(len(titles))
        axes.axvline(0, color=GUIDE, linewidth=0.8)
        axes.hlines(rows, found["q2.5"], found["q97.5"], color=POSTERIOR)
        axes.plot(found["mean"], rows, "o", color=POSTERIOR)
        tidy(axes, f"{heading} of {literal(labels.get(variable, variable), 28)}", "Mean and 95% interval")
        name_rows(axes, list(titles))
        axes.set_yticklabels(titles.values())
        axes.tick_params(labelleft=position % across == 0)
