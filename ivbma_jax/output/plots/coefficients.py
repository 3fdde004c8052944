"""The coefficients: one in full, or an equation's side by side."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from ivbma_jax.analysis.diagnostics.shape import prior_sd
from ivbma_jax.analysis.draws.density import density
from ivbma_jax.analysis.draws.outcomes import single_equation
from ivbma_jax.analysis.draws.selection import draws_of, is_outcome, terms_of
from ivbma_jax.analysis.kinds import kind_of
from ivbma_jax.analysis.summaries.needed_controls import prior_mean
from ivbma_jax.analysis.summaries.rules import rule_labels
from ivbma_jax.analysis.summaries.summary import summarise
from ivbma_jax.data.reduction import arrange
from ivbma_jax.errors import InputError, nearest
from ivbma_jax.output.equations import chosen_equations
from ivbma_jax.output.labels import Labels, checked_labels
from ivbma_jax.output.plots.style import (
    CLASSICAL,
    EXCLUDED,
    GUIDE,
    POSTERIOR,
    PRIOR,
    ROW_INCHES,
    labelled,
    legend,
    name_rows,
    panels,
    shown,
    tidy,
)
from ivbma_jax.output.wording import latent_remark
from ivbma_jax.run.posterior import Posterior
from ivbma_jax.run.settings import whole_number

_HEADROOM = 1.05
_MOST_WIDENING = 2  # widths of the density, by which a classical interval may stretch the axis on each side


def plot_coefficient(fit: Posterior, variable: str, equation: str | None = None, labels: Labels = None) -> Figure:
    """Plot a coefficient's posterior, with a panel for each chosen equation."""
    labels = checked_labels(labels, [fit])
    equations = chosen_equations(fit, equation)
    figure, parts = panels(len(equations), 6.5, 4)
    for part, name in zip(parts, equations, strict=True):
        _draw_coefficient(part, fit, variable, name, labels)
    return figure


def _draw_coefficient(figure: FigureBase, fit: Posterior, variable: str, equation: str, labels: dict[str, str]) -> None:
    """Draw one coefficient's posterior and its mass at zero, and for an effect its prior and classical estimates."""
    layout = fit.layout
    names = terms_of(layout, equation)
    if variable not in names:
        remedy = "Name a first stage with equation=." if variable in layout.first_stage_terms else None
        raise InputError(f"The equation of {equation!r} has no {variable!r}. {remedy or nearest(str(variable), names)}")
    position = names.index(variable)
    coef = draws_of(fit.draws, layout, equation, "coef")[..., position].ravel()
    included = draws_of(fit.draws, layout, equation, "included")[..., position].ravel()
    is_effect = is_outcome(layout, equation) and variable in layout.names.of_interest
    is_latent = fit.model.likelihood.is_latent[layout.equations.index(equation)]

    axes = figure.subplots()
    form = "The effect of {} on {}" if is_effect else "{} in the equation of {}"
    title = form.format(labelled(variable, labels), labelled(equation, labels))
    tidy(axes, title, f"Coefficient{latent_remark(is_latent)}", "Density")
    entries = _draw_posterior(axes, coef.astype(float), included)
    if is_effect:
        single = single_equation(fit, equation)
        if not is_latent:
            entries |= _draw_classical(
                axes, kind_of(single).classical_estimates(layout.names.of_interest.index(variable))
            )
        mean, sd = prior_mean(single, np.array([position]))[0], prior_sd(single, position)
        entries |= _draw_prior(axes, mean, sd, summarise(fit).loc[(equation, variable), "prior_pip"])
    if not included.all():
        entries |= _draw_zero(axes, 1 - included.mean())
    legend(figure, entries, columns=3)


def _draw_posterior(axes: Axes, coef: np.ndarray, included: np.ndarray) -> dict[str, Artist]:
    """Draw the density, whose area is the share of draws that include the variable. Return the legend's entries."""
    entries: dict[str, Artist] = {}
    grid, height = density(coef[included])
    share = included.mean()
    if len(grid):
        label = "posterior" if share == 1 else f"posterior, included ({share:.2f})"
        entries[label] = axes.plot(grid, share * height, color=POSTERIOR)[0]
        low, high = np.quantile(coef, (0.025, 0.975))
        entries["95% interval"] = axes.fill_between(
            grid, share * height, where=(low <= grid) & (grid <= high), color=POSTERIOR, alpha=0.2, linewidth=0
        )
        # On the scale of the mass at zero, the peak then stands at the probability of inclusion.
        axes.set_ylim(top=_HEADROOM * height.max())
    entries["mean"] = axes.axvline(coef.mean(), color=POSTERIOR, linestyle="--", linewidth=1)
    axes.set_ylim(bottom=0)
    return entries


