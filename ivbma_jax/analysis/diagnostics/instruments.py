"""Whether the instruments that the posterior relies on are strong, and whether they agree."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ivbma_jax.analysis.classical.associations import mean_f
from ivbma_jax.analysis.classical.estimators import overidentification
from ivbma_jax.analysis.classical.full import FullModel, full_model
from ivbma_jax.analysis.classical.sandwich import nested_ways, uses_sandwich
from ivbma_jax.analysis.classical.strength import deciding_f, strength
from ivbma_jax.analysis.draws.outcomes import single_equation
from ivbma_jax.analysis.memo import memoise
from ivbma_jax.analysis.reading import Reading, listing
from ivbma_jax.analysis.summaries.summary import instruments
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.run.posterior import Posterior

WEAK_F = 10
SARGAN_LEVEL = 0.05
_LEAST_DF = 5  # with fewer, the favoured instruments are judged beside the probable controls only
_ALARM_LEVEL = 0.01  # every fit is tested when it is printed, and one sound fit in twenty would fail at 0.05


class Strength(NamedTuple):
    """By endogenous variable. An F is NaN where it does not exist.

    Attributes:
        f: of the named instruments, less those that are probably invalid.
        favoured_f: of those that probably act as instruments; NaN unless `f` is low or missing.
        weak: `f` is low, and `favoured_f` is no higher than picking the best of many could make it.
    """

    f: pd.Series
    favoured_f: pd.Series
    weak: pd.Series


@memoise
def probably_invalid(posterior: Posterior) -> pd.Series:
    """The named instruments that are probably in the outcome equation, with that probability."""
    share = outcome_shares(posterior)
    return share[share.index.isin(posterior.layout.names.instruments) & (share > 0.5)]


@memoise
def valid_instrument_model(posterior: Posterior) -> FullModel:
    """The full model, with the probably invalid instruments as controls if enough others remain."""
    names, invalid = posterior.layout.names, list(probably_invalid(posterior).index)
    valid = [name for name in names.instruments if name not in invalid]
    if not invalid or len(valid) < len(names.endogenous):
        return full_model(posterior.data)
    return FullModel.of(posterior.data, valid, [*names.controls, *invalid])


@memoise
def instrument_strength(posterior: Posterior) -> Strength:
    if posterior.layout.outcomes > 1:  # which differ only in the instruments that they take as valid
        each = (instrument_strength(single_equation(posterior, name)) for name in posterior.layout.names.outcomes)
        return max(each, key=lambda found: (found.weak.sum(), -found.f.min()))
    if posterior.data.associations:
        return Strength(f := mean_f(posterior.data), f * np.nan, f < WEAK_F)
    names, f = posterior.layout.names, _deciding(valid_instrument_model(posterior))
    acting = instruments(posterior)
    favoured = acting.index[(acting["role"] == "instrument") & (acting["probability"] > 0.5)]
    low = ~(f >= WEAK_F)
    if not low.any() or favoured.empty or nested_ways(valid_instrument_model(posterior)):
        return Strength(f, f * np.nan, f < WEAK_F)
    controls = [*names.controls, *probably_invalid(posterior).index]
    if posterior.data.reduction.count - len(controls) - len(favoured) < _LEAST_DF:
        shares = outcome_shares(posterior)
        controls = [name for name in controls if shares[name] > 0.5]
    elif len(favoured) + len(controls) >= len(names.instruments) + len(names.controls):
        return Strength(f, f * np.nan, f < WEAK_F)
    favoured_f = _deciding(FullModel.of(posterior.data, favoured, controls)).where(low)
    # The best of many looks stronger than it is, and overruling a low F takes more than filling a gap does.
    bar = WEAK_F * (1 + f.notna()) + 2 * np.log(len(names.instruments) / len(favoured))
    return Strength(f, favoured_f, low & f.fillna(favoured_f).notna() & ~(favoured_f >= bar))


def f_name(data: Dataset) -> str:
    """What `Strength.f` is called."""
    if len(data.names.endogenous) > 1:
        return "conditional F"
    if data.associations:
        return "mean F"
    return "effective F" if uses_sandwich(data) else "first-stage F"


def read_strength(posterior: Posterior) -> list[Reading]:
    (f, favoured_f, weak), name = instrument_strength(posterior), f_name(posterior.data)
    subject = "probably valid" if valid_instrument_model(posterior) is not full_model(posterior.data) else "named"
    if nested_ways(valid_instrument_model(posterior)):  # which `cautions` explains
        return [Reading("There is no first-stage F, since the instruments are nested in the clusters.")]
    readings = []
    if weak.any():
        figures = _with_figures(f.fillna(favoured_f)[weak])
        text = (
            f"The {subject} instruments are weak for {figures}: the rule of thumb asks for {WEAK_F}"
            + ", and for more of the best of many" * bool(f[weak].isna().any())
            + ". "
            + "The effects are not jointly identified with any precision. " * (len(f) > 1)
            + "The estimate leans on the prior, and its interval may be too narrow"
        )
        sets = "" if posterior.model.likelihood.is_latent[0] else ": see the Anderson-Rubin set in fit.diagnostics()"
        readings.append(Reading(f"{text}{sets}.", True))
    if (diluted := ~weak & ~(f >= WEAK_F) & favoured_f.notna()).any():
        text = "The full model hides it, but the instruments that the posterior favours are strong for"
        readings.append(Reading(f"{text} {_with_figures(favoured_f[diluted])}."))
    if (unknown := f.isna() & favoured_f.isna()).any():
        text = f"There is no first-stage F for {listing(f.index[unknown])}: the full model has too few rows, clusters"
        readings.append(Reading(f"{text} or instruments. Nothing shows that the instruments are strong.", True))
    least = f"every {name} is at least" if len(f) > 1 else f"the {name} is"
    return readings or [Reading(f"The {subject} instruments pass the rule of thumb: {least} {_figure(f.min())}.")]


@memoise
def full_model_p(data: Dataset) -> float:
    return overidentification(full_model(data))


def name_of_test(data: Dataset) -> str:
    return "Hansen's J test" if uses_sandwich(data) else "Sargan's test"


def disagreement(data: Dataset, p: float) -> str:
    return (
        f"The instruments disagree ({name_of_test(data)}, {p_text(p)}): some are invalid, or the effect is not "
        "the same for all. The estimate may drift far from 2SLS, as LIML does. To let the data choose among them, "
        "fit with ivb.Prior(doubtful_instruments=True)."
    )


def read_agreement(posterior: Posterior) -> list[Reading]:
    return [*_read_invalid(posterior), _read_test(posterior)]


def _read_invalid(posterior: Posterior) -> list[Reading]:
    """What a fit with doubtful instruments has made of them."""
    data, invalid = posterior.data, probably_invalid(posterior)
    if invalid.empty:
        return []
    named = listing(f"{name} ({share:.2f})" for name, share in invalid.items())
    text = f"More likely invalid than not, and then used as a control: {named}."
    if not posterior.model.likelihood.is_latent[0] and (p := full_model_p(data)) < _ALARM_LEVEL:
        text = f"The instruments disagree ({name_of_test(data)}, {p_text(p)}), and the fit allows for it. {text}"
    return [Reading(text)]


def _read_test(posterior: Posterior) -> Reading:
    """Whether the instruments that are still believed agree."""
    data, believed = posterior.data, valid_instrument_model(posterior)
    are_all = believed is full_model(data)
    among, name = "the instruments" if are_all else "the remaining instruments", name_of_test(data)
    if believed.restrictions < 1 and believed.residual_df >= 1:
        return Reading(f"With none of {among} to spare, validity is assumed and cannot be tested.")
    if posterior.model.likelihood.is_latent[0]:
        return Reading(f"Whether {among} agree is not tested for an outcome with a latent scale.")
    if np.isnan(p := full_model_p(data) if are_all else overidentification(believed)):
        return Reading(f"There are too few rows or clusters to test whether {among} agree.")
    if p >= _ALARM_LEVEL:
        sign = "no" if p >= SARGAN_LEVEL else "a mild"
        return Reading(f"{name} finds {sign} sign of conflict among {among} ({p_text(p)}).")
    if posterior.layout.doubtful:
        text = f"{among.capitalize()} disagree ({name}, {p_text(p)}): the posterior has not singled out"
        return Reading(f"{text} which are invalid, and the estimate may drift.", True)
    return Reading(disagreement(data, p), True)


def read_borrowed(posterior: Posterior) -> list[Reading]:
    acting = instruments(posterior)
    borrowed = acting.index[(acting["role"] == "control") & (acting["probability"] > 0.5)]
    text = (
        f"Controls probably act as instruments ({listing(borrowed)}): the effects assume that they do not affect "
        f"{posterior.layout.names.outcome} directly. To forbid that, set controls_as_instruments=False."
    )
    return [Reading(text, True)] * bool(len(borrowed))


def p_text(p: float) -> str:
    return "p < 0.0001" if p < 1e-4 else f"p = {p:.2g}"


def outcome_shares(posterior: Posterior) -> pd.Series:
    """The share of draws in which each variable is in the outcome equation."""
    terms = posterior.layout.outcome_terms
    return pd.Series(posterior.mixing("included").mean[: len(terms)], terms)


def _deciding(model: FullModel) -> pd.Series:
    table = strength(model)
    return pd.Series(np.nan, model.data.names.endogenous) if table is None else deciding_f(table)


def _figure(f: float) -> str:
    return f"{f:,.1f}" if f < 1e6 else "over a million"


def _with_figures(f: pd.Series) -> str:
    return listing(f"{name} (F = {_figure(value)})" for name, value in f.items())
