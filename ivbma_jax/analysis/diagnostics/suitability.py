"""Whether a response that is fitted as Gaussian plainly is not."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Real

from ivbma_jax.analysis.classical.sandwich import uses_sandwich
from ivbma_jax.analysis.draws.observed import is_binary, regressors, responses
from ivbma_jax.analysis.draws.outcomes import joint_posterior
from ivbma_jax.analysis.draws.selection import terms_of
from ivbma_jax.analysis.reading import Reading
from ivbma_jax.analysis.separation import Split, separating_column
from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.families.censored import Censored
from ivbma_jax.run.posterior import Posterior

_LEAST_LEVELS = 10  # distinct values, for a response to count as continuous
_LEAST_HEAP = 0.05  # a heap at a bound holds this share of the rows,
_TIMES_ANY = 3  # and either so many times the rows of any inner value,
_TIMES_NEAR = 10  # or so many times those of any of the `_NEAR` nearest values
_NEAR = 5
# A count leans to the right, and its smallest values are common. Years of schooling and test scores do neither.
_SKEW_AND_SMALL = ((1.0, 0.03), (0.4, 0.2), (0.1, 0.33))  # either may make up for the other
_LEAST_SECOND = 0.01  # of the rows, next to the smallest value; fewer make that a heap
_MOST_STEPS = 7  # consecutive whole numbers, for a response to look like categories
_LEAST_SPAN = 0.5  # numbers that cover less of the way from 0 to 1 are either no fractions, or nearly linear ones
_ROWS_TO_TRY = 20_000  # on which a suggested family is tried
_GAUSSIAN = ", and is fitted as Gaussian."


class _Suggestion(NamedTuple):
    """A family, what in the data suggests it, and how to ask for it."""

    family: str
    finding: str
    advice: str


def probit_hints(posterior: Posterior) -> Iterator[str]:
    """Suggest a probit for each binary outcome that is fitted as Gaussian, where one would be of use.

    None is suggested for a treatment, since the effect would then be taken partly from its functional form.
    """
    if uses_sandwich(posterior.data) or posterior.data.absorbed:  # where a linear probability is the usual choice
        return
    for name, values in _gaussian_responses(posterior).items():
        is_binary_outcome = name in posterior.layout.names.outcomes and is_binary(values)
        is_of_use = is_binary_outcome and not _would_be_separated(posterior, name, values)
        if is_of_use and _is_accepted(posterior, name, "probit"):
            yield f"{name!r} is binary but is fitted as Gaussian. Consider families={{{name!r}: 'probit'}}."


def read_families(posterior: Posterior) -> list[Reading]:
    """Comment on each response that is fitted as Gaussian, but looks as if another family could suit it."""
    texts = []
    for name, values in _gaussian_responses(posterior).items():
        if not is_binary(values):
            suggestion = _suggestion(name, values, may_be_choice=_takes_a_choice(posterior))
        elif name in posterior.layout.names.endogenous:
            texts.append(
                f"{name} is binary, and is rightly fitted as a linear probability: the effect then rests on the "
                "instruments alone, where a nonlinear first stage would take part of it from its functional form."
            )
            continue
        elif _would_be_separated(posterior, name, values):
            texts.append(
                f"{name} is binary, and is rightly fitted as a linear probability: a probit would be separated."
            )
            continue
        else:
            advice = f"families={{{name!r}: 'probit'}} would keep its probabilities between 0 and 1."
            suggestion = _Suggestion("probit", f"{name} is binary, and is fitted as a linear probability.", advice)
        if suggestion is None:
            continue
        if _is_accepted(posterior, name, suggestion.family):
            texts.append(f"{suggestion.finding} {suggestion.advice}")
        else:
            texts.append(f"{suggestion.finding} Its family would not suit this fit's other options, or its data.")
    return [Reading(text) for text in texts]


def _is_accepted(posterior: Posterior, name: str, family: str) -> bool:
    """Tell whether the same fit could be made with this family for one more response, by building its model."""
    joint = joint_posterior(posterior)
    data, settings = joint.data, joint.settings
    with warnings.catch_warnings(action="ignore"):
        try:
            if len(data.y) > _ROWS_TO_TRY:
                data = data.without(np.random.default_rng(0).permutation(len(data.y))[_ROWS_TO_TRY:])
            settings.replace(families={**(settings.families or {}), name: family}).model(data)
        except InputError:
            return False
    return True


def _takes_a_choice(posterior: Posterior) -> bool:
    """Tell whether the options that allow an ordered response allow a multinomial too."""
    return not (uses_sandwich(posterior.data) or posterior.settings.approximate)


def _gaussian_responses(posterior: Posterior) -> dict[str, Real[np.ndarray, " rows"]]:
    """Return the values of each response that has no family, by name. Without rows there are none."""
    if not len(posterior.data.y):
        return {}
    pairs = zip(responses(posterior.data).items(), posterior.model.likelihood.is_latent, strict=True)
    return {name: values for (name, values), is_latent in pairs if not is_latent}


def _would_be_separated(posterior: Posterior, equation: str, binary: Real[np.ndarray, " rows"]) -> bool:
    """Tell whether a single column would separate a binary response, if that were fitted as a probit."""
    terms = terms_of(posterior.layout, equation)
    columns = {name: values for name, values in regressors(posterior.data).items() if name in terms}
    return bool(separating_column(posterior.data, columns, [Split(binary == 0, binary == 1)]))


def _suggestion(name: str, values: Real[np.ndarray, " rows"], may_be_choice: bool) -> _Suggestion | None:
    """Suggest a family for a response that is not binary, if any seems to suit it."""

    def use(family: str) -> str:
        return f"use families={{{name!r}: {family}}}"

    levels, counts = np.unique(values, return_counts=True)
    is_fraction = len(levels) >= _LEAST_LEVELS and 0 <= levels[0] <= levels[-1] - _LEAST_SPAN and levels[-1] <= 1
    if _is_count(values, len(levels)):
        text = f"{name} looks like a count (from {levels[0]:g} to {levels[-1]:g}, and skewed)"
        return _Suggestion("count", f"{text}{_GAUSSIAN}", f"If it counts events, {use(repr('count'))}.")
    if heaps := _heaps(levels, counts):
        shares = " and ".join(f"{(values == bound).mean():.0%} at {bound:g}" for bound in heaps.values())
        bounds = ", ".join(f"{side}={bound!r}" for side, bound in heaps.items())
        alternative = "; if it is a share, 'fraction'" if is_fraction else ""
        advice = f"If it is censored there, {use(f'ivb.Censored({bounds})')}{alternative}."
        return _Suggestion(Censored(**heaps).text, f"{name} is heaped at a bound ({shares}){_GAUSSIAN}", advice)
    if is_fraction:
        advice = f"If it is a share, {use(repr('fraction'))}."
        return _Suggestion("fraction", f"{name} lies between 0 and 1{_GAUSSIAN}", advice)
    if 3 <= len(levels) <= min(_MOST_STEPS, len(values) / _LEAST_LEVELS) and (np.diff(levels) == 1).all():
        alternative = ", or 'multinomial' if they have no order" if may_be_choice else ""
        advice = f"If they are categories, {use(repr('ordered'))}{alternative}."
        return _Suggestion("ordered", f"{name} takes only {len(levels)} values{_GAUSSIAN}", advice)
    return None


def _is_count(values: Real[np.ndarray, " rows"], levels: int) -> bool:
    """Tell whether whole numbers with so many distinct values start near zero, and are skewed as counts are."""
    starts = (0, 1, 2) if levels > _MOST_STEPS else (0,)
    if values.min() not in starts or levels < 3 or (values != np.floor(values)).any():
        return False
    above_least = values - values.min()
    skewness = (((values - values.mean()) / values.std()) ** 3).mean()
    small_share = (above_least <= 2).mean()
    is_skewed = any(
        skewness >= least_skew and small_share >= least_share for least_skew, least_share in _SKEW_AND_SMALL
    )
    return is_skewed and bool((above_least == 1).mean() >= _LEAST_SECOND)


def _heaps(levels: Real[np.ndarray, " levels"], counts: Int[np.ndarray, " levels"]) -> dict[str, float]:
    """Find the ends of the range that hold far more rows than any inner value, or than the nearest few."""
    if len(levels) < _LEAST_LEVELS:
        return {}
    heaps = {}
    for side, bound, inwards in (("lower", levels[0], counts), ("upper", levels[-1], counts[::-1])):
        usual = min(_TIMES_ANY * inwards[1:-1].max(), _TIMES_NEAR * inwards[1 : 1 + _NEAR].max())
        if inwards[0] >= max(_LEAST_HEAP * counts.sum(), _LEAST_LEVELS, usual):
            heaps[side] = float(bound)
    return heaps
