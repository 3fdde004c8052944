"""The diagnostics as tables, each with its reading in words."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp

from ivbma_jax.analysis.classical.full import full_model
from ivbma_jax.analysis.classical.sandwich import uses_sandwich
from ivbma_jax.analysis.classical.strength import strength
from ivbma_jax.analysis.diagnostics.comparison import compare_estimates, confidence_sets
from ivbma_jax.analysis.diagnostics.instruments import (
    SARGAN_LEVEL,
    disagreement,
    full_model_p,
    name_of_test,
    p_text,
    read_strength,
)
from ivbma_jax.analysis.diagnostics.suitability import read_families
from ivbma_jax.analysis.diagnostics.validity import check_draws
from ivbma_jax.analysis.diagnostics.variants import diagnose_variants
from ivbma_jax.analysis.draws.choices import choices_of
from ivbma_jax.analysis.draws.outcomes import single_equation
from ivbma_jax.analysis.reading import Reading, listing, merged
from ivbma_jax.run.posterior import Posterior

_LEAST_TESTABLE = 0.05  # with less of the posterior over-identified, a failed test raises no warning

Parts = dict[str, tuple[Any, list[Reading]]]


def diagnose(posterior: Posterior, two_stage_bma: bool = False) -> Parts:
    """The figures and the readings of each part of `Diagnostics`."""
    if two_stage_bma:
        posterior.data.require_rows("two_stage_bma")
    if posterior.data.associations:
        return diagnose_variants(posterior)
    each = {name: _of_equation(posterior, name, two_stage_bma) for name in posterior.layout.names.outcomes}
    parts = _together(posterior, each) if len(each) > 1 else each.popitem()[1]
    return parts | {"likelihood": (None, [*read_families(posterior), *_read_choices(posterior)])}


def _of_equation(posterior: Posterior, equation: str, two_stage_bma: bool) -> Parts:
    single = single_equation(posterior, equation)
    checks = check_draws(single)
    return {
        "validity": _validity(single, checks),
        "strength": _strength(single, checks),
        "anderson_rubin": confidence_sets(single),
        "endogeneity": _endogeneity(single),
        "comparison": compare_estimates(single, two_stage_bma),
    }


def _together(posterior: Posterior, each: dict[str, Parts]) -> Parts:
    """With the outcome as an outer level, except in the first stages' strength."""
    parts, first = {}, each[posterior.layout.names.outcome]
    for part in first:
        figures: Any = {name: found[part][0] for name, found in each.items()}
        if part == "strength":  # only `from_controls` can differ
            figures = pd.concat(figures.values()).groupby(level=0, sort=False).max()
        elif part != "anderson_rubin":
            figures = pd.concat(figures, names=["outcome"])
        parts[part] = figures, merged({name: found[part][1] for name, found in each.items()})
    return parts


def _read_choices(posterior: Posterior) -> list[Reading]:
    text = "is multinomial. OLS, 2SLS, LIML, the F statistics and the tests take its 0/1 columns as linear."
    return [Reading(f"{choice.name} {text}") for choice in choices_of(posterior.model)]


def _validity(posterior: Posterior, checks: pd.DataFrame) -> tuple[pd.Series, list[Reading]]:
    tested, exact = checks.dropna(), (checks["restrictions"] < 1).mean()
    matters = len(tested) >= _LEAST_TESTABLE * len(checks)
    figures, readings = {"exactly_identified": exact}, []
    if tested.empty:
        reason = "The posterior is exactly identified" if exact == 1 else "The models have too few rows"
        readings.append(Reading(f"{reason}, so there is nothing to test in it."))
    elif exact > 0:
        readings.append(Reading(f"{exact:.1%} of the posterior is exactly identified, with nothing to test."))
    for found, reading in (
        _averaged_test(posterior, tested, matters),
        _full_model_test(posterior),
        _bayesian_test(posterior, tested, matters),
    ):
        figures |= found
        readings += reading
    return pd.Series(figures, name="value"), readings


def _averaged_test(posterior: Posterior, tested: pd.DataFrame, matters: bool) -> tuple[dict, list[Reading]]:
    if posterior.model.likelihood.is_latent[0] or uses_sandwich(posterior.data) or tested.empty:
        return {}, []
    p = tested["sargan"].mean()
    return {"sargan_p": p}, [_read_test("Sargan's test averaged over models", p, matters)]


