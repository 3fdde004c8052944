"""The figure of a sensitivity study."""

import itertools
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ivbma_jax.output.plots.effects import draw_forest, forest_height
from ivbma_jax.output.plots.style import EXCLUDED, legend, literal, name_rows, new_figure, shades, tidy

_MARKERS = "osD^vPX"


def plot_sensitivity(effects: pd.DataFrame, inclusion: pd.DataFrame) -> Figure:
    """Plot each effect's 95% interval under each prior, above the inclusion probabilities.

    Args:
        effects: indexed by (variable, prior), or by (outcome, variable, prior).
        inclusion: indexed by (equation, variable), with a column for each prior.
    """
    if effects.index.nlevels > 2:
        effects = effects.set_axis(pd.MultiIndex.from_tuples([(f"{x} on {y}", prior) for y, x, prior in effects.index]))
    priors = inclusion.columns
    looks = zip(priors, shades(len(priors)), itertools.cycle(_MARKERS))
    styles: dict[str, dict[str, Any]] = {
        prior: {"color": colour, "marker": marker, "linestyle": ""} for prior, colour, marker in looks
    }
    heights = [forest_height(effects), 0.9 + 0.24 * len(inclusion)]
    figure = new_figure(8.5, sum(heights) + 0.2 * len(priors))
    grid = figure.add_gridspec(2, height_ratios=heights)
    above, below = map(figure.add_subfigure, [grid[0], grid[1]])

    draw_forest(above, effects, {prior: literal(prior) for prior in priors}, {})

    axes, rows = below.subplots(), np.arange(len(inclusion))
    axes.hlines(rows, inclusion.min(axis=1), inclusion.max(axis=1), color=EXCLUDED, linewidth=4)
    for prior, style in styles.items():
        axes.plot(inclusion[prior], rows, markerfacecolor="none", **style)
    axes.set_xlim(-0.02, 1.02)
    tidy(axes, "Inclusion probabilities that move most")
    name_rows(axes, [f"{variable} in {equation}" for equation, variable in inclusion.index])
    entries = {textwrap.fill(literal(prior, 200), 60): Line2D([], [], **style) for prior, style in styles.items()}
    legend(figure, entries, columns=2)
    return figure
