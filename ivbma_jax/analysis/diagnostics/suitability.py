"""Whether a response that is fitted as Gaussian plainly is not."""

import numpy as np
from jaxtyping import Int, Real

from ...run.posterior import Posterior
from ..cautions import gaussian_responses, would_be_separated
from ..classical.sandwich import is_sandwich
from ..observed import is_binary
from ..reading import Reading

_LEAST_HEAP, _LEAST_LEVELS, _TIMES_NEXT = 0.05, 10, 3
# A count leans to the right, and its smallest values are common. Years of schooling and test scores do neither.
_LEAST_SKEW, _LEAST_SMALL, _LEAST_ONES = 0.4, 0.1, 0.01
_MOST_STEPS = 7
_LEAST_SPAN = 0.5  # numbers that cover less of the way from 0 to 1 are either no fractions, or nearly linear ones


def read_families(posterior: Posterior) -> list[Reading]:
    texts = []
    for name, values in gaussian_responses(posterior):
        if not is_binary(values):
            texts += _suggestion(name, values)
        elif would_be_separated(posterior, name, values):
            texts.append(
                f"{name} is binary, and is rightly fitted as a linear probability: a probit would be separated."
            )
        else:
            text = f"{name} is binary, and is fitted as a linear probability. families={{{name!r}: 'probit'}} would"
            texts.append(f"{text} keep its probabilities between 0 and 1.")
    if is_sandwich(posterior.data) and any("families=" in text for text in texts):
        texts.append("A family cannot be combined with robust or clustered errors, which do not need one to be valid.")
    return list(map(Reading, texts))


def _suggestion(name: str, values: Real[np.ndarray, " rows"]) -> list[str]:
    def use(family: str) -> str:
        return f"families={{{name!r}: {family}}}"

    levels, counts = np.unique(values, return_counts=True)
    is_fraction = len(levels) >= _LEAST_LEVELS and 0 <= levels[0] <= levels[-1] - _LEAST_SPAN and levels[-1] <= 1
    if _is_count(values):
        text = f"{name} looks like a count ({(values == 0).mean():.0%} zeros, up to {levels[-1]:g})"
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


def _is_count(values: Real[np.ndarray, " rows"]) -> bool:
    if values.min() != 0 or (values != np.floor(values)).any():
        return False
    skew = (((values - values.mean()) / values.std()) ** 3).mean()
    ones, small = (values == 1).mean(), (values <= 2).mean()
    return bool(skew >= _LEAST_SKEW and ones >= _LEAST_ONES and (small >= _LEAST_SMALL or skew >= 3 * _LEAST_SKEW))


def _heaps(levels: Real[np.ndarray, " levels"], counts: Int[np.ndarray, " levels"]) -> dict[str, float]:
    """The ends of the range that hold far more rows than any value between them."""
    if len(levels) < _LEAST_LEVELS:
        return {}
    least = max(_LEAST_HEAP * counts.sum(), _LEAST_LEVELS, _TIMES_NEXT * counts[1:-1].max())
    return {side: float(levels[end]) for side, end in (("lower", 0), ("upper", -1)) if counts[end] >= least}
