"""Which variables are in: their probabilities, and the models that hold them."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ivbma_jax.analysis.draws.selection import draws_of, is_outcome, terms_of
from ivbma_jax.analysis.summaries.models import ranked_models
from ivbma_jax.analysis.summaries.rules import rule_labels
from ivbma_jax.analysis.summaries.summary import summarise
from ivbma_jax.output.categories import category_labels
from ivbma_jax.output.equations import chosen_equations
from ivbma_jax.output.labels import Labels, checked_labels
from ivbma_jax.output.plots.style import (
    EXCLUDED,
    GUIDE,
    INSTRUMENT,
    NEGATIVE,
    POSITIVE,
    POSTERIOR,
    POSTERIOR_SHADES,
    PRIOR,
    ROW_INCHES,
    labelled,
    legend,
    literal,
    name_rows,
    new_figure,
    shown,
    tidy,
)
from ivbma_jax.run.posterior import Posterior
from ivbma_jax.run.settings import whole_number

_MOST_PANELS = 5
_MOST_MAP_ROWS = 100


def plot_inclusion(fit: Posterior, most: int = 100, labels: Labels = None) -> Figure:
    """Plot the `most` probable variables' inclusion probabilities: as bars, or as a heat map for many equations."""
    layout, names = fit.layout, fit.layout.names
    summary = summarise(fit)
    pip, prior = (
        summary[name].unstack("equation").reindex(index=layout.columns, columns=layout.equations)
        for name in ("pip", "prior_pip")
    )
    labels = checked_labels(labels, [fit])
    categories = category_labels(fit)
    is_first = ~pip.rename(index=categories).index.duplicated()  # a category's dummies move together
    row_labels = labels | {dummy: labels.get(category, category) for dummy, category in categories.items()}
    pip, prior = pip[is_first], prior[is_first]
    # Variables are chosen by their highest probability, and shown by role: endogenous, instruments, then controls.
    role = np.select([pip.index.isin(names.endogenous), pip.index.isin(names.instruments)], [0, 1], 2)
    in_outcomes = pip.iloc[:, : layout.outcomes].max(axis=1).fillna(0)
    keys = pd.DataFrame({"role": role, "best": -pip.max(axis=1), "outcome": -in_outcomes})
    kept = keys.sort_values("best", kind="stable").head(whole_number("most", most, 1))
    order = kept.sort_values(["role", "outcome", "best"]).index
    label = "Posterior inclusion probability" + shown(len(order), len(pip))
    if len(layout.equations) > _MOST_PANELS:
        return _heat_map(pip.loc[order].rename(index=row_labels, columns=labels), label)

    figure = new_figure(2.2 + 2.1 * len(layout.equations), 1.4 + ROW_INCHES * len(order))
    panels = figure.subplots(1, len(layout.equations), sharey=True, squeeze=False)[0]
    colours = np.where(order.isin(names.instruments), INSTRUMENT, POSTERIOR)
    for axes, equation in zip(panels, layout.equations, strict=True):
        rows = np.flatnonzero(pip.loc[order, equation].notna())
        axes.barh(rows, 1, 0.72, color=EXCLUDED)
        axes.barh(rows, pip.loc[order[rows], equation], 0.72, color=colours[rows])
        axes.plot(prior.loc[order[rows], equation], rows, "|", color=PRIOR, markersize=8)
        for row, rule in zip(rows, rule_labels(fit, equation)[order[rows]], strict=True):
            axes.text(0.02, row, rule, color="white", fontsize=7, va="center_baseline")
        axes.set_xticks([0, 0.5, 1], ["0", "0.5", "1"])
        axes.set_xlim(0, 1.02)
        tidy(axes, f"{'Outcome' if is_outcome(layout, equation) else 'First stage'}\n{labelled(equation, labels, 24)}")
        name_rows(axes, [row_labels.get(name, name) for name in order])
    figure.suptitle(label, fontsize=11)
    mark = Line2D([], [], color=PRIOR, marker="|", linestyle="")
    legend(figure, {"regressor": Patch(color=POSTERIOR), "named instrument": Patch(color=INSTRUMENT), "prior": mark})
    return figure


def plot_models(fit: Posterior, equation: str | None = None, most: int = 50, labels: Labels = None) -> Figure:
    """Map the `most` probable models of each of the first equations, or of the chosen ones."""
    layout = fit.layout
    labels = checked_labels(labels, [fit])
    equations = layout.equations[:_MOST_PANELS] if equation is None else chosen_equations(fit, equation)
    heights = [0.5 + ROW_INCHES * min(len(terms_of(layout, name)), _MOST_MAP_ROWS) for name in equations]
    figure = new_figure(8, 0.4 + sum(heights) + 0.5 * len(heights))
    panels = figure.subplots(len(equations), squeeze=False, height_ratios=heights)
    for (axes,), name in zip(panels, equations, strict=True):
        _map_models(axes, fit, name, most, labels)
    colours = {"positive": POSITIVE, "negative": NEGATIVE, "out": EXCLUDED}
    legend(figure, {label: Patch(color=colour) for label, colour in colours.items()})
    return figure


def _map_models(axes: Axes, fit: Posterior, equation: str, most: int, labels: dict[str, str]) -> None:
    """Draw a column for each of an equation's most probable models, as wide as its probability."""
    layout = fit.layout
    masks, ranks = ranked_models(fit, equation, most)
    coef = draws_of(fit.draws, layout, equation, "coef")
    names = np.array(terms_of(layout, equation))
    positive = np.array([coef[ranks == rank].mean(0) > 0 for rank in range(len(masks))])
    colour_codes = masks * (1 + positive)  # 0 for out, 1 for negative and 2 for positive
    edges = np.append(0, np.bincount(ranks.ravel())[: len(masks)].cumsum() / ranks.size)
    inclusion = draws_of(fit.draws, layout, equation, "included").mean((0, 1))
    order = np.argsort(-inclusion, kind="stable")[:_MOST_MAP_ROWS]

    axes.pcolormesh(
        edges,
        np.arange(len(order) + 1) - 0.5,
        colour_codes[:, order].T,
        cmap=ListedColormap([EXCLUDED, NEGATIVE, POSITIVE]),
        vmin=0,
        vmax=2,
        edgecolors="white",
        linewidth=0.3,
    )
    kind = "outcome equations" if is_outcome(layout, equation) else "first stages"
    title = f"The most probable {kind} for {labelled(equation, labels)}: {len(masks):,} of {ranks.max() + 1:,} visited"
    tidy(axes, title, "Cumulative posterior probability" + shown(len(order), len(names)))
    name_rows(axes, [labels.get(name, name) for name in names[order].tolist()])


def _heat_map(pip: pd.DataFrame, label: str) -> Figure:
    """Plot inclusion probabilities as a grid, with a row for each variable and a column for each equation."""
    figure = new_figure(3.5 + 0.24 * pip.shape[1], 2.4 + ROW_INCHES * len(pip))
    axes = figure.subplots()
    image = axes.imshow(
        pip.to_numpy(), cmap=POSTERIOR_SHADES.with_extremes(bad=EXCLUDED), vmin=0, vmax=1, aspect="auto"
    )
    tidy(axes, xlabel="Equation, outcomes first (grey: not a candidate)")
    axes.set_xticks(range(pip.shape[1]), [literal(name, 24) for name in pip.columns], rotation=90)
    name_rows(axes, pip.index)
    figure.colorbar(image, shrink=min(1, 20 / len(pip))).outline.set_edgecolor(GUIDE)
    figure.suptitle(label, fontsize=11)
    return figure
