"""The two classical improper priors, Drèze's and Jeffreys's.

With r endogenous variables and k instruments, whose first-stage coefficients are Π and whose cross-products net of the
controls are G, their densities in the coefficients and the entries of Σ are

    Drèze:     |Σ|^(-(k + r + 2) / 2)
    Jeffreys:  |Σ|^(-(k + r + 2) / 2)  σ₁₁^((k - r) / 2)  |Πᵀ G Π|^(1/2)

Both are flat in the controls' coefficients, so absorbing a factor and entering its dummies give the same posterior.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ivbma_jax.equations.layout import Layout
from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.equations.units import Units
from ivbma_jax.errors import InputError
from ivbma_jax.numerics.arrays import is_known, namespace
from ivbma_jax.numerics.linalg import log_determinant, partial_out
from ivbma_jax.prior.prior import Prior
from ivbma_jax.prior.slab import Slab

TITLES = {"jeffreys": "Jeffreys's prior", "dreze": "Drèze's prior"}


def check_diffuse(prior: Prior, layout: Layout, units: Units, average: bool, kernel: str, is_gaussian: bool) -> None:
    """Raise an `InputError` unless an improper prior gives a proper posterior here, and nothing else is stated.

    `is_gaussian` says that the likelihood is that of independent rows with normal errors.
    """
    title, r, k = TITLES[str(prior.diffuse)], layout.endogenous, len(layout.names.instruments)
    if average:
        raise InputError(
            f"{title} is improper, so it has no normalising constant, and Bayes factors between models do not exist. "
            "Fit it with average=False."
        )
    for field in dataclasses.fields(prior):
        value = getattr(prior, field.name)
        if field.name != "diffuse" and is_known(value) and value != getattr(Prior(), field.name):
            raise InputError(f"{title} is the whole prior, so {field.name} cannot be stated beside it. Drop one.")
    if not is_gaussian:
        raise InputError(
            f"{title} is derived for independent rows with normal errors, and under another likelihood its posterior "
            "need not be proper. It is not supported with families, errors, cluster, robust or summary statistics."
        )
    if kernel == "mc3":
        raise InputError(f"{title} gives tails in which kernel='mc3' would wander for ever. Use kernel='scan'.")
    if not r:
        raise InputError(f"{title} is for instrumented variables, and there are none. Use brackets, or another prior.")
    if layout.outcomes > 1:
        raise InputError(f"{title} is defined for one outcome equation. Fit each outcome on its own.")
    if prior.diffuse == "dreze" and k <= r:
        raise InputError(
            f"{title} gives an improper posterior without an instrument to spare ({r} endogenous, {k} instruments). "
            "Use prior='jeffreys', or add instruments."
        )
    if not is_known((units.count, units.dependent)):
        return
    if units.count <= len(layout.first_stage_terms) + r + 1:
        raise InputError(
            f"{title} gives an improper posterior with {units.count:g} rows for {len(layout.columns)} columns. Drop "
            "columns, or use the default prior."
        )
    for column in np.flatnonzero(np.any(units.dependent, 0)).tolist():
        raise InputError(
            f"{title} gives an improper posterior, since other columns determine {layout.columns[column]!r}. Drop it."
        )


def flat_slab(layout: Layout, units: Units) -> Slab:
    """Return the slab under which every coefficient's prior is flat."""
    xp, shape = namespace(units), (len(layout.equations), len(layout.columns))
    return Slab(ridge=xp.zeros(shape), gram=None, covered=xp.zeros(shape[1], bool), g=xp.ones(shape[0]), learns_g=False)


def log_diffuse_prior(name: str, parameters: Parameters, gram: Float[Array, "columns columns"]) -> Float[Array, ""]:
    """Return the log density that the module gives, up to a constant. `gram` holds the design's cross-products."""
    covariance, included = parameters.covariance, parameters.included
    r, controls = len(included) - 1, included[0] & included[1]
    k = (included[1] & ~controls).sum().astype(gram.dtype)
    log_precision = log_determinant(covariance.first_stage_precision) + log_determinant(covariance.outcome_precision)
    total = (k + r + 2) / 2 * log_precision
    if name == "dreze":
        return total
    explained = parameters.coef[1:] @ partial_out(gram, controls) @ parameters.coef[1:].T
    return total + (k - r) / 2 * jnp.log(covariance.matrix()[0, 0]) + log_determinant(explained) / 2
