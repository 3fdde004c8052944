"""Whether the instruments that the posterior relies on are strong, and whether they agree."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ivbma_jax.analysis.classical.estimators import overidentification
from ivbma_jax.analysis.classical.full import FullModel, full_model
from ivbma_jax.analysis.classical.sandwich import nested_ways, uses_sandwich
from ivbma_jax.analysis.classical.strength import deciding_f, strength
from ivbma_jax.analysis.draws.outcomes import single_equation
from ivbma_jax.analysis.memo import memoise
from ivbma_jax.analysis.reading import Reading, listing, p_text
from ivbma_jax.analysis.summaries.direct_effects import plausibly_exogenous
from ivbma_jax.analysis.summaries.pleiotropy import stands_out
from ivbma_jax.analysis.summaries.summary import instruments
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.run.posterior import Posterior, by_outcome
from ivbma_jax.run.prior_draws.prior_draws import prior_draws

WEAK_F = 10
SARGAN_LEVEL = 0.05
_LEAST_DF = 5  # with fewer, the favoured instruments are judged beside the probable controls only
_ALARM_LEVEL = 0.01  # every fit is tested when it is printed, and one sound fit in twenty would fail at 0.05
LEARNT_DIRECT_EFFECTS = (
    "The fit allows for direct effects, but assumes that their sizes are unrelated to the instruments' strength. "
    "Many small ones that share a sign are hard to tell from the effect itself."
)


class Strength(NamedTuple):
    """The instruments' strength, by endogenous variable. An F is NaN where it does not exist.

    Attributes:
        f: the F of the named instruments, less those that are probably invalid.
        favoured_f: the F of those that probably act as instruments; NaN unless `f` is low or missing.
        weak: whether `f` is low, and `favoured_f` is no higher than picking the best of many could make it.
    """

    f: pd.Series
    favoured_f: pd.Series
    weak: pd.Series

    @classmethod
    def of(cls, f: pd.Series) -> "Strength":
        """Judge by this F alone, with no favoured instruments."""
        return cls(f, favoured_f=f * np.nan, weak=f < WEAK_F)


@memoise
def probably_invalid(posterior: Posterior) -> pd.Series:
    """Return the named instruments that are probably in the outcome equation, with that probability.

    A learnt prior can give most instruments a slight direct effect. Then only those that stand out count.
    """
    share = outcome_inclusion(posterior)
    return share[share.index.isin(posterior.layout.names.instruments) & (share > 0.5) & stands_out(posterior)]


@memoise
def valid_instrument_model(posterior: Posterior) -> FullModel:
    """Return the full model, with the probably invalid instruments as controls if enough others remain."""
    names = posterior.layout.names
    invalid = list(probably_invalid(posterior).index)
    valid = [name for name in names.instruments if name not in invalid]
    if not invalid or len(valid) < len(names.endogenous):
        return full_model(posterior.data)
    return FullModel.of(posterior.data, valid, [*names.controls, *invalid])


@memoise
def instrument_strength(posterior: Posterior) -> Strength:
    """Measure the strength of the instruments in a fit to rows.

    Idle instruments dilute the F of strong ones. So where it is low, the instruments that the posterior favours are
    judged too. With several outcomes, which differ only in the instruments that they take as valid, the worst counts.
    """
    names = posterior.layout.names
    if posterior.layout.outcomes > 1:
        strengths = [instrument_strength(single_equation(posterior, name)) for name in names.outcomes]
        return max(strengths, key=lambda found: (found.weak.sum(), -found.f.min()))
    model = valid_instrument_model(posterior)
    f = _deciding_f(model)
    is_low_or_missing = ~(f >= WEAK_F)
    favoured = _probably_acting(posterior, "instrument")
    if not is_low_or_missing.any() or favoured.empty or nested_ways(model):
        return Strength.of(f)

    controls = [*names.controls, *probably_invalid(posterior).index]
    if posterior.data.reduction.count - len(controls) - len(favoured) < _LEAST_DF:
        inclusion = outcome_inclusion(posterior)
        controls = [name for name in controls if inclusion[name] > 0.5]
    elif len(favoured) + len(controls) >= len(names.instruments) + len(names.controls):  # all of them are favoured
        return Strength.of(f)
    favoured_f = _deciding_f(FullModel.of(posterior.data, favoured, controls)).where(is_low_or_missing)
    # The best of many looks stronger than it is, and overruling a low F takes more than filling a gap does.
    selection_allowance = 2 * np.log(len(names.instruments) / len(favoured))
    threshold = np.where(f.notna(), 2 * WEAK_F, WEAK_F) + selection_allowance
    has_an_f = f.notna() | favoured_f.notna()
    return Strength(f, favoured_f, weak=is_low_or_missing & has_an_f & ~(favoured_f >= threshold))


def f_name(data: Dataset) -> str:
    """Name the statistic in `instrument_strength`."""
    if len(data.names.endogenous) > 1:
        return "conditional F"
    return "effective F" if uses_sandwich(data) else "first-stage F"


def read_strength(posterior: Posterior) -> list[Reading]:
    """Say whether the instruments pass the rule of thumb for strength."""
    model = valid_instrument_model(posterior)
    if nested_ways(model):  # which `before_sampling` explains
        return [Reading("There is no first-stage F, since the instruments are nested in the clusters.")]
    f, favoured_f, weak = instrument_strength(posterior)
    subject = "The named instruments" if model is full_model(posterior.data) else "The probably valid instruments"
    readings = []
    if weak.any():
        text = f"{subject} are weak for {_with_f(f.fillna(favoured_f)[weak])}: the rule of thumb asks for {WEAK_F}"
        if f[weak].isna().any():
            text += ", and for more of the best of many"
        if len(f) > 1:
            text += ". The effects are not jointly identified with any precision"
        text += ". The estimate leans on the prior, and its interval may be too narrow"
        if not posterior.model.likelihood.is_latent[0]:
            text += ": see the Anderson-Rubin set in fit.diagnostics()"
        readings.append(Reading(f"{text}.", worrying=True))
    diluted = ~weak & ~(f >= WEAK_F) & favoured_f.notna()
    if diluted.any():
        text = "The full model hides it, but the instruments that the posterior favours are strong for"
        readings.append(Reading(f"{text} {_with_f(favoured_f[diluted])}."))
    unknown = f.isna() & favoured_f.isna()
    if unknown.any():
        text = (
            f"There is no first-stage F for {listing(f.index[unknown])}: the full model has too few rows, clusters "
            "or instruments. Nothing shows that the instruments are strong."
        )
        readings.append(Reading(text, worrying=True))
    if readings:
        return readings
    name = f_name(posterior.data)
    least = f"every {name} is at least" if len(f) > 1 else f"the {name} is"
    return [Reading(f"{subject} pass the rule of thumb: {least} {_f_text(f.min())}.")]


@memoise
def full_model_p(data: Dataset) -> float:
    """Return the p-value of the test of over-identifying restrictions, with every named instrument."""
    return overidentification(full_model(data))


def name_of_test(data: Dataset) -> str:
    """Name the test of over-identifying restrictions that these data get."""
    return "Hansen's J test" if uses_sandwich(data) else "Sargan's test"


def disagreement(data: Dataset, p: float) -> str:
    """Word the warning that the instruments fail that test."""
    return (
        f"The instruments disagree ({name_of_test(data)}, {p_text(p)}): some are invalid, or the effect is not "
        "the same for all. The estimate may drift far from 2SLS, as LIML does. To let the data choose among them, "
        "fit with ivb.Prior(doubtful_instruments=True)."
    )


def read_agreement(posterior: Posterior) -> list[Reading]:
    """Name the instruments that are probably invalid, and say whether the others agree."""
    return [*_read_invalid(posterior), *_read_unanswerable(posterior), _read_test(posterior)]


def _read_unanswerable(posterior: Posterior) -> list[Reading]:
    """Warn of doubts that the data cannot weigh, and say what can."""
    if not (names := unanswerable_doubts(posterior)):
        return []
    text = (
        f"The doubt about {listing(names)} has no effect: with no instrument to spare, the data cannot tell a direct "
        f"effect from the effect itself. To carry the doubt into the effect, state how large a direct effect could "
        f"be, with ivb.Prior(coefficients={{{names[0]!r}: (mean, sd)}}). See also fit.plot_direct_effect()."
    )
    return [Reading(text, worrying=True)]


def _read_invalid(posterior: Posterior) -> list[Reading]:
    """Name the doubtful instruments that the posterior takes as invalid, if there are any."""
    data = posterior.data
    invalid = probably_invalid(posterior)
    if invalid.empty:
        return []
    named = listing(f"{name} ({share:.2f})" for name, share in invalid.items())
    text = f"More likely invalid than not, and then used as a control: {named}."
    if not posterior.model.likelihood.is_latent[0] and (p := full_model_p(data)) < _ALARM_LEVEL:
        conflict = f"The instruments disagree ({name_of_test(data)}, {p_text(p)})"
        if posterior.model.slab.direct_effects is not None:
            return [Reading(f"{conflict}. {LEARNT_DIRECT_EFFECTS}", worrying=True), Reading(text)]
        text = f"{conflict}, and the fit allows for it. {text}"
    return [Reading(text)]


def _read_test(posterior: Posterior) -> Reading:
    """Say whether the instruments that are probably valid agree."""
    data = posterior.data
    model = valid_instrument_model(posterior)
    all_are_valid = model is full_model(data)
    among = "the instruments" if all_are_valid else "the remaining instruments"
    if model.restrictions < 1 and model.residual_df >= 1:
        assumed = "the prior on direct effects" if plausibly_exogenous(posterior) else "validity"
        return Reading(f"With none of {among} to spare, {assumed} is assumed and cannot be tested.")
    if posterior.model.likelihood.is_latent[0]:
        return Reading(f"Whether {among} agree is not tested for an outcome with a latent scale.")
    p = full_model_p(data) if all_are_valid else overidentification(model)
    if np.isnan(p):
        return Reading(f"There are too few rows or clusters to test whether {among} agree.")
    if p >= _ALARM_LEVEL:
        sign = "no" if p >= SARGAN_LEVEL else "a mild"
        return Reading(f"{name_of_test(data)} finds {sign} sign of conflict among {among} ({p_text(p)}).")
    if plausible := plausibly_exogenous(posterior):
        text = (
            f"{among.capitalize()} disagree ({name_of_test(data)}, {p_text(p)}). The fit allows for that only as far "
            f"as the stated prior on the direct effect of {listing(plausible)} does."
        )
        return Reading(text, worrying=True)
    if posterior.model.slab.direct_effects is not None:
        text = f"{among.capitalize()} disagree ({name_of_test(data)}, {p_text(p)})."
        return Reading(f"{text} {LEARNT_DIRECT_EFFECTS}" if all_are_valid else text, worrying=True)
    if posterior.layout.doubtful:
        text = (
            f"{among.capitalize()} disagree ({name_of_test(data)}, {p_text(p)}): the posterior has not singled out "
            "which are invalid, and the estimate may drift."
        )
        return Reading(text, worrying=True)
    return Reading(disagreement(data, p), worrying=True)


def read_controls_as_instruments(posterior: Posterior) -> list[Reading]:
    """Warn if some controls probably act as instruments."""
    controls = _probably_acting(posterior, "control")
    if controls.empty:
        return []
    text = (
        f"Controls probably act as instruments ({listing(controls)}): the effects assume that they do not affect "
        f"{posterior.layout.names.outcome} directly. To forbid that, set controls_as_instruments=False."
    )
    return [Reading(text, worrying=True)]


def outcome_inclusion(posterior: Posterior) -> pd.Series:
    """Return the share of draws in which each variable is a regressor of the outcome, and so is no instrument."""
    terms = posterior.layout.outcome_terms
    share = pd.Series(posterior.mixing("included").mean[: len(terms)], terms)
    return share.mask(share.index.isin(plausibly_exogenous(posterior)), 0)


def unanswerable_doubts(posterior: Posterior) -> list[str]:
    """Name the doubtful instruments that identification needs in every model, so that none can be found invalid."""
    layout = posterior.layout
    doubtful = np.asarray(posterior.model.space.doubtful)
    if not doubtful.any() or len(layout.names.instruments) > layout.endogenous:
        return []
    is_possible = by_outcome(prior_draws(posterior), "included").any((0, 1, 2))
    return np.array(layout.columns)[doubtful & ~is_possible].tolist()


def _probably_acting(posterior: Posterior, role: str) -> pd.Index:
    """Name the variables in this role of the formula, "instrument" or "control", that probably act as instruments."""
    acting = instruments(posterior)
    return acting.index[(acting["role"] == role) & (acting["probability"] > 0.5)]


def _deciding_f(model: FullModel) -> pd.Series:
    """Return the F that says whether each effect is well identified, or NaN if there is none."""
    table = strength(model)
    return pd.Series(np.nan, model.data.names.endogenous) if table is None else deciding_f(table)


def _f_text(f: float) -> str:
    """Write an F for a sentence."""
    return f"{f:,.1f}" if f < 1e6 else "over a million"


def _with_f(f: pd.Series) -> str:
    """List some endogenous variables, each with its F."""
    return listing(f"{name} (F = {_f_text(value)})" for name, value in f.items())
