"""The diagnostics of a fit to rows, as tables, each with its reading in words."""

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
    read_strength,
)
from ivbma_jax.analysis.diagnostics.suitability import read_families
from ivbma_jax.analysis.diagnostics.validity import check_draws
from ivbma_jax.analysis.draws.choices import choices_of
from ivbma_jax.analysis.draws.outcomes import single_equation
from ivbma_jax.analysis.reading import Parts, Reading, listing, merged, p_text
from ivbma_jax.run.posterior import Posterior

_LEAST_TESTABLE = 0.05  # with less of the posterior over-identified, a failed test raises no warning
_BLIND_SPOT = "It tests only the instruments that each model uses, and so can miss the conflict among them all."

_Test = tuple[dict[str, float], list[Reading]]  # a test's figures and its readings, either of which may be empty


def diagnose_rows(posterior: Posterior, two_stage_bma: bool) -> Parts:
    """Compute the figures and the readings of each part of `Diagnostics`."""
    outcomes = posterior.layout.names.outcomes
    by_outcome = {name: _diagnose_equation(single_equation(posterior, name), two_stage_bma) for name in outcomes}
    parts = _combine(by_outcome) if len(outcomes) > 1 else by_outcome[outcomes[0]]
    return parts | {"likelihood": (None, [*read_families(posterior), *_read_choices(posterior)])}


def _diagnose_equation(posterior: Posterior, two_stage_bma: bool) -> Parts:
    """Diagnose a single outcome equation."""
    checks = check_draws(posterior)
    return {
        "validity": _validity(posterior, checks),
        "strength": _strength(posterior, checks),
        "anderson_rubin": confidence_sets(posterior),
        "endogeneity": _endogeneity(posterior),
        "comparison": compare_estimates(posterior, two_stage_bma),
    }


def _combine(by_outcome: dict[str, Parts]) -> Parts:
    """Combine several outcomes' diagnostics. The outcome becomes an outer level, except in the strength table."""
    combined = {}
    for part in next(iter(by_outcome.values())):
        figures: Any = {name: parts[part][0] for name, parts in by_outcome.items()}
        readings = {name: parts[part][1] for name, parts in by_outcome.items()}
        if part == "strength":  # only `from_controls` can differ
            figures = pd.concat(figures.values()).groupby(level=0, sort=False).max()
        elif part != "anderson_rubin":
            figures = pd.concat(figures, names=["outcome"])
        combined[part] = figures, merged(readings)
    return combined


def _read_choices(posterior: Posterior) -> list[Reading]:
    """Say how the classical figures treat each multinomial response."""
    text = "is multinomial. OLS, 2SLS, LIML, the F statistics and the tests take its 0/1 columns as linear."
    return [Reading(f"{choice.name} {text}") for choice in choices_of(posterior.model)]


def _validity(posterior: Posterior, checks: pd.DataFrame) -> tuple[pd.Series, list[Reading]]:
    """Test the over-identifying restrictions in three ways, of which two use the draws that have any to test."""
    tested = checks.dropna()
    matters = len(tested) >= _LEAST_TESTABLE * len(checks)
    exactly_identified = (checks["restrictions"] < 1).mean()
    figures = {"exactly_identified": exactly_identified}
    readings = []
    if tested.empty:
        reason = "The posterior is exactly identified" if exactly_identified == 1 else "The models have too few rows"
        readings.append(Reading(f"{reason}, so there is nothing to test in it."))
    elif exactly_identified > 0:
        readings.append(
            Reading(f"{exactly_identified:.1%} of the posterior is exactly identified, with nothing to test.")
        )
    for test_figures, test_readings in (
        _averaged_test(posterior, tested, matters),
        _full_model_test(posterior),
        _bayesian_test(posterior, tested, matters),
    ):
        figures |= test_figures
        readings += test_readings
    return pd.Series(figures, name="value"), readings


def _averaged_test(posterior: Posterior, tested: pd.DataFrame, matters: bool) -> _Test:
    """Average Sargan's p-value over the tested draws. A rejection is worrying if the test `matters`."""
    if posterior.model.likelihood.is_latent[0] or uses_sandwich(posterior.data) or tested.empty:
        return {}, []
    p = tested["sargan"].mean()
    name = "Sargan's test averaged over models"
    if p >= SARGAN_LEVEL and _conflict_is_found(posterior):
        return {"sargan_p": p}, [Reading(f"{name}: {p_text(p)}. {_BLIND_SPOT}")]
    return {"sargan_p": p}, [_read_test(name, p, matters)]


def _conflict_is_found(posterior: Posterior) -> bool:
    """Tell whether the test with every named instrument rejects."""
    return full_model_p(posterior.data) < SARGAN_LEVEL


