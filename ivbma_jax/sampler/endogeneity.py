"""The outcome equation drawn together with the endogeneity φ.

Given the first stages, y = X β + W γ + η φ + ν is one regression in which the errors η are further
columns. Drawing β and φ at once removes their strong dependence from the chain.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.linalg import positions
from ..model.model import Model
from ..model.parameters import Covariance, Parameters
from .equations import outcome_rules, select, slab_precision, with_outcome
from .exclusions import JumpNoise, jump
from .moves import MoveNoise, Probabilities, flip_together
from .noise import Uniform, logistic
from .table import Regression


class OutcomeNoise(NamedTuple):
    moves: MoveNoise
    jump: JumpNoise | None
    exogeneity: Any

    @classmethod
    def request(cls, model: Model) -> "OutcomeNoise":
        size = len(model.layout.outcome_terms) + model.layout.endogenous
        return cls(MoveNoise.request(size, moves=model.space.has_moves), JumpNoise.request(model), Uniform())


def update_outcome_and_endogeneity(
    noise: OutcomeNoise, parameters: Parameters, model: Model
) -> tuple[Parameters, Probabilities]:
    """Draw L, then ρ and φ, given ξ and the first stages."""
    r, size = model.layout.endogenous, len(model.layout.outcome_terms)
    columns, prior, covariance = model.columns, model.error_prior, parameters.covariance
    errors = columns.errors(parameters.coef)[1:]
    targets = jnp.vstack([columns.responses[:, 0], errors])  # [y, η], whose products complete the Gram matrix
    cross, inner, weight = (targets @ columns.design)[:, :size], targets @ errors.T, 1 / covariance.variance
    precision = weight * jnp.block([[columns.gram[:size, :size], cross[1:].T], [cross[1:], inner[1:]]])
    linear = weight * jnp.append(cross[0], inner[0])
    ridge, slab = slab_precision(0, slice(size), parameters, model)

    def regression(factor: Float[Array, ""]) -> Regression:
        endogeneity_ridge = prior.scale[1:] / (prior.endogeneity_variance * factor * covariance.variance)
        return Regression(
            precision,
            linear,
            jnp.append(ridge, endogeneity_ridge),
            None if slab is None else jnp.pad(slab, (0, r)),
        )

    exogenous = False if prior.exogeneity_log_odds is None else covariance.exogenous
    included = jnp.append(parameters.included[0, :size], ~jnp.full(r, exogenous))
    rules, factor = outcome_rules(parameters.included, model, r), parameters.endogeneity_factor
    if noise.jump is not None:
        included, factor = jump(noise.jump, regression, included, rules, parameters, model)
    table, probabilities = select(noise.moves, regression(factor), included, rules, model)
    if prior.exogeneity_log_odds is not None:
        log_ratio = jnp.where(exogenous, -prior.exogeneity_log_odds, prior.exogeneity_log_odds)
        table, _ = flip_together(logistic(noise.exogeneity), table, positions(size + r) >= size, log_ratio)

    drawn = table.draw()
    covariance = Covariance(covariance.first_stage_precision, drawn[size:], covariance.variance)
    parameters = with_outcome(parameters, drawn[:size], table.included[:size])
    return parameters.replace(covariance=covariance, endogeneity_factor=factor), probabilities[:size]
