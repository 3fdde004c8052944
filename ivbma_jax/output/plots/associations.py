"""Summary statistics: each variant's association with the outcome against that with an exposure."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from ivbma_jax.analysis.classical.associations import inverse_variance_weighted
from ivbma_jax.analysis.diagnostics.instruments import probably_invalid
from ivbma_jax.errors import InputError, nearest
from ivbma_jax.output.plots.style import (
    CLASSICAL,
    EXCLUDED,
    GUIDE,
    INSTRUMENT,
    POSTERIOR,
    legend,
    literal,
    new_figure,
    tidy,
)
from ivbma_jax.run.posterior import Posterior

_MOST_NAMED = 10


def plot_associations(fit: Posterior, exposure: str | None = None) -> Figure:
    """`Fit.plot_associations`. Each variant is turned so that it raises the exposure."""
    data, names = fit.data, fit.layout.names
    if data.associations is None:
        raise InputError("plot_associations shows summary statistics, and this fit is to rows. See ivb.fit_summary.")
    exposure = names.endogenous[0] if exposure is None else exposure
    if exposure not in names.endogenous:
        raise InputError(f"There is no exposure {exposure!r}. {nearest(str(exposure), names.endogenous)}")
    j, effects = names.endogenous.index(exposure), fit.pooled("outcome_coef")[:, : len(names.endogenous)]
    others = np.delete(data.x, j, 1) @ np.delete(effects.mean(0), j)
    x, y = np.abs(data.x[:, j]), np.where(data.x[:, j] < 0, -1, 1) * (data.y - others)
    invalid = probably_invalid(fit).sort_values(ascending=False).index
    is_invalid, reach = np.isin(names.instruments, invalid), 1.96 * data.associations.errors

    figure = new_figure(6.5, 4.8)
    axes = figure.subplots()
    tidy(
        axes,
        "Associations of the variants, with 95% intervals",
        f"With {literal(exposure)}",
        f"With {literal(names.outcome)}" + ", less the other exposures' share" * (len(names.endogenous) > 1),
    )
    axes.axhline(0, color=GUIDE, linewidth=0.8)
    axes.errorbar(x, y, reach[:, 0], reach[:, j + 1], "none", ecolor=EXCLUDED, zorder=1)
    entries: dict[str, Artist] = {"variant": axes.scatter(x[~is_invalid], y[~is_invalid], 14, GUIDE)}
    if is_invalid.any():
        entries["probably pleiotropic"] = axes.scatter(x[is_invalid], y[is_invalid], 22, INSTRUMENT, marker="D")
    for row in map(names.instruments.index, invalid[:_MOST_NAMED]):
        axes.annotate(literal(names.instruments[row]), (x[row], y[row]), (4, 3), textcoords="offset points", size=7)

    ends, mean = np.array([0, axes.get_xlim()[1]]), effects[:, j].mean()
    weighted = inverse_variance_weighted(data).estimates[0, j]
    (entries[f"posterior mean: {mean:.3g}"],) = axes.plot(ends, mean * ends, color=POSTERIOR)
    low, high = np.outer(np.quantile(effects[:, j], (0.025, 0.975)), ends)
    entries["95% interval"] = axes.fill_between(ends, low, high, color=POSTERIOR, alpha=0.15, linewidth=0)
    (entries[f"IVW: {weighted:.3g}"],) = axes.plot(ends, weighted * ends, "--", color=CLASSICAL["IVW"])
    axes.set_xlim(right=ends[1])
    legend(figure, entries, columns=3)
    return figure
