"""A change of the effects that keeps the rest of a state suited to the data."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ivbma_jax.errors import InputError
from ivbma_jax.model.model import Model
from ivbma_jax.model.state import State
from ivbma_jax.numerics.linalg import diagonal, on_columns, solve
from ivbma_jax.numerics.xla.products import exact_products
from ivbma_jax.prior.exogeneity import with_exact_zeros


@jax.jit
@exact_products
def shift_effects(state: State, model: Model, change: Float[ArrayLike, "*outcomes endogenous"]) -> State:
    """Add to the effects, and let the controls' coefficients and the errors' covariance make up for it.

    Given all else, the data fix an effect far more tightly than the instruments do, so a move that changes it alone
    must be tiny. Along this line only the instruments' evidence changes. The map has Jacobian 1, and two shifts add
    up, so it can be the proposal of a Metropolis move. With normal errors, `log_density` is quadratic in `change`.

    Args:
        state: from `init` or `step`.
        model: the data and the prior.
        change: what to add to each endogenous variable's coefficient, in the data's units. With several outcomes it
            has a row for each. An effect that is excluded stays at zero.

    Returns:
        The shifted state, with the same models and first stages.

    Raises:
        InputError: if `change` has the wrong shape, for mixture errors, and for an outcome whose latent scale is free.

    Example:
        ```python
        proposed = ivb.shift_effects(state, model, jnp.array([0.1]))
        log_ratio = ivb.log_density(proposed, model) - ivb.log_density(state, model)
        ```
    """
    layout, cov = model.layout, state.error_cov
    m, r = layout.outcomes, layout.endogenous
    if state.mixture is not None or model.likelihood.has_free_scale[:m].any():
        raise InputError(
            "shift_effects changes the outcome's error variance, so it is not supported with errors='mixture', which "
            "has no single one, nor with a probit, ordered or multinomial outcome, which fixes it at 1."
        )
    if jnp.size(change) != m * r:
        raise InputError(f"change needs a number for each of the {m * r} effects, and has shape {jnp.shape(change)}.")
    coef, included = jnp.atleast_2d(state.outcome_coef, state.outcome_included)
    change = jnp.where(included[:, :r], jnp.reshape(change, (m, r)), 0).astype(coef.dtype)

    # X is its first stage's fit plus η. The errors take up η's part, unless φ is at the prior's point mass.
    is_exogenous = (model.error_prior.exogeneity_log_odds is not None) & (cov[:m, m:] == 0).all()
    of_errors = jnp.where(is_exogenous, 0, change)
    if (exogenous := model.error_prior.exogenous_in(cov)) is not None:  # or only what keeps the zeros in Σ
        of_errors = solve(cov[1:, 1:], jnp.where(exogenous, 0, cov[1:, 1:] @ change[0]))[None]
    shear = jnp.eye(m + r, dtype=cov.dtype) - jnp.pad(of_errors, ((0, r), (m, 0)))
    rest = jnp.hstack([change - of_errors, of_errors @ state.first_stage_coef])

    size = coef.shape[1]
    controls = jnp.pad(included[:, r:], ((0, 0), (r, rest.shape[1] - size)))
    of_controls = jax.vmap(_regress, (0, 0, None))(rest, controls, model)[:, :size]
    coef = coef + jnp.pad(change, ((0, 0), (0, size - r))) - of_controls
    cov = shear @ cov @ shear.T
    if exogenous is not None:
        cov = with_exact_zeros(cov, exogenous)
    return dataclasses.replace(state, outcome_coef=coef.reshape(state.outcome_coef.shape), error_cov=(cov + cov.T) / 2)


def _regress(combination: Float[Array, " columns"], used: Bool[Array, " columns"], model: Model) -> Array:
    """Regress a combination of the design's columns on the `used` ones. Both are in the data's units."""
    units, gram, is_intercept = model.units, model.columns.gram, model.layout.is_intercept
    standardised = (combination + is_intercept * (combination @ units.centre)) * units.spread
    ridge = float(np.finfo(gram.dtype).eps) ** 0.5 * (diagonal(gram) + 1)  # for collinear columns
    slopes = solve(on_columns(gram + jnp.diag(ridge), used), jnp.where(used, gram @ standardised, 0)) / units.spread
    return slopes - is_intercept * (slopes @ units.centre)
