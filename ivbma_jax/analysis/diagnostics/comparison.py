"""The posterior beside the classical estimates and sets."""

import numpy as np
import pandas as pd

from ivbma_jax.analysis.classical import ESTIMATORS
from ivbma_jax.analysis.classical.anderson_rubin import MOST_SEARCHED, Intervals, anderson_rubin, in_words
from ivbma_jax.analysis.classical.estimators import overidentification
from ivbma_jax.analysis.classical.full import full_model
from ivbma_jax.analysis.classical.sandwich import uses_sandwich
from ivbma_jax.analysis.classical.two_stage_bma import two_stage_bma
from ivbma_jax.analysis.diagnostics.instruments import SARGAN_LEVEL, name_of_test, valid_instrument_model
from ivbma_jax.analysis.diagnostics.second_opinion import read_second_opinion, second_opinion
from ivbma_jax.analysis.draws.outcomes import single_equation
from ivbma_jax.analysis.memo import memoise
from ivbma_jax.analysis.reading import Reading, listing, p_text
from ivbma_jax.analysis.summaries.effects import are_separate, observed_effects
from ivbma_jax.analysis.summaries.summary import term_index
from ivbma_jax.errors import InputError
from ivbma_jax.run.posterior import Posterior


@memoise
def two_stage_table(posterior: Posterior) -> pd.DataFrame:
    """Tabulate 2SBMA's averages of every (equation, variable), for the posterior's data."""
    posterior.data.require_rows("two_stage_bma")
    posterior.data.require_first_stages("two_stage_bma")
    if posterior.layout.outcomes > 1:  # the first stages do not depend on the outcome
        tables = [two_stage_table(single_equation(posterior, name)) for name in posterior.layout.names.outcomes]
        table = pd.concat(tables)
        return table[~table.index.duplicated()].loc[term_index(posterior)]
    found = two_stage_bma(posterior.data, posterior.layout, posterior.settings.prior, posterior.settings.seed)
    if np.isnan(found.mean).any():
        raise InputError("2SBMA does not exist here: by BIC, the first stages hold too few instruments to identify it.")
    return pd.DataFrame(found._asdict(), index=term_index(posterior))


def compare_estimates(posterior: Posterior, with_two_stage: bool) -> tuple[pd.DataFrame, list[Reading]]:
    """Set a single outcome equation's effects beside the classical estimates, and comment on their differences."""
    names = posterior.layout.names
    table = observed_effects(posterior)
    readings = []
    if posterior.model.likelihood.is_latent[0]:
        readings.append(Reading("mean and sd are of average effects on the observed scale; the rest is linear."))
        if not are_separate(posterior):
            readings.append(Reading("Each column moves alone here. fit.average_effects() follows the formula."))
    for name, estimator in ESTIMATORS.items():
        estimate, error = estimator(posterior.data)
        if not np.isnan(estimate).any():
            table = table.assign(**{name.lower(): estimate, f"{name.lower()}_se": error})
        elif name == "UJIVE" and "2sls" in table:
            readings.append(Reading("UJIVE is left out: the rows' leverages are too costly, or too near 1."))
        else:
            readings.append(Reading(f"{name} does not exist: the full model has too few rows, or is not identified."))
    if (opinion := second_opinion(posterior)) is not None:
        readings += read_second_opinion(posterior) or [Reading(f"Every effect is within chance of {opinion.name}.")]
    if "2sls" in table:
        readings += _read_distance(table, posterior.layout.doubtful)
    if with_two_stage:
        found = two_stage_table(posterior).loc[names.outcome].loc[list(names.endogenous)]
        table = table.assign(**{"2sbma": found["mean"], "2sbma_sd": found["sd"]})
        readings.append(Reading("2SBMA lets controls act as instruments, and assumes errors of one variance."))
    return table, readings


def _read_distance(table: pd.DataFrame, doubtful: bool) -> list[Reading]:
    """Explain what can set the posterior apart from 2SLS: doubtful instruments, or the likelihood."""

    def is_far_from(name: str) -> pd.Series:
        return (table["mean"] - table[name]).abs() > 2 * table[f"{name}_se"]

    texts = []
    if doubtful:
        texts.append("The table's classical estimates take every instrument as valid.")
    names = table.index[is_far_from("2sls") & ~is_far_from("liml")]
    if len(names):
        texts.append(
            f"For {listing(names)} the posterior is far from 2SLS but agrees with LIML, whose likelihood it shares. "
            "LIML and 2SLS part when the instruments disagree, or are many and feeble."
        )
    return [Reading(text) for text in texts]


@memoise
def confidence_sets(posterior: Posterior) -> tuple[dict[str, Intervals], list[Reading]]:
    """Compute and describe the Anderson-Rubin sets, with the probably invalid instruments as controls."""
    model = valid_instrument_model(posterior)
    if (found := anderson_rubin(model)) is None:
        text = (
            "There is no Anderson-Rubin set: it needs an identified full model, more clusters than instruments, which "
            f"must not be nested in them, and with robust or clustered errors, at most {MOST_SEARCHED} endogenous "
            "variables."
        )
        return {}, [Reading(text)]
    sets = dict(zip(posterior.layout.names.endogenous, found, strict=True))
    readings = []
    for name, pieces in sets.items():
        meaning = ""
        if not pieces:
            meaning = f" {_why_empty(posterior)}"
        elif np.isinf(pieces).any():
            meaning = " The instruments cannot bound this effect; only the prior does."
        readings.append(Reading(f"{name}: {in_words(pieces)}.{meaning}"))
    if len(sets) > 1 and uses_sandwich(posterior.data):
        readings.append(Reading("Each is a projection of the joint set, and so covers with at least 95%."))
    if model is not full_model(posterior.data):
        readings.append(Reading("The instruments that are probably invalid are taken as controls."))
    if posterior.model.likelihood.is_latent[0]:
        readings.append(Reading("These are for a linear model of the observed outcome."))
    return sets, readings


def _why_empty(posterior: Posterior) -> str:
    """Explain an empty set. It is taken to show a conflict only if the test of the same instruments finds one too."""
    if posterior.model.likelihood.is_latent[0]:
        return "No linear effect fits all the instruments, which a nonlinear outcome can cause even if they are valid."
    p = overidentification(valid_instrument_model(posterior))
    if not p >= SARGAN_LEVEL:
        return "No effect fits all the instruments, so they disagree."
    return (
        f"{name_of_test(posterior.data)} does not reject ({p_text(p)}), so this alone shows no conflict: the "
        "Anderson-Rubin test rejects too often with many instruments, few clusters or influential rows."
    )
