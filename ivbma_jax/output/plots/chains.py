"""Whether the chains agree."""

import math

import numpy as np
from matplotlib.figure import Figure

from ivbma_jax.analysis.convergence.verdict import LEAST_ESS, MOST_R_HAT, verdict
from ivbma_jax.output.labels import Labels, checked_labels
from ivbma_jax.output.plots.style import GUIDE, POSTERIOR, labelled, new_figure, shades, tidy
from ivbma_jax.run.posterior import Posterior, by_term, terms

_MOST_EFFECTS = 3
_MOST_CHAINS = 8
_MOST_POINTS = 500


def plot_convergence(fit: Posterior, labels: Labels = None) -> Figure:
    """Trace the slowest effects and the slowest other coefficient, and then compare the chains on every term."""
    labels = checked_labels(labels, [fit])
    names = terms(fit.layout)
    coef = fit.mixing("coef")
    slowest = np.argsort(coef.ess)  # a coefficient that never varies has NaN, and sorts last
    is_effect = np.array([variable in fit.layout.names.endogenous for _, variable in names])[slowest]
    traced = [*slowest[is_effect][:_MOST_EFFECTS], *slowest[~is_effect][:1]]
    chains = min(fit.shape[0], _MOST_CHAINS)
    draws = {name: values[:chains] for name, values in fit.draws.items()}
    series = by_term(draws, "coef")
    steps = np.arange(0, fit.shape[1], math.ceil(fit.shape[1] / _MOST_POINTS))

    figure = new_figure(9, 2.9 + 1.7 * len(traced))
    *rows, (agreement, diagnostics) = figure.subplots(len(traced) + 1, 2, height_ratios=[1] * len(traced) + [1.6])
    for (trace, running), term in zip(rows, traced, strict=True):
        for colour, values in zip(shades(chains), series[..., term].astype(float), strict=False):
            trace.plot(steps, values[steps], color=colour, linewidth=0.4, alpha=0.7)
            running.plot(steps, values.cumsum()[steps] / (steps + 1), color=colour, linewidth=1)
        if coef.sd[term] > 0:
            running.set_ylim(coef.mean[term] - coef.sd[term], coef.mean[term] + coef.sd[term])
        equation, variable = names[term]
        tidy(trace, f"{labelled(variable, labels, 24)} in {labelled(equation, labels, 24)}", "Draw")
        tidy(running, "Running means, within one posterior sd", "Draw")

    pooled = fit.mixing("probability").mean
    agreement.axline((0, 0), (1, 1), color=GUIDE, linewidth=0.8)
    for colour, of_chain in zip(shades(chains), by_term(draws, "probability").mean(1, dtype=float), strict=False):
        agreement.plot(pooled, of_chain, ".", color=colour, markersize=4)
    tidy(agreement, "Inclusion probabilities", "All chains", "Each chain")
    diagnostics.plot(coef.ess, coef.r_hat, ".", color=POSTERIOR, markersize=5)
    diagnostics.axvline(LEAST_ESS, color=GUIDE, linestyle="--", linewidth=0.8)
    diagnostics.axhline(MOST_R_HAT, color=GUIDE, linestyle="--", linewidth=0.8)
    diagnostics.set_xlim(left=0)
    tidy(diagnostics, "Every coefficient, and the limits", "Effective sample size", "R-hat")
    word = "Converged" if verdict(fit).converged else "NOT converged"
    figure.suptitle(f"{word}: {chains} of {fit.shape[0]:,} chains, a shade each", fontsize=11)
    return figure
