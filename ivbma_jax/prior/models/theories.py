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
    """Add to the choices the theories of `theory_inclusion`, each with the weight that gives its probability."""
    members = {name: layout.mask(variables, f"The theory {name!r}") for name, variables in prior.theories}
    if not prior.theory_inclusion:
        return choices
    for name in prior.theory_inclusion.keys() - members:
        raise InputError(f"theory_inclusion names {name!r}, which is no theory. {nearest(name, members)}")
    xp = namespace(prior)
    theories = np.array([members[name] @ together for name in prior.theory_inclusion]) & choices.free[:, None]
    stated = xp.stack(list(prior.theory_inclusion.values()))
    weights = [
        _fit_weights(
            xp.log(stated / (1 - stated)),
            theories[equation][:, counted],
            choices.log_odds[equation][counted],
            None if choices.size_weight is None else xp.maximum(choices.size_weight[equation], _NEVER),
        )
        for equation, counted in enumerate(np.asarray(choices.counted))
    ]
    return dataclasses.replace(choices, theories=theories, theory_weight=xp.stack(weights))


def _fit_weights(
    stated: Float[Any, " theories"],
    members: Bool[np.ndarray, "theories terms"],
    log_odds: Float[Any, " terms"],
    size_weight: Float[Any, " sizes"] | None,
) -> Float[Any, " theories"]:
    """Find the weights that give one equation's theories their `stated` log odds, by iterative proportional fitting."""
    xp = namespace((stated, log_odds))
    sizes = 1 if size_weight is None else members.shape[1] + 1
    clusters = _overlapping(members)
    subsets = [_subset_weights(members[cluster], log_odds, members[cluster].any(0), sizes) for cluster in clusters]
    outside = xp.zeros(1)  # the weight of each size, once the terms that are in no theory are summed out
    if size_weight is not None:
        rest = _subset_weights(members[:0], log_odds, ~members.any(0), sizes)[0]
        outside = _sum_out(size_weight[:sizes], rest)

    are_dependent = size_weight is not None or any(len(cluster) > 1 for cluster in clusters)
    weights = [xp.zeros(())] * len(members)
    for _ in range(_ROUNDS if are_dependent else 1):
        for cluster, of_cluster in zip(clusters, subsets, strict=True):
            others = [
                _log_sum_exp(of_other + _pattern_weights(weights, other)[:, None], 0)
                for other, of_other in zip(clusters, subsets, strict=True)
                if other != cluster
            ]
            by_pattern = _log_sum_exp(of_cluster + functools.reduce(_sum_out, others, outside)[None], 1)
            for theory, is_in in zip(cluster, _patterns(len(cluster)).T, strict=True):
                weighted = by_pattern + _pattern_weights(weights, cluster)
                with_theory, without = _log_sum_exp(weighted[is_in], 0), _log_sum_exp(weighted[~is_in], 0)
                weights[theory] = weights[theory] + stated[theory] - with_theory + without
    return xp.clip(xp.stack(weights), -700, 700)  # a cap can make a stated probability unreachable


def _overlapping(members: Bool[np.ndarray, "theories terms"]) -> list[list[int]]:
    """Part the theories that have a free term into clusters, which share no term with each other."""
    linked = members @ members.T
    for _ in range(len(members).bit_length()):
        linked = linked @ linked
    sets = dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in linked if row.any())
    return [
        list(theories[start : start + _MOST_OVERLAPPING])
        for theories in sets
        for start in range(0, len(theories), _MOST_OVERLAPPING)
    ]


def _patterns(theories: int) -> Bool[np.ndarray, "patterns theories"]:
    """List every pattern of which theories are in."""
    return (np.arange(2**theories)[:, None] >> np.arange(theories)) % 2 == 1


def _pattern_weights(weights: list[Any], cluster: list[int]) -> Float[Any, " patterns"]:
    """Add up, for each pattern of a cluster, the weights of the theories that are in."""
    return sum(weights[theory] * is_in for theory, is_in in zip(cluster, _patterns(len(cluster)).T, strict=True))


def _subset_weights(
    members: Bool[np.ndarray, "theories terms"], log_odds: Any, chosen: np.ndarray, sizes: int
) -> BySize:
    """Sum the weights of the subsets of the chosen terms, by which theories they bring in and by their size."""
    xp, patterns = namespace(log_odds), np.arange(2 ** len(members))
    weights = xp.asarray(np.where((patterns[:, None] == 0) & (np.arange(sizes) == 0), 0, _NEVER))
    for term in np.flatnonzero(chosen):
        pattern_of_term = 2 ** np.arange(len(members)) @ members[:, term]
        leads_to = (patterns | pattern_of_term)[None] == patterns[:, None]
        with_term = _log_sum_exp(xp.where(leads_to[..., None], weights[None], _NEVER), 1) + log_odds[term]
        if sizes > 1:
            with_term = xp.pad(with_term[:, :-1], ((0, 0), (1, 0)), constant_values=_NEVER)
        weights = xp.logaddexp(weights, with_term)
    return weights


def _sum_out(weight: BySize, further: BySize) -> BySize:
    """Return the weight of each size, once further terms, which have the weights `further` by size, are summed out."""
    xp, total = namespace((weight, further)), np.add.outer(*[np.arange(len(weight))] * 2)
    return _log_sum_exp(xp.where(total < len(weight), weight[total % len(weight)] + further[None], _NEVER), 1)


def _log_sum_exp(values: Any, axis: int) -> Any:
    xp, top = namespace(values), values.max(axis, keepdims=True)
    return top.squeeze(axis) + xp.log(xp.exp(values - top).sum(axis))
