"""The figures of `ivbma reproduce`. They are built without pyplot, so they need no display."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Real
from matplotlib.figure import Figure

from ivbma_jax.analysis.draws.density import density
from ivbma_jax.output.plots.style import GUIDE, NO_AVERAGING, POSTERIOR, PUBLISHED, legend, new_figure, tidy
from ivbma_jax.result import Fit

_GRID_POINTS = 400


def densities(ivbma: Fit, iv: Fit, variables: Sequence[str]) -> Figure:
    """Plot posterior densities of the outcome's coefficients: IVBMA's given inclusion, against IV's.

    Args:
        ivbma: a fit with one outcome.
        iv: the same model, fitted with `average=False`.
        variables: the regressors to show.

    Returns:
        A figure with a panel for each variable.
    """
    figure, panels = _panels(len(variables), (2.6 * len(variables), 3.1))
    for axes, name in zip(panels, variables, strict=True):
        column = ivbma.layout.outcome_terms.index(name)
        included = ivbma.pooled("outcome_included")[:, column]
        averaged, full = ivbma.pooled("outcome_coef")[included, column], iv.pooled("outcome_coef")[:, column]
        for draws, label, style in (
            (averaged, "IVBMA, given inclusion", {"color": POSTERIOR}),
            (full, "IV", {"color": NO_AVERAGING, "linestyle": ":"}),
        ):
            axes.plot(*density(draws), label=label, linewidth=1.8, **style)
        axes.set_title(f"{name}\nincluded with probability {included.mean():.2f}", fontsize=10)
        axes.set(xlabel=f"Coefficient in {ivbma.layout.names.outcome}", ylim=(0, None))
    panels[0].set_ylabel("Posterior density")
    _legend(figure, panels[0])
    return figure


def running_sizes(sizes: Mapping[str, Real[np.ndarray, "chains draws"]], means: pd.Series) -> Figure:
    """Plot each chain's running mean of the model size, as it settles on the posterior mean.

    Args:
        sizes: for each equation, the outcome's first, the number of included columns by chain and draw.
        means: each equation's posterior mean size.

    Returns:
        A figure with a panel for each equation.
    """
    figure, panels = _panels(len(sizes), (4 * len(sizes), 3.6))
    for position, (axes, (name, size)) in enumerate(zip(panels, sizes.items(), strict=True)):
        iterations = np.unique(np.geomspace(1, size.shape[1], _GRID_POINTS).round().astype(int))
        running = size.cumsum(1)[:, iterations - 1] / iterations
        axes.plot(iterations, running.T, color=POSTERIOR, alpha=0.35, linewidth=0.7)
        axes.axhline(means[name], color=GUIDE, linestyle="--", label=f"Posterior mean, {means[name]:.2f}")
        axes.set_title(f"{'First stage' if position else 'Outcome equation'}: {name}", fontsize=10)
        axes.set(xscale="log", xlabel="Iteration", xmargin=0)
        axes.legend(frameon=False)
    panels[0].set_ylabel(f"Running mean model size, {len(size)} chains")
    return figure


def inclusion_ranges(comparison: pd.DataFrame) -> Figure:
    """Plot the simulation's inclusion probabilities over replicates, beside the published ones.

    Args:
        comparison: the result of `beside_published(study.summary(), "simulation")`.

    Returns:
        A figure with a panel for each equation. It shows the median and the central 95% of the replicates.
    """
    figure, panels = _by_equation(comparison)
    for axes, table in panels:
        for suffix, label, color, shift in (
            ("", "ivbma-jax", POSTERIOR, -1),
            ("_published", "Paper", PUBLISHED, 1),
        ):
            places = np.arange(len(table)) + 0.16 * shift
            axes.vlines(places, table[f"pip_lower{suffix}"], table[f"pip_upper{suffix}"], color=color)
            axes.plot(places, table[f"pip_median{suffix}"], "o", color=color, markersize=4, label=label)
        axes.set(ylabel="Inclusion probability", ylim=(0, 1.04))
    _legend(figure, panels[0][0], "Median and central 95% of replicates. True regressors are in bold.")
    return figure


def errors(summary: pd.DataFrame) -> Figure:
    """Plot the root mean squared error of each coefficient in a simulation study, under IVBMA and IV.

    Args:
        summary: the result of `Study.summary`.

    Returns:
        A figure with a panel for each equation.

    Example:
        ```python
        from ivbma_jax.studies import figures

        figures.errors(study.summary()).savefig("errors.png")
        ```
    """
    figure, panels = _by_equation(summary)
    for axes, table in panels:
        for method, color, shift in (("ivbma", POSTERIOR, -1), ("iv", NO_AVERAGING, 1)):
            places = np.arange(len(table)) + 0.19 * shift
            axes.bar(places, table[f"{method}_mse"] ** 0.5, 0.38, color=color, label=method.upper())
        axes.set_ylabel("Root mean squared error")
    _legend(figure, panels[0][0], "True regressors are in bold.")
    return figure


def _panels(count: int, size: tuple[float, float], stacked: bool = False) -> tuple[Figure, Any]:
    """Make a figure with a row of panels, or a column if they are `stacked`."""
    figure = new_figure(*size)
    panels = figure.subplots(*((count, 1) if stacked else (1, count)), squeeze=False).ravel()
    for axes in panels:
        tidy(axes)
    return figure, panels


def _by_equation(table: pd.DataFrame) -> tuple[Figure, list[tuple[Any, pd.DataFrame]]]:
    """Make a panel for each equation, with its variables along the bottom. Each comes with its rows of the table."""
    equations = table.index.unique("equation")
    figure, panels = _panels(len(equations), (10, 2.9 * len(equations)), stacked=True)
    for axes, name in zip(panels, equations, strict=True):
        rows = table.loc[name]
        axes.set_title(f"Equation {name}", fontsize=10)
        axes.set_xticks(range(len(rows)), rows.index, fontsize=8)
        for label, true in zip(axes.get_xticklabels(), rows["true"], strict=True):
            label.set_fontweight("bold" if true else "normal")
    return figure, [(axes, table.loc[name]) for axes, name in zip(panels, equations, strict=True)]


def _legend(figure: Figure, axes: Any, title: str | None = None) -> None:
    handles, labels = axes.get_legend_handles_labels()
    legend(figure, dict(zip(labels, handles, strict=True)), title=title)
