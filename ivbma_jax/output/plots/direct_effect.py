"""An effect against the direct effect that an instrument is assumed to have."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from ivbma_jax.analysis.summaries.direct_effects import DirectEffect, plausibly_exogenous, stated_direct_effects
from ivbma_jax.output.labels import Labels, checked_labels
from ivbma_jax.output.plots.style import GUIDE, INSTRUMENT, POSTERIOR, PRIOR, labelled, legend, new_figure, tidy
from ivbma_jax.output.wording import latent_remark
from ivbma_jax.run.posterior import Posterior


def plot_direct_effect(
    fit: Posterior, instrument: str | None = None, variable: str | None = None, labels: Labels = None
) -> Figure:
    """Plot the effect's median and 95% interval, with the turning point, the reduced form and any stated prior."""
    labels = checked_labels(labels, [fit])
    lines = DirectEffect.of(fit, instrument, variable)
    table, outcome = lines.table(), labelled(fit.layout.names.outcome, labels)
    grid, instrument_label = table.index.to_numpy(), labelled(lines.instrument, labels)

    figure = new_figure(6.5, 4.4)
    axes = figure.subplots()
    tidy(
        axes,
        f"If {instrument_label} affects {outcome} directly",
        f"Assumed direct effect of {instrument_label}",
        f"Effect of {labelled(lines.variable, labels)}{latent_remark(fit.model.likelihood.is_latent[0])}",
    )
    axes.axhline(0, color=GUIDE, linewidth=0.8)
    axes.axvline(0, color=GUIDE, linewidth=0.8)
    entries: dict[str, Artist] = {
        "posterior median": axes.plot(grid, table["median"], color=POSTERIOR)[0],
        "95% interval": axes.fill_between(grid, table["q2.5"], table["q97.5"], color=POSTERIOR, alpha=0.2, linewidth=0),
    }
    if np.isfinite(turn := lines.turning_point()):
        beyond = "" if grid[0] <= turn <= grid[-1] else ", beyond the plot"
        entries[f"the conclusion turns at {turn:.3g}{beyond}"] = axes.axvline(turn, color=INSTRUMENT)
    whole = lines.reduced_form.mean()
    entries[f"the whole reduced form: {whole:.3g}"] = axes.axvline(whole, color=GUIDE, linestyle="--", linewidth=1)
    if lines.instrument in plausibly_exogenous(fit):
        mean, sd = stated_direct_effects(fit).loc[lines.instrument, ["prior_mean", "prior_sd"]]
        span = axes.axvspan(mean - 1.96 * sd, mean + 1.96 * sd, 0, 0.025, color=PRIOR, linewidth=0)
        entries["95% of the stated prior"] = span
    axes.set_xlim(grid[0], grid[-1])
    legend(figure, entries, columns=3)
    return figure
