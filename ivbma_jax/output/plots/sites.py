"""The forest plot of a pooled fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure, FigureBase

from ivbma_jax.analysis import sites
from ivbma_jax.output.plots.style import (
    CLASSICAL,
    GUIDE,
    POSITIVE,
    POSTERIOR,
    ROW_INCHES,
    legend,
    literal,
    name_rows,
    panels,
    tidy,
)
from ivbma_jax.run.sites.posterior import PooledPosterior

_MOST_NAMED = 80  # sites


def plot_forest(posterior: PooledPosterior, variables: Sequence[str]) -> Figure:
    """Plot a panel for each of these variables."""
    rows = min(len(posterior.sites), _MOST_NAMED) + 3
    figure, parts = panels(len(variables), 6.5, 1.6 + ROW_INCHES * rows)
    for part, variable in zip(parts, variables, strict=True):
        _draw(part, posterior, variable)
    return figure


def _draw(figure: FigureBase, posterior: PooledPosterior, variable: str) -> None:
    """Draw the sites in the order of their effects, and below them the population's mean and a new site."""
    table = sites.effects(posterior, variable).sort_values("mean")
    common = sites.population(posterior, variable).loc[["mean", "new site"]]
    are_named = len(table) <= _MOST_NAMED
    lines = min(len(table), _MOST_NAMED)
    places, below, size = np.linspace(0, lines - 1, len(table)), [lines + 1, lines + 2], 4 if are_named else 1.5

    axes = figure.add_subplot()
    band = axes.axvspan(*common.loc["mean", ["q2.5", "q97.5"]], color=POSITIVE, alpha=0.1, linewidth=0)
    axes.hlines(places, table["q2.5"], table["q97.5"], color=POSTERIOR, linewidth=size / 3)
    (pooled,) = axes.plot(table["mean"], places, "o", color=POSTERIOR, markersize=size, zorder=3)
    axes.hlines(below, common["q2.5"], common["q97.5"], color=POSITIVE, linewidth=2)
    axes.plot(common["mean"], below, "D", color=POSITIVE, markersize=5)

    # A weak site's own estimate can be anywhere, so the axis stretches only so far for those.
    left, right = axes.get_xlim()
    own, reach = table["2SLS"].to_numpy(), (right - left) / 2
    shown = own.clip(left - reach, right + reach)
    style: dict[str, Any] = {"color": CLASSICAL["2SLS"], "markersize": size + 1}
    (alone,) = axes.plot(own[own == shown], places[own == shown], "x", **style)
    for marker, is_beyond in (("<", own < shown), (">", own > shown)):
        axes.plot(shown[is_beyond], places[is_beyond], marker, markerfacecolor="none", **style)
    if axes.get_xlim()[0] < 0 < axes.get_xlim()[1]:
        axes.axvline(0, color=GUIDE, linewidth=0.8)

    title = f"Effect of {literal(variable, 24)} on {literal(posterior.outcome, 24)}, by {literal(posterior.by, 20)}"
    tidy(axes, title, "Mean and 95% interval")
    name_rows(axes, [*(table.index if are_named else [""] * lines), "", "Population mean", "A new site"])
    legend(figure, {"pooled": pooled, "the site's own 2SLS": alone, "interval of the population mean": band}, columns=3)
