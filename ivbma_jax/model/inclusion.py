"""The weights of the prior over models: on each term, and on the number of terms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..errors import InputError
from .layout import Layout
from .linalg import is_known, namespace
from .prior import Prior

# NumPy arrays, which `Model` converts along with its other leaves.
Masks = Bool[Any, "equations columns"]


def stated_probabilities(prior: Prior, layout: Layout) -> list[tuple[int, Bool[np.ndarray, " columns"], Any]]:
    """Each (equation, columns, probability) of `variable_inclusion`.

    One number for an instrument speaks of its relevance, not of its validity, unless it removes it altogether.
    """
    stated, instruments = [], layout.mask(layout.names.instruments)
    for name, value in (prior.variable_inclusion or {}).items():
        columns = layout.mask([name], "variable_inclusion")
        everywhere = isinstance(value, Mapping) or (is_known(value) and float(value) == 0)
        for equation, probability in enumerate(layout.by_equation(value, None, "variable_inclusion")):
            if probability is not None:
                stated.append(
                    (equation, columns & (everywhere or equation >= layout.outcomes or ~instruments), probability)
                )
    return stated


def probabilities(
    prior: Prior, layout: Layout, counted: Masks, together: np.ndarray
) -> Float[np.ndarray, "equations columns"]:
    """Each column's inclusion probability before any rule or size prior acts on it."""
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


def size_weights(
    prior: Prior, counted: Masks, probability: np.ndarray, caps: np.ndarray
) -> Float[Any, "equations sizes"] | None:
    """What a beta-binomial prior and a cap add to independent inclusions."""
    if prior.size_prior == "binomial" and prior.max_size is None:
        return None
    xp = namespace(prior)
    size = np.arange(counted.shape[1] + 2)
    weight = xp.zeros((len(counted), len(size)))
    if prior.size_prior == "beta-binomial":  # Beta(1, b) with the same mean, as in Ley and Steel (2009)
        candidates = counted.sum(1, keepdims=True)
        mean = (probability * counted).sum(1, keepdims=True) / np.maximum(candidates, 1)
        b = 1 / xp.where(candidates > 0, mean, 0.5) - 1
        steps = xp.log(np.maximum(size, 1) / (b + np.maximum(candidates - size, 0))) + xp.log(b)
        weight = xp.cumsum(steps, axis=1)
    return xp.where(size <= caps[:, None], weight, -np.inf)
