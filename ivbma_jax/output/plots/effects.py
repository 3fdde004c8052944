"""Effects under several fits, as forest plots."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure, FigureBase

from ivbma_jax.analysis.diagnostics.instruments import instrument_strength
from ivbma_jax.output.equations import Outcome
from ivbma_jax.output.plots.style import GUIDE, POSTERIOR, literal, name_rows, new_figure, tidy

_PANELS_ACROSS = 3


def plot_comparison(effects: pd.DataFrame, columns: Mapping[str, Outcome], labels: dict[str, str]) -> Figure:
    """`Comparison.plot`. A fit's title says if its instruments are weak, or its scale is not the observed one."""
    outcomes = {column.name for column in columns.values()}
    titles = {}
    for title, (fit, outcome) in columns.items():
        remarks = [literal(labels.get(outcome, outcome), 20)] * (
            len(outcomes) > 1 and not title.endswith(f": {outcome}")
        )
        remarks += ["latent scale"] * bool(fit.model.likelihood.is_latent[0])
        remarks += ["weak instruments"] * bool(instrument_strength(fit).weak.any())
        titles[title] = literal(title) + f"\n({', '.join(remarks)})" * bool(remarks)
    figure = new_figure(min(4 + 2.5 * len(effects.index.unique(0)), 10), forest_height(effects))
    draw_forest(figure, effects, titles, labels)
    return figure


def forest_height(effects: pd.DataFrame) -> float:
    return -(-len(effects.index.unique(0)) // _PANELS_ACROSS) * (1 + 0.36 * len(effects.index.unique(1)))


def draw_forest(figure: FigureBase, effects: pd.DataFrame, titles: Mapping[str, str], labels: dict[str, str]) -> None:
    """A panel for each variable, and a row for each fit.

    Args:
        effects: indexed by (variable, fit).
        titles: what to call each fit, already made literal.
    """
    variables = effects.index.unique(0)
    across = min(len(variables), _PANELS_ACROSS)
    for position, variable in enumerate(variables):
        axes = figure.add_subplot(-(-len(variables) // across), across, position + 1)
        found, rows = effects.loc[variable].reindex(list(titles)), range(len(titles))
        axes.axvline(0, color=GUIDE, linewidth=0.8)
        axes.hlines(rows, found["q2.5"], found["q97.5"], color=POSTERIOR)
        axes.plot(found["mean"], rows, "o", color=POSTERIOR)
        tidy(axes, f"Effect of {literal(labels.get(variable, variable), 28)}", "Mean and 95% interval")
        name_rows(axes, list(titles))
        axes.set_yticklabels(titles.values())
        axes.tick_params(labelleft=position % across == 0)
