"""The figure of a simulation study."""

import itertools
import textwrap
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.stats import binom, binomtest

from ivbma_jax.output.plots.style import CLASSICAL, GUIDE, NO_AVERAGING, POSTERIOR, legend, literal, new_figure, tidy

_COLOURS = {"ivbma": POSTERIOR, "iv": NO_AVERAGING, "2sls": CLASSICAL["2SLS"], "liml": CLASSICAL["LIML"]}
_OTHER_COLOURS = ("#D55E00", "#000000", "#E69F00", "#882255", "#332288", "#999933")
_MARKERS = "osD^vPX"
_WIDE_RANGE = 8  # labels whose largest is so many times their least get a logarithmic scale

Estimate = tuple[float, float, float]  # a score, and the ends of its 95% interval


def plot_study(scored: pd.DataFrame) -> Figure:
    """Plot each method's median absolute error above its coverage.

    Args:
        scored: a row for each replicate's estimate of one effect, with its "method", "equation", "variable", "error"
            and "covered", and its "design" and "prior" if those have labels.
    """
    along = "design" if "design" in scored else "prior"
    if along not in scored:
        scored = scored.assign(prior="")
    has_columns = along == "design" and "prior" in scored
    columns = list(scored.groupby("prior", sort=False)) if has_columns else [(None, scored)]
    labels, others = list(scored[along].unique()), itertools.cycle(_OTHER_COLOURS)
    styles: dict[str, dict[str, Any]] = {
        method: {"color": _COLOURS.get(method) or next(others), "marker": marker, "markersize": 4}
        for method, marker in zip(scored["method"].unique(), itertools.cycle(_MARKERS))
    }
    figure = new_figure(max(1.2 + len(columns) * max(3.0, 0.9 * len(labels)), 5.5), 5.6)
    grid = figure.subplots(2, len(columns), sharex=True, sharey="row", squeeze=False)
    for (prior, rows), (above, below) in zip(columns, grid.T, strict=True):
        _draw(above, rows, along, labels, styles, "error")
        _draw(below, rows, along, labels, styles, "covered")
        below.axhline(0.95, color=GUIDE, linewidth=0.8, linestyle=":", zorder=0)
        tidy(above, f"Prior: {literal(prior)}" if has_columns else "", ylabel="Median absolute error")
        tidy(below, xlabel=along.capitalize() if labels != [""] else "", ylabel="Coverage of 95% intervals")
    for axes in grid[:, 1:].flat:
        axes.set_ylabel("")
    grid[0, 0].set_ylim(bottom=0)
    effects = dict.fromkeys(f"{x} on {y}" for x, y in zip(scored["variable"], scored["equation"], strict=True))
    figure.suptitle(f"The effect of {literal(', or '.join(effects), 80)}", fontsize=10)
    entries = {literal(method): Line2D([], [], linestyle="", **style) for method, style in styles.items()}
    legend(figure, entries, columns=5, title="Bars are 95% intervals for the Monte Carlo error")
    return figure


def _draw(
    axes: Axes, rows: pd.DataFrame, along: str, labels: list, styles: dict[str, dict[str, Any]], column: str
) -> None:
    """Draw each method's score at each label. The methods stand side by side, so that no bar hides another."""
    is_scale = len(labels) > 1 and all(isinstance(label, Real) and np.isfinite(float(label)) for label in labels)
    places = np.array(labels, float) if is_scale else np.arange(len(labels), dtype=float)
    if is_scale and places.min() > 0 and places.max() >= _WIDE_RANGE * places.min():
        places = np.log(places)
    spread = 0.3 * np.diff(np.sort(places)).min() if is_scale else 0.6
    shifts = spread * (np.arange(len(styles)) - (len(styles) - 1) / 2) / len(styles)
    score = _median_absolute if column == "error" else _share
    order = np.argsort(places)
    for (method, style), shift in zip(styles.items(), shifts, strict=True):
        of_method = rows[rows["method"] == method]
        values = (of_method.loc[of_method[along] == labels[index], column].dropna().to_numpy() for index in order)
        middle, low, high = np.transpose([score(each) if len(each) else (np.nan,) * 3 for each in values])
        axes.vlines(places[order] + shift, low, high, color=style["color"], linewidth=0.9)
        axes.plot(places[order] + shift, middle, linestyle="-" if is_scale else "", linewidth=1, label=method, **style)
    axes.set_xticks(places, [textwrap.fill(literal(label), 14) for label in labels])
    if not is_scale:
        axes.set_xlim(-0.6, len(labels) - 0.4)


def _median_absolute(errors: np.ndarray) -> Estimate:
    """Estimate the median absolute error, with an interval between two order statistics."""
    ordered = np.sort(np.abs(errors))
    rank = max(int(binom.ppf(0.025, len(ordered), 0.5)), 1)
    return float(np.median(ordered)), ordered[rank - 1], ordered[-rank]


def _share(covered: np.ndarray) -> Estimate:
    """Estimate the coverage, with Wilson's interval."""
    low, high = binomtest(int(covered.sum()), len(covered)).proportion_ci(method="wilson")
    return covered.mean(), low, high