def _full_model_test(posterior: Posterior) -> _Test:
    """Test the restrictions with every named instrument.

    The posterior can hide a badly invalid instrument by leaving it out of the first stage. This test cannot.
    """
    data = posterior.data
    if posterior.model.likelihood.is_latent[0]:
        return {}, [Reading("Sargan's test is not available for an outcome with a latent scale.")]
    if full_model(data).restrictions < 1:
        return {}, []
    name = f"{name_of_test(data)} with every instrument"
    p = full_model_p(data)
    if np.isnan(p):
        return {}, [Reading(f"{name} is not available: there are too few rows or clusters.")]
    reading = _read_test(name, p, matters=not posterior.layout.doubtful)
    if reading.worrying:
        reading = Reading(disagreement(data, p), worrying=True)
    return {"full_model_hansen_p" if uses_sandwich(data) else "full_model_sargan_p": p}, [reading]


def _bayesian_test(posterior: Posterior, tested: pd.DataFrame, matters: bool) -> _Test:
    """Average over the tested draws the conditional Bayes factor for direct effects of the instruments."""
    if posterior.model.likelihood.is_non_gaussian or uses_sandwich(posterior.data):
        return {}, [Reading("The Bayesian Sargan test is not available: it needs normal errors of one variance.")]
    if tested.empty:
        return {}, []
    log_factor = logsumexp(tested["log_bayes_factor"]) - np.log(len(tested))
    text = (
        f"Bayesian Sargan test: the data {'favour' if log_factor > 0 else 'do not favour'} a direct "
        f"effect of the instruments on the outcome (probability {expit(log_factor):.2f}, from even odds)."
    )
    if log_factor <= 0 and _conflict_is_found(posterior):
        text += f" {_BLIND_SPOT}"
    figures = {"log_bayes_factor": log_factor, "probability_invalid": expit(log_factor)}
    return figures, [Reading(text, matters and log_factor > 0)]


def _read_test(name: str, p: float, matters: bool) -> Reading:
    """Word the result of a test of over-identifying restrictions."""
    verdict = "some instrument looks invalid" if p < SARGAN_LEVEL else "no sign of conflict among the instruments"
    return Reading(f"{name}: {p_text(p)}, {verdict}.", matters and p < SARGAN_LEVEL)


def _strength(posterior: Posterior, checks: pd.DataFrame) -> tuple[pd.DataFrame, list[Reading]]:
    """Tabulate the first stages' statistics, and how far identification rests on controls that act as instruments."""
    readings = read_strength(posterior)
    table = strength(full_model(posterior.data))
    table = pd.DataFrame(index=_effect_index(posterior)) if table is None else table.dropna(axis=1, how="all")
    if "effective_F" in table:
        passes = (table["effective_F"] > table["critical_F"]).all()
        text = "By Montiel Olea and Pflueger's stricter test, a bias in 2SLS of 10% of its worst case"
        readings.append(Reading(f"{text} {'is' if passes else 'cannot be'} ruled out."))

    from_controls = np.mean(checks["from_controls"].tolist(), axis=0)
    needs_controls = checks["needs_controls"].mean()
    if from_controls.any():
        table["from_controls"] = from_controls
        worrying = bool(needs_controls > 0.5 or from_controls.max() > 0.5)
        text = (
            f"Identification rests {'mainly' if worrying else 'partly'} on controls left out of the outcome "
            f"equation: they give {from_controls.max():.0%} of the excluded variables' fit to "
            f"{table.index[from_controls.argmax()]}"
        )
        if needs_controls >= 0.01:
            text += f", and the named instruments are too few in {needs_controls:.0%} of the posterior"
        readings.append(Reading(f"{text}. See fit.instruments(), or set controls_as_instruments=False.", worrying))
    return table, readings


def _endogeneity(posterior: Posterior) -> tuple[pd.DataFrame, list[Reading]]:
    """Summarise the posterior correlation of each first stage's error with the outcome's."""
    cov = posterior.pooled("error_cov")
    sd = np.sqrt(np.diagonal(cov, axis1=1, axis2=2), dtype=float)
    correlation = cov[:, 0, 1:] / sd[:, :1] / sd[:, 1:]
    figures = [correlation.mean(0), correlation.std(0), *np.quantile(correlation, (0.025, 0.975), axis=0)]
    table = pd.DataFrame(np.transpose(figures), _effect_index(posterior), ["mean", "sd", "q2.5", "q97.5"])
    table["P(positive)"] = (correlation > 0).mean(0)
    if len(clear := table.index[(table["q2.5"] > 0) | (table["q97.5"] < 0)]):
        text = f"Endogeneity is clear for {listing(clear)}: the 95% interval excludes zero, so OLS is biased."
    else:
        text = "Every 95% interval includes zero: the data do not show endogeneity, nor do they rule it out."
    return table, [Reading(text)]


def _effect_index(posterior: Posterior) -> pd.Index:
    """Return an index of the endogenous variables."""
    return pd.Index(posterior.layout.names.endogenous, name="variable")
