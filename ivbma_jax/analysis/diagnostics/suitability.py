"""Whether a response that is fitted as Gaussian plainly is not."""

import numpy as np
from jaxtyping import Int, Real

from ivbma_jax.analysis.classical.sandwich import uses_sandwich
from ivbma_jax.analysis.diagnostics.cautions import gaussian_responses, would_be_separated
from ivbma_jax.analysis.draws.observed import is_binary
from ivbma_jax.analysis.reading import Reading
from ivbma_jax.run.posterior import Posterior

_LEAST_HEAP, _LEAST_LEVELS, _TIMES_ANY, _TIMES_NEAR, _NEAR = 0.05, 10, 3, 10, 5
# A count leans to the right, and its smallest values are common. Years of schooling and test scores do neither.
_SKEW_AND_SMALL = ((1.0, 0.03), (0.4, 0.2), (0.1, 0.33))  # either may make up for the other
_LEAST_SECOND = 0.01  # of the rows, next to the smallest value; fewer make that a heap
_MOST_STEPS = 7
_LEAST_SPAN = 0.5  # numbers that cover less of the way from 0 to 1 are either no fractions, or nearly linear ones


def read_families(posterior: Posterior) -> list[Reading]:
    texts = []
    for name, values in gaussian_responses(posterior):
        if not is_binary(values):
            texts += _suggestion(name, values)
        elif name in posterior.layout.names.endogenous:
            texts.append(
                f"{name} is binary, and is rightly fitted as a linear probability: the effect then rests on the "
                "instruments alone, where a nonlinear first stage would take part of it from its functional form."
            )
        elif would_be_separated(posterior, name, values):
            texts.append(
                f"{name} is binary, and is rightly fitted as a linear probability: a probit would be separated."
            )
        else:
            text = f"{name} is binary, and is fitted as a linear probability. families={{{name!r}: 'probit'}} would"
            texts.append(f"{text} keep its probabilities between 0 and 1.")
    if uses_sandwich(posterior.data) and any("families=" in text for text in texts):
        texts.append("A family cannot be combined with robust or clustered errors, which do not need one to be valid.")
    return list(map(Reading, texts))


def _suggestion(name: str, values: Real[np.ndarray, " rows"]) -> list[str]:
    def use(family: str) -> str:
        return f"families={{{name!r}: {family}}}"

    levels, counts = np.unique(values, return_counts=True)
    is_fraction = len(levels) >= _LEAST_LEVELS and 0 <= levels[0] <= levels[-1] - _LEAST_SPAN and levels[-1] <= 1
    if _is_count(values, len(levels)):
        text = f"{name} looks like a count (from {levels[0]:g} to {levels[-1]:g}, and skewed)"
        return [f"{text}, and is fitted as Gaussian. If it counts events, use {use(repr('count'))}."]
    if heaps := _heaps(levels, counts):
        shares = " and ".join(f"{(values == bound).mean():.0%} at {bound:g}" for bound in heaps.values())
        bounds = ", ".join(f"{side}={bound!r}" for side, bound in heaps.items())
        text = f"{name} is heaped at a bound ({shares}), and is fitted as Gaussian. If it is censored there, use"
        return [f"{text} {use(f'ivb.Censored({bounds})')}" + "; if it is a share, 'fraction'" * int(is_fraction) + "."]
    if is_fraction:
        return [
            f"{name} lies between 0 and 1, and is fitted as Gaussian. If it is a share, use {use(repr('fraction'))}."
        ]
    if 3 <= len(levels) <= min(_MOST_STEPS, len(values) / _LEAST_LEVELS) and (np.diff(levels) == 1).all():
        text = f"{name} takes only {len(levels)} values, and is fitted as Gaussian. If they are categories, use"
        return [f"{text} {use(repr('ordered'))}, or 'multinomial' if they have no order."]
    return []


def _is_count(values: Real[np.ndarray, " rows"], levels: int) -> bool:
    starts = (0, 1, 2) if levels > _MOST_STEPS else (0,)
    if values.min() not in starts or levels < 3 or (values != np.floor(values)).any():
        return False
    above, skew = values - values.min(), (((values - values.mean()) / values.std()) ** 3).mean()
    leans = any(skew >= least and (above <= 2).mean() >= share for least, share in _SKEW_AND_SMALL)
    return leans and bool((above == 1).mean() >= _LEAST_SECOND)


def _heaps(levels: Real[np.ndarray, " levels"], counts: Int[np.ndarray, " levels"]) -> dict[str, float]:
    """The ends of the range that hold far more rows than any inner value, or than the nearest few."""
    if len(levels) < _LEAST_LEVELS:
        return {}
    heaps = {}
    for side, bound, inwards in (("lower", levels[0], counts), ("upper", levels[-1], counts[::-1])):
        usual = min(_TIMES_ANY * inwards[1:-1].max(), _TIMES_NEAR * inwards[1 : 1 + _NEAR].max())
        if inwards[0] >= max(_LEAST_HEAP * counts.sum(), _LEAST_LEVELS, usual):
            heaps[side] = float(bound)
    return heaps
