"""The diagnostics of a fit to summary statistics: whether the variants are strong, and whether they agree."""

import re

import numpy as np
import pandas as pd

from ivbma_jax.analysis.classical.associations import inverse_variance_weighted, mean_f, summary_estimates
from ivbma_jax.analysis.diagnostics.instruments import (
    LEARNT_DIRECT_EFFECTS,
    SARGAN_LEVEL,
    WEAK_F,
    Strength,
    probably_invalid,
)
from ivbma_jax.analysis.reading import Parts, Reading, listing, p_text
from ivbma_jax.analysis.summaries.summary import summarise
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.variants.ratios import likely_ratios, ratio_note
from ivbma_jax.run.posterior import Posterior


def diagnose_variants(posterior: Posterior) -> Parts:
    """Compute each part of `Diagnostics` for summary statistics, which say nothing of endogeneity."""
    data = posterior.data
    weighted = inverse_variance_weighted(data)
    validity = {"cochran_q": weighted.q, "df": weighted.df, "cochran_p": weighted.p, **overdispersion(posterior)}
    strength = mean_f(data).to_frame(variant_f_name(data).replace(" ", "_"))
    comparison = summarise(posterior).loc[data.names.outcome].loc[strength.index, ["mean", "sd"]]
    for name, (estimate, error) in summary_estimates(data).items():
        column = re.sub(r"\W", "_", name.lower())
        comparison = comparison.assign(**{column: estimate, f"{column}_se": error})
    text = "The inverse-variance-weighted estimate takes every variant as valid, and the exposures' estimates as exact."
    return {
        "validity": (pd.Series(validity, name="value").dropna(), read_heterogeneity(posterior)),
        "strength": (strength, read_variant_strength(posterior)),
        "endogeneity": (pd.DataFrame(), []),
        "comparison": (comparison, [Reading(text)]),
    }


def overdispersion(posterior: Posterior) -> dict[str, float]:
    """Return the posterior median of the overdispersion, and the probability that there is any."""
    draws = posterior.draws["overdispersion"]
    return {"overdispersion": float(np.median(draws)), "probability_overdispersed": float((draws > 1).mean())}


def variant_strength(data: Dataset) -> Strength:
    """Measure the variants' strength for each exposure by their mean F."""
    return Strength.of(mean_f(data))


def variant_f_name(data: Dataset) -> str:
    """Name the statistic in `variant_strength`."""
    return "conditional F" if len(data.names.endogenous) > 1 else "mean F"


def read_variant_strength(posterior: Posterior) -> list[Reading]:
    """Say whether the variants pass the rule of thumb for strength."""
    f, _, weak = variant_strength(posterior.data)
    unknown = f"Without standard errors, the variants' strength for {listing(f.index[f.isna()])} cannot be judged."
    readings = [Reading(unknown)] if f.isna().any() else []
    if f.isna().all():
        return readings
    if not weak.any():
        name = variant_f_name(posterior.data)
        least = f"least {name}" if len(f) > 1 else name
        return [Reading(f"The variants pass the rule of thumb: the {least} is {f.min():,.1f}."), *readings]
    figures = listing(f"{exposure} (F = {value:.1f})" for exposure, value in f[weak].items())
    text = f"The variants are weak for {figures}: the rule of thumb asks for {WEAK_F}. The estimate leans on the prior."
    return [Reading(text, worrying=True), *readings]


def read_heterogeneity(posterior: Posterior) -> list[Reading]:
    """Name the variants that are probably pleiotropic, and say whether the variants agree.

    Odds ratios in place of their logarithms look like pleiotropy, so that doubt comes first.
    """
    data = posterior.data
    assert data.associations is not None
    ratios = likely_ratios(posterior.layout.equations, np.column_stack([data.y, data.x]), data.associations.errors)
    readings = [Reading(ratio_note(name), worrying=True) for name in ratios]
    invalid = probably_invalid(posterior).sort_values(ascending=False)
    if len(invalid):
        named = listing(f"{name} ({share:.2f})" for name, share in invalid.items())
        readings.append(Reading(f"Probably pleiotropic, and then given a direct effect: {named}."))
    return [*readings, _read_cochran_q(posterior)]


def _read_cochran_q(posterior: Posterior) -> Reading:
    """Say whether the variants agree by Cochran's Q. A conflict is worrying even if the prior allows for it."""
    weighted = inverse_variance_weighted(posterior.data)
    if not weighted.df:
        return Reading("There is no variant to spare, so validity is assumed and cannot be tested.")
    test = f"Cochran's Q is {weighted.q:,.1f} on {weighted.df:,} degrees of freedom, {p_text(weighted.p)}"
    if weighted.p >= SARGAN_LEVEL:
        return Reading(f"The variants show no sign of conflict ({test}).")
    if posterior.model.slab.direct_effects is not None:
        return Reading(f"The variants disagree ({test}). {LEARNT_DIRECT_EFFECTS}", worrying=True)
    text = f"The variants disagree ({test}). The overdispersion widens the interval, which suffices if"
    if posterior.layout.doubtful:
        return Reading(f"{text} the direct effects that the fit has not singled out average zero.", worrying=True)
    remedy = "To single out pleiotropic variants, fit with ivb.Prior(doubtful_instruments=True)."
    return Reading(f"{text} the direct effects average zero. {remedy}", worrying=True)