def _full_model_test(posterior: Posterior) -> tuple[dict, list[Reading]]:
    """The posterior can hide a badly invalid instrument by leaving it out of the first stage. This test cannot."""
    data = posterior.data
    if posterior.model.likelihood.is_latent[0]:
        return {}, [Reading("Sargan's test is not available for an outcome with a latent scale.")]
    if np.isnan(p := full_model_p(data)):
        reason = f"{name_of_test(data)} with every instrument is not available: there are too few rows or clusters."
        return {}, [Reading(reason)] * (full_model(data).restrictions > 0)
    reading = _read_test(f"{name_of_test(data)} with every instrument", p, not posterior.layout.doubtful)
    figures = {f"full_model_{'hansen' if uses_sandwich(data) else 'sargan'}_p": p}
    return figures, [Reading(disagreement(data, p), True) if reading.worrying else reading]


def _bayesian_test(posterior: Posterior, tested: pd.DataFrame, matters: bool) -> tuple[dict, list[Reading]]:
    if posterior.model.likelihood.needs_rows or uses_sandwich(posterior.data):
        return {}, [Reading("The Bayesian Sargan test is not available: it needs normal errors of one variance.")]
    if tested.empty:
        return {}, []
    log_factor = logsumexp(tested["log_bayes_factor"]) - np.log(len(tested))
    text = (
        f"Bayesian Sargan test: the data {'favour' if log_factor > 0 else 'do not favour'} a direct "
        f"effect of the instruments on the outcome (probability {expit(log_factor):.2f}, from even odds)."
    )
    figures = {"log_bayes_factor": log_factor, "probability_invalid": expit(log_factor)}
    return figures, [Reading(text, matters and log_factor > 0)]


def _read_test(name: str, p: float, matters: bool) -> Reading:
    verdict = "some instrument looks invalid" if p < SARGAN_LEVEL else "no sign of conflict among the instruments"
    return Reading(f"{name}: {p_text(p)}, {verdict}.", matters and p < SARGAN_LEVEL)


def _strength(posterior: Posterior, checks: pd.DataFrame) -> tuple[pd.DataFrame, list[Reading]]:
    table, readings = strength(full_model(posterior.data)), read_strength(posterior)
    table = pd.DataFrame(index=_effects(posterior)) if table is None else table.dropna(axis=1, how="all")
    if "effective_F" in table:
        passes = (table["effective_F"] > table["critical_F"]).all()
        text = "By Montiel Olea and Pflueger's stricter test, a bias in 2SLS of 10% of its worst case"
        readings.append(Reading(f"{text} {'is' if passes else 'cannot be'} ruled out."))

    shares, needed = np.mean(checks["from_controls"].tolist(), axis=0), checks["needs_controls"].mean()
    if shares.any():
        table["from_controls"] = shares
        worrying = bool(needed > 0.5 or shares.max() > 0.5)
        text = (
            f"Identification rests {'mainly' if worrying else 'partly'} on controls left out of the outcome "
            f"equation: they give {shares.max():.0%} of the excluded variables' fit to "
            f"{table.index[shares.argmax()]}"
            + f", and the named instruments are too few in {needed:.0%} of the posterior" * int(needed >= 0.01)
            + ". See fit.instruments(), or set controls_as_instruments=False."
        )
        readings.append(Reading(text, worrying))
    return table, readings


def _endogeneity(posterior: Posterior) -> tuple[pd.DataFrame, list[Reading]]:
    cov = posterior.pooled("error_cov")
    sd = np.sqrt(np.diagonal(cov, axis1=1, axis2=2), dtype=float)
    correlation = cov[:, 0, 1:] / sd[:, :1] / sd[:, 1:]
    figures = [correlation.mean(0), correlation.std(0), *np.quantile(correlation, (0.025, 0.975), axis=0)]
    table = pd.DataFrame(np.transpose(figures), _effects(posterior), ["mean", "sd", "q2.5", "q97.5"])
    table["P(positive)"] = (correlation > 0).mean(0)
    if len(clear := table.index[(table["q2.5"] > 0) | (table["q97.5"] < 0)]):
        text = f"Endogeneity is clear for {listing(clear)}: the 95% interval excludes zero, so OLS is biased."
    else:
        text = "Every 95% interval includes zero: the data do not show endogeneity, nor do they rule it out."
    return table, [Reading(text)]


def _effects(posterior: Posterior) -> pd.Index:
    return pd.Index(posterior.layout.names.endogenous, name="variable")
