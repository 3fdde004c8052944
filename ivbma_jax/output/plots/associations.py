"""Summary statistics: each variant's association with the outcome against that with an exposure."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from ivbma_jax.analysis.classical.robust_associations import egger
from ivbma_jax.analysis.diagnostics.instruments import probably_invalid
from ivbma_jax.analysis.kinds import kind_of
from ivbma_jax.errors import InputError, nearest
from ivbma_jax.output.labels import Labels, checked_labels
from ivbma_jax.output.plots.style import (
    CLASSICAL,
    EXCLUDED,
    GUIDE,
    INSTRUMENT,
    POSTERIOR,
    labelled,
    legend,
    new_figure,
    tidy,
)
from ivbma_jax.run.posterior import Posterior

_MOST_NAMED = 10


def plot_associations(fit: Posterior, exposure: str | None = None, labels: Labels = None) -> Figure:
    """Plot the variants' associations, with the lines that the posterior and the classical estimates imply.

    Each variant's sign is chosen so that it raises the exposure.
    """
    labels = checked_labels(labels, [fit])
    data, names = fit.data, fit.layout.names
    if data.associations is None:
        raise InputError("plot_associations shows summary statistics, and this fit is to rows. See ivb.fit_summary.")
    exposure = names.endogenous[0] if exposure is None else exposure
    if exposure not in names.endogenous:
        raise InputError(f"There is no exposure {exposure!r}. {nearest(str(exposure), names.endogenous)}")
    j = names.endogenous.index(exposure)
    effects = fit.pooled("outcome_coef")[:, : len(names.endogenous)]
    through_other_exposures = np.delete(data.x, j, 1) @ np.delete(effects.mean(0), j)
    x = np.abs(data.x[:, j])
    y = np.where(data.x[:, j] < 0, -1, 1) * (data.y - through_other_exposures)
    half_widths = 1.96 * data.associations.errors
    invalid = probably_invalid(fit).sort_values(ascending=False).index
    is_invalid = np.isin(names.instruments, invalid)

    figure = new_figure(6.5, 4.8)
    axes = figure.subplots()
    ylabel = f"With {labelled(names.outcome, labels)}"
    if len(names.endogenous) > 1:
        ylabel += ", less the other exposures' share"
    tidy(axes, "Associations of the variants, with 95% intervals", f"With {labelled(exposure, labels)}", ylabel)
    axes.axhline(0, color=GUIDE, linewidth=0.8)
    axes.errorbar(x, y, yerr=half_widths[:, 0], xerr=half_widths[:, j + 1], fmt="none", ecolor=EXCLUDED, zorder=1)
    entries: dict[str, Artist] = {"variant": axes.scatter(x[~is_invalid], y[~is_invalid], 14, GUIDE)}
    if is_invalid.any():
        entries["probably pleiotropic"] = axes.scatter(x[is_invalid], y[is_invalid], 22, INSTRUMENT, marker="D")
    for name in invalid[:_MOST_NAMED]:
        row = names.instruments.index(name)
        axes.annotate(labelled(name, labels), (x[row], y[row]), (4, 3), textcoords="offset points", size=7)

    ends = np.array([0, axes.get_xlim()[1]])
    mean = effects[:, j].mean()
    entries[f"posterior mean: {mean:.3g}"] = axes.plot(ends, mean * ends, color=POSTERIOR)[0]
    low, high = np.outer(np.quantile(effects[:, j], (0.025, 0.975)), ends)
    entries["95% interval"] = axes.fill_between(ends, low, high, color=POSTERIOR, alpha=0.15, linewidth=0)
    for name, (slope, _) in kind_of(fit).classical_estimates(j).items():
        intercept = egger(data).intercepts[0, j] if name == "MR-Egger" else 0
        entries[f"{name}: {slope:.3g}"] = axes.plot(ends, intercept + slope * ends, "--", color=CLASSICAL.get(name))[0]
    axes.set_xlim(right=ends[1])
    legend(figure, entries, columns=3)
    return figure
