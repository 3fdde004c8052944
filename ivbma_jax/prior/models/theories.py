"""The weight on "at least one member is in" that gives each theory its stated prior probability.

Theories depend on one another if they share a variable, and all do under a prior on the model's size. So the
weights are fitted in turn until each holds. Every sum over models is a convolution over their sizes, in logarithms.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ivbma_jax.equations.layout import Layout
from ivbma_jax.errors import InputError, nearest
from ivbma_jax.numerics.arrays import namespace
from ivbma_jax.prior.models.space import Choices
from ivbma_jax.prior.prior import Prior

_ROUNDS = 25
_MOST_OVERLAPPING = 8  # beyond this many theories that share variables, the rest are weighed as if they shared none
_NEVER = -1e30  # a log probability of zero that keeps gradients finite

BySize = Float[Any, "*patterns sizes"]


def theory_weights(prior: Prior, layout: Layout, choices: Choices, together: np.ndarray) -> Choices:
    """The choices, with their theories."""
    members = {name: layout.mask(variables, f"The theory {name!r}") for name, variables in prior.theories}
    if not prior.theory_inclusion:
        return choices
    for name in prior.theory_inclusion.keys() - members:
        raise InputError(f"theory_inclusion names {name!r}, which is no theory. {nearest(name, members)}")
    xp = namespace(prior)
    theories = np.array([members[name] @ together for name in prior.theory_inclusion]) & choices.free[:, None]
    stated = xp.stack(list(prior.theory_inclusion.values()))
    weights = [
        _fit(
            xp.log(stated / (1 - stated)),
            theories[equation][:, counted],
            choices.log_odds[equation][counted],
            None if choices.size_weight is None else xp.maximum(choices.size_weight[equation], _NEVER),
        )
        for equation, counted in enumerate(np.asarray(choices.counted))
    ]
    return dataclasses.replace(choices, theories=theories, theory_weight=xp.stack(weights))


def _fit(
    stated: Float[Any, " theories"],
    members: Bool[np.ndarray, "theories terms"],
    log_odds: Float[Any, " terms"],
    size_weight: Float[Any, " sizes"] | None,
) -> Float[Any, " theories"]:
    xp, sizes = namespace((stated, log_odds)), 1 if size_weight is None else members.shape[1] + 1
    families = _overlapping(members)
    counts = [_count(members[family], log_odds, members[family].any(0), sizes) for family in families]
    outside = xp.zeros(1)
    if size_weight is not None:
        rest = _count(members[:0], log_odds, ~members.any(0), sizes)[0]
        outside = _context(size_weight[:sizes], rest)

    weights = [xp.zeros(())] * len(members)
    for _ in range(_ROUNDS if size_weight is not None or any(len(family) > 1 for family in families) else 1):
        for family, count in zip(families, counts, strict=True):
            others = [
                _log_sum(own + _bonus(weights, kin)[:, None], 0)
                for kin, own in zip(families, counts, strict=True)
                if kin != family
            ]
            mass = _log_sum(count + functools.reduce(_context, others, outside)[None], 1)
            for theory, is_in in zip(family, _patterns(len(family)).T, strict=True):
                weighed = mass + _bonus(weights, family)
                weights[theory] = (
                    weights[theory] + stated[theory] - _log_sum(weighed[is_in], 0) + _log_sum(weighed[~is_in], 0)
                )
    return xp.clip(xp.stack(weights), -700, 700)  # a cap can make a stated probability unreachable


def _overlapping(members: Bool[np.ndarray, "theories terms"]) -> list[list[int]]:
    """The theories that have a free term, in sets that share none with each other."""
    linked = members @ members.T
    for _ in range(len(members).bit_length()):
        linked = linked @ linked
    sets = dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in linked if row.any())
    return [list(own[at : at + _MOST_OVERLAPPING]) for own in sets for at in range(0, len(own), _MOST_OVERLAPPING)]


def _patterns(theories: int) -> Bool[np.ndarray, "patterns theories"]:
    return (np.arange(2**theories)[:, None] >> np.arange(theories)) % 2 == 1


def _bonus(weights: list[Any], family: list[int]) -> Float[Any, " patterns"]:
    return sum(weights[theory] * is_in for theory, is_in in zip(family, _patterns(len(family)).T, strict=True))


def _count(members: Bool[np.ndarray, "theories terms"], log_odds: Any, chosen: np.ndarray, sizes: int) -> BySize:
    """The weight of the subsets of the chosen terms, by which theories they bring in and by their size."""
    xp, patterns = namespace(log_odds), np.arange(2 ** len(members))
    count = xp.asarray(np.where((patterns[:, None] == 0) & (np.arange(sizes) == 0), 0, _NEVER))
    for term in np.flatnonzero(chosen):
        leads_to = (patterns | 2 ** np.arange(len(members)) @ members[:, term])[None] == patterns[:, None]
        grown = _log_sum(xp.where(leads_to[..., None], count[None], _NEVER), 1) + log_odds[term]
        if sizes > 1:
            grown = xp.pad(grown[:, :-1], ((0, 0), (1, 0)), constant_values=_NEVER)
        count = xp.logaddexp(count, grown)
    return count


def _context(weight: BySize, count: BySize) -> BySize:
    """The weight of each size, once more terms with these weights by size are summed over."""
    xp, total = namespace((weight, count)), np.add.outer(*[np.arange(len(weight))] * 2)
    return _log_sum(xp.where(total < len(weight), weight[total % len(weight)] + count[None], _NEVER), 1)


def _log_sum(values: Any, axis: int) -> Any:
    xp, top = namespace(values), values.max(axis, keepdims=True)
    return top.squeeze(axis) + xp.log(xp.exp(values - top).sum(axis))