def _draw_classical(axes: Axes, estimates: dict[str, np.ndarray]) -> dict[str, Artist]:
    """Draw estimates and their 95% intervals in a strip above the density, and return the legend's entries.

    One that is far away does not stretch the axis.
    """
    left, right = axes.get_xlim()
    top = axes.get_ylim()[1]
    reach = _MOST_WIDENING * (right - left)
    in_view = [left, right]
    entries: dict[str, Artist] = {}
    for row, (name, (estimate, error)) in enumerate(estimates.items(), start=1):
        if not np.isfinite(estimate):
            continue
        points = [estimate - 1.96 * error, estimate, estimate + 1.96 * error]
        height = top * (1 + 0.06 * row)
        (line,) = axes.plot(points, [height] * 3, "o-", markevery=[1], color=CLASSICAL.get(name))
        entries[f"{name}: {estimate:.3g} ± {1.96 * error:.2g}"] = line
        in_view += [point for point in points if left - reach < point < right + reach]
    margin = 0.02 * np.ptp(in_view)
    axes.set(xlim=(min(in_view) - margin, max(in_view) + margin), ylim=(0, top * (1.06 + 0.06 * len(estimates))))
    return entries


def _draw_prior(axes: Axes, mean: float, sd: float, inclusion: float) -> dict[str, Artist]:
    """Draw the normal prior, whose area is its inclusion probability, and return the legend's entry."""
    left, right = axes.get_xlim()
    axes.set_xlim(left, right)  # so that the curve does not widen the axis
    grid = np.linspace(left, right, 400)
    height = inclusion * np.exp(-(((grid - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
    return {f"prior (sd {sd:.2g})": axes.plot(grid, height, color=PRIOR, linestyle=":", linewidth=1.3)[0]}


def _draw_zero(axes: Axes, probability: float) -> dict[str, Artist]:
    """Draw the point mass at zero against a second axis, and return the legend's entry."""
    left, right = axes.get_xlim()
    mass = axes.twinx()
    (line,) = mass.plot([0, 0], [0, probability], "o-", color=POSTERIOR, linewidth=3, markevery=[1], clip_on=False)
    margin = 0.03 * (right - left)
    mass.set(xlim=(min(left, -margin), max(right, margin)), ylim=(0, _HEADROOM))
    tidy(mass, ylabel="Probability of zero")
    mass.spines["right"].set_visible(True)
    return {f"exactly zero ({probability:.2f})": line}


def plot_forest(fit: Posterior, equation: str | None = None, most: int = 100, labels: Labels = None) -> Figure:
    """Plot the `most` probable coefficients with their intervals, with a panel for each chosen equation."""
    layout = fit.layout
    most = whole_number("most", most, 1)
    labels = checked_labels(labels, [fit])
    equations = chosen_equations(fit, equation)
    rows = min(len(terms_of(layout, equations[0])) - layout.intercept, most)
    figure, parts = panels(len(equations), 7, 1.4 + ROW_INCHES * rows)
    for part, name in zip(parts, equations, strict=True):
        _draw_forest(part, fit, name, most, labels)
    return figure


def _draw_forest(figure: FigureBase, fit: Posterior, equation: str, most: int, labels: dict[str, str]) -> None:
    """Draw one equation's coefficients per standard deviation of each variable, which puts them on one axis."""
    layout, reduction = fit.layout, fit.data.reduction
    centred = arrange(reduction, layout.names, layout.intercept, True)[0][:, : len(layout.columns)]
    spread = dict(zip(layout.columns, np.linalg.norm(centred, axis=0) / np.sqrt(reduction.weight), strict=True))
    table = summarise(fit).loc[equation]
    table = table[~table.index.isin(np.array(layout.columns)[layout.is_intercept])]
    table = table.assign(effect=table.index.isin(layout.names.endogenous))
    kept = table.sort_values(["effect", "pip"], ascending=False).head(most)
    scaled = kept[["mean", "q2.5", "q97.5"]].mul(kept.index.map(spread).to_numpy(), axis=0)

    axes = figure.subplots()
    rows = np.arange(len(kept))
    axes.axvline(0, color=GUIDE, linewidth=0.8)
    axes.grid(axis="y", color=EXCLUDED)
    entries: dict[str, Artist] = {"95% interval": axes.hlines(rows, scaled["q2.5"], scaled["q97.5"], color=POSTERIOR)}
    for label, chosen, face in (("above", kept["pip"] > 0.5, POSTERIOR), ("below", kept["pip"] <= 0.5, "white")):
        entries[f"mean, inclusion {label} 0.5"] = axes.scatter(
            scaled["mean"][chosen], rows[chosen], 22, facecolors=face, edgecolors=POSTERIOR, zorder=3
        )
    is_latent = fit.model.likelihood.is_latent[layout.equations.index(equation)]
    title = f"Coefficients in the equation of {labelled(equation, labels)}{latent_remark(is_latent)}"
    tidy(axes, title, "Per standard deviation of the variable" + shown(len(kept), len(table)))
    name_rows(axes, [labels.get(name, name) for name in kept.index])
    right = axes.secondary_yaxis("right")
    rules = rule_labels(fit, equation)
    right.set_yticks(rows, [f"{value:.2f} {rules[name]}" for name, value in kept["pip"].items()])
    right.tick_params(labelsize=8, length=0)
    right.set_ylabel("Inclusion probability", fontsize=9)
    legend(figure, entries)
