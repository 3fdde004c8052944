"""The diagnostics of a fit to summary statistics: whether the variants are strong, and whether they agree."""

from typing import Any

import numpy as np
import pandas as pd

from ivbma_jax.analysis.classical.associations import inverse_variance_weighted
from ivbma_jax.analysis.diagnostics.instruments import (
    SARGAN_LEVEL,
    WEAK_F,
    f_name,
    instrument_strength,
    p_text,
    probably_invalid,
)
from ivbma_jax.analysis.reading import Reading, listing
from ivbma_jax.analysis.summaries.summary import summarise
from ivbma_jax.run.posterior import Posterior


def diagnose_variants(posterior: Posterior) -> dict[str, tuple[Any, list[Reading]]]:
    """As `diagnose`. Summary statistics say nothing of endogeneity."""
    weighted = inverse_variance_weighted(posterior.data)
    figures = {"cochran_q": weighted.q, "df": weighted.df, "cochran_p": weighted.p, **overdispersion(posterior)}
    strength = instrument_strength(posterior).f.to_frame(f_name(posterior.data).replace(" ", "_"))
    effects = summarise(posterior).loc[posterior.layout.names.outcome].loc[strength.index, ["mean", "sd"]]
    text = "The inverse-variance-weighted estimate takes every variant as valid, and the exposures' estimates as exact."
    return {
        "validity": (pd.Series(figures, name="value").dropna(), read_heterogeneity(posterior)),
        "strength": (strength, read_variant_strength(posterior)),
        "endogeneity": (pd.DataFrame(), []),
        "comparison": (effects.assign(ivw=weighted.estimates[0], ivw_se=weighted.estimates[1]), [Reading(text)]),
    }


def overdispersion(posterior: Posterior) -> dict[str, float]:
    """Its posterior median, and the probability that there is any."""
    draws = posterior.draws["overdispersion"]
    return {"overdispersion": float(np.median(draws)), "probability_overdispersed": float((draws > 1).mean())}


def read_variant_strength(posterior: Posterior) -> list[Reading]:
    (f, _, weak), name = instrument_strength(posterior), f_name(posterior.data)
    if not weak.any():
        return [Reading(f"The variants pass the rule of thumb: the {'least ' * (len(f) > 1)}{name} is {f.min():,.1f}.")]
    figures = listing(f"{exposure} (F = {value:.1f})" for exposure, value in f[weak].items())
    text = f"The variants are weak for {figures}: the rule of thumb asks for {WEAK_F}. The estimate leans on the prior."
    return [Reading(text, True)]


def read_heterogeneity(posterior: Posterior) -> list[Reading]:
    weighted, invalid = inverse_variance_weighted(posterior.data), probably_invalid(posterior)
    named = listing(f"{name} ({share:.2f})" for name, share in invalid.sort_values(ascending=False).items())
    readings = [Reading(f"Probably pleiotropic, and then given a direct effect: {named}.")] * bool(len(invalid))
    if not weighted.df:
        return [*readings, Reading("There is no variant to spare, so validity is assumed and cannot be tested.")]
    test = f"Cochran's Q is {weighted.q:,.1f} on {weighted.df:,} degrees of freedom, {p_text(weighted.p)}"
    if weighted.p >= SARGAN_LEVEL:
        return [*readings, Reading(f"The variants show no sign of conflict ({test}).")]
    text = (
        f"The variants disagree ({test}). The overdispersion widens the interval, which suffices if the direct effects"
    )
    remedy = " To single out pleiotropic variants, fit with ivb.Prior(doubtful_instruments=True)."
    doubtful = posterior.layout.doubtful
    text += f"{' that are left' * doubtful} average zero.{remedy * (not doubtful)}"
    return [*readings, Reading(text, not doubtful)]
