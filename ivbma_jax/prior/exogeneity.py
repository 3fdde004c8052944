"""The prior under which each endogenous variable may be exogenous on its own.

x_j is exogenous if ψ_j = 0, where ψ = Σ₂₂ φ holds the covariances of the first stages' errors with the outcome's. That
is not φ_j = 0, unless the first stages' errors are uncorrelated. Given which variables are exogenous, Σ₂₂ and ξ keep
their priors, and φ has its usual prior conditioned on those zeros.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ivbma_jax.equations.layout import Layout
from ivbma_jax.errors import InputError
from ivbma_jax.numerics.arrays import is_known, namespace
from ivbma_jax.numerics.linalg import log_determinant, on_columns
from ivbma_jax.numerics.xla.products import dot
from ivbma_jax.prior.prior import Prior


def exogeneity_probabilities(prior: Prior, layout: Layout) -> list[Any]:
    """Give each endogenous variable the probability that `exogeneity` states for it: "each", or by name.

    Raises:
        InputError: if a name is not that of an endogenous variable.
    """
    r = layout.endogenous
    if not isinstance(prior.exogeneity, Mapping):
        return [0.5] * r
    probabilities: list[Any] = [0.0] * r
    for name, probability in prior.exogeneity.items():
        for column in np.flatnonzero(layout.mask([name], "exogeneity")).tolist():
            if column >= r:
                raise InputError(
                    f"exogeneity names {name!r}, which the formula already takes as exogenous. To doubt that, put it "
                    "in the brackets, before the ~."
                )
            probabilities[column] = probability
    return probabilities


def exogeneity_log_odds(
    prior: Prior, layout: Layout, choices: Sequence[tuple[int, ...]]
) -> tuple[Float[Array, ""] | None, Float[Array, " endogenous"] | None]:
    """Resolve `exogeneity` to the log odds that all is exogenous, or else to those of each variable.

    What does not apply is None. With one endogenous variable the two are the same prior, and it counts as the first.
    `choices` lists each multinomial's equations.

    Raises:
        InputError: if several variables are weighed one by one, beside several outcomes or a multinomial.
    """
    xp, probability = namespace(prior), prior.exogeneity
    if not layout.endogenous:  # so that one prior serves a formula with its brackets and without
        return None, None
    if prior.has_exogeneity_by_variable:
        probability = xp.stack([1.0 * each for each in exogeneity_probabilities(prior, layout)])
    if is_known(probability) and not np.any(probability):
        return None, None
    with np.errstate(divide="ignore"):
        log_odds = xp.log(probability / (1 - probability))
    if log_odds.size == 1:
        return log_odds.reshape(()), None
    if choices:
        raise InputError(
            "exogeneity by variable is not supported with a multinomial, whose errors are differences from a base "
            "category, so that the answer would depend on the base. Use exogeneity=True, for all variables at once."
        )
    if layout.outcomes > 1:
        raise InputError(
            "exogeneity by variable is not supported with several outcomes, since a variable can be exogenous for one "
            "and not for another. Fit each outcome on its own, or use exogeneity=True, for all variables at once."
        )
    return None, log_odds


def log_volume(
    precision: Float[Array, "endogenous endogenous"],
    exogenous: Bool[Array, " endogenous"],
    scale: Float[Array, "endogenous endogenous"],
) -> Float[Array, ""]:
    """Return half the log determinant of Σ₂₂⁻¹ S₂₂ Σ₂₂⁻¹ on the endogenous variables, from Σ₂₂⁻¹ and S₂₂.

    It is the part of the normalising constant of ψ's prior that depends on Σ₂₂.
    """
    return log_determinant(on_columns(dot(precision, scale, precision), ~exogenous)) / 2


def with_exact_zeros(
    matrix: Float[Array, "equations equations"], exogenous: Bool[Array, " endogenous"]
) -> Float[Array, "equations equations"]:
    """Remove what rounding leaves in Σ of the exogenous variables' covariances with the outcome's error."""
    is_zero = jnp.pad(exogenous[None], ((0, len(exogenous)), (1, 0)))
    return jnp.where(is_zero | is_zero.T, 0, matrix)
