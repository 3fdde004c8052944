"""The weights of the prior over models: on each term, and on the number of terms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ivbma_jax.equations.layout import Layout
from ivbma_jax.errors import InputError
from ivbma_jax.numerics.arrays import is_known, namespace
from ivbma_jax.prior.models.space import Choices
from ivbma_jax.prior.prior import Prior

# NumPy arrays, which `Model` converts along with its other leaves.
Masks = Bool[Any, "equations columns"]

# Fewer say little of how direct effects are distributed, and learning from them widens the intervals for no gain.
_LEAST_SPARE_DOUBTFUL = 10


def stated_probabilities(prior: Prior, layout: Layout) -> list[tuple[int, Bool[np.ndarray, " columns"], Any]]:
    """List each (equation, columns, probability) that `variable_inclusion` states.

    One number for an instrument speaks of its relevance, not of its validity, unless it removes it altogether.
    """
    instruments = layout.mask(layout.names.instruments)
    stated = []
    for name, value in (prior.variable_inclusion or {}).items():
        columns = layout.mask([name], "variable_inclusion")
        covers_validity = isinstance(value, Mapping) or (is_known(value) and float(value) == 0)
        in_outcomes = columns if covers_validity else columns & ~instruments
        for equation, probability in enumerate(layout.by_equation(value, None, "variable_inclusion")):
            if probability is not None:
                stated.append((equation, in_outcomes if equation < layout.outcomes else columns, probability))
    return stated


def probabilities(
    prior: Prior, layout: Layout, counted: Masks, together: np.ndarray
) -> Float[np.ndarray, "equations columns"]:
    """Give each column its inclusion probability, before any rule or size prior acts on it.

    `together[j, k]` says that columns j and k belong to one term.
    """
    xp = namespace(prior)
    shares = layout.by_equation(prior.equation_inclusion, prior.inclusion, "equation_inclusion")
    for equation, size in enumerate(layout.by_equation(prior.expected_size, None, "expected_size")):
        candidates = int(counted[equation].sum())
        if size is None or candidates == 0:
            continue
        if is_known(size) and float(size) >= candidates:
            raise InputError(
                f"expected_size={size} is not below the {candidates} candidates of "
                f"{layout.equations[equation]!r}. Lower it, or give a mapping by equation."
            )
        shares[equation] = size / candidates
    rows = [share * np.ones(len(together)) for share in shares]
    for equation, columns, probability in stated_probabilities(prior, layout):
        rows[equation] = xp.where(columns @ together & counted[equation], probability, rows[equation])
    return xp.stack(rows)


def learnt_direct_effects(prior: Prior, layout: Layout, choices: Choices) -> Bool[np.ndarray, " columns"]:
    """Mark the doubtful instruments whose direct effects' mean, scale and share are learnt.

    They are those that come and go one by one in every outcome's equation, at a probability that is not their own.
    """
    m, none = layout.outcomes, np.zeros(len(layout.columns), bool)
    fixes_scale = not prior.is_correlated or prior.g_prior is not None
    fixes_share = prior.size_prior != "binomial" or prior.max_size is not None or prior.expected_size is not None
    is_wanted = prior.learn_direct_effects and prior.learn_instruments
    if not is_wanted or fixes_scale or fixes_share or prior.theory_inclusion:
        return none
    single = np.asarray(choices.free)[:m] & layout.mask(layout.names.instruments)
    if choices.groups is not None:
        single &= ~np.asarray(choices.groups)[:m].any(1)
    if choices.parents is not None:
        single &= ~np.asarray(choices.parents)[:m].any(1) & ~np.asarray(choices.parents)[:m].any(2)
    for equation, columns, _ in stated_probabilities(prior, layout):
        single &= ~(columns & (equation < m))
    return single.all(0) if single.all(0).sum() - layout.endogenous >= _LEAST_SPARE_DOUBTFUL else none


def size_prior(
    prior: Prior, layout: Layout, choices: Choices, probability: np.ndarray, caps: np.ndarray
) -> tuple[Masks | None, Float[Any, "equations sizes"] | None]:
    """Return what a prior on size adds to independent inclusions: the terms that it counts, and each size's log weight.

    Unless the user has stated one, the share of instruments that matter is learnt: their number in each first stage
    is beta-binomial. So is the number of direct effects in each outcome's equation, if their prior is learnt.
    """
    counted = choices.counted
    xp, size = namespace(prior), np.arange(counted.shape[1] + 2)
    if prior.size_prior == "beta-binomial":
        return counted, xp.where(size <= caps[:, None], _beta_binomial(counted, probability, size), -np.inf)
    if prior.max_size is not None:
        return counted, xp.where(size <= caps[:, None], 0.0, -np.inf)
    if not prior.learn_instruments or prior.expected_size is not None or prior.theory_inclusion:
        return None, None
    instruments = counted & layout.mask(layout.names.instruments)
    instruments[: layout.outcomes] = learnt_direct_effects(prior, layout, choices)
    for equation, columns, _ in stated_probabilities(prior, layout):
        instruments[equation] &= ~columns
    if not instruments.any():
        return None, None
    return instruments, _beta_binomial(instruments, probability, size)


def _beta_binomial(terms: Masks, probability: np.ndarray, size: np.ndarray) -> Float[Any, "equations sizes"]:
    """Weigh each size as if the terms' probability were Beta(1, b) with the stated mean (Ley and Steel, 2009)."""
    xp, candidates = namespace(probability), terms.sum(1, keepdims=True)
    mean = (probability * terms).sum(1, keepdims=True) / np.maximum(candidates, 1)
    b = 1 / xp.where(candidates > 0, mean, 0.5) - 1
    steps = xp.log(np.maximum(size, 1) / (b + np.maximum(candidates - size, 0))) + xp.log(b)
    return xp.cumsum(steps, axis=1)
