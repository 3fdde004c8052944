"""An outcome with a family, whose normal estimates take the place of its rows.

The kernel works where the estimates do, with ξ and Σ₂₂ fixed. Each draw is then put on the exact sampler's scale:
ξ and the family's parameters are drawn from their normal distribution given the coefficients, and Σ₂₂ on its own.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.reduction import arrange
from ivbma_jax.equations.covariance import Covariance
from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.equations.units import Units
from ivbma_jax.likelihood.approximation.outcome import Outcome, can_be_approximated
from ivbma_jax.likelihood.approximation.two_steps import two_steps
from ivbma_jax.likelihood.clustering.reduced_form import option_of
from ivbma_jax.likelihood.families.base.family import Family
from ivbma_jax.likelihood.families.base.sampling import FamilyParameters
from ivbma_jax.likelihood.families.count import Count
from ivbma_jax.likelihood.layers.estimates import Estimates, first_stage_scale, standardised_estimates
from ivbma_jax.likelihood.layers.layer import Context, Work
from ivbma_jax.numerics.linalg import inverse
from ivbma_jax.numerics.variates import Normal, draw
from ivbma_jax.numerics.xla.products import dot


class Approximated(Estimates):
    """The layer of an outcome's family under `cluster=`, `robust=True` or `approximate=True`.

    Its state during a step is standard normal noise for those draws. It stores the family's parameters.

    Attributes:
        ancillary: the estimates of log √ξ, and of the logarithms of the increments of the family's parameters.
        slopes: the regression of their errors on the standardised (ν, η).
        root: a square root of the covariance that is left.
        stage_root: a square root of the standardised estimate of Σ₂₂, which is as precise as one from `stage_rows`.
        effects: as in `TwoSteps`. Only prediction reads them, so a padded model has none.
        has_free_scale: whether the outcome's error variance is reported as 1.
        parameter: the name under which the family's parameters are recorded, if it has any.
    """

    ancillary: Float[Array, " ancillary"]
    slopes: Float[Array, "ancillary equations coordinates"]
    root: Float[Array, "ancillary ancillary"]
    stage_root: Float[Array, "endogenous endogenous"]
    stage_rows: Float[Array, ""]
    effects: Float[Array, "levels 1+columns"] | None
    has_free_scale: bool = eqx.field(static=True)
    parameter: str | None = eqx.field(static=True)
    state_name: ClassVar[str] = "family_parameters"

    @classmethod
    def of(cls, data: Dataset, units: Units, outcome: Outcome, centred: bool) -> Self:
        """Estimate both steps, from data whose weights have a mean of 1."""
        found = two_steps(data, outcome, first_stage_scale(units))
        basis = found.reduced_form.basis
        matrix = basis @ arrange(data.reduction, data.names, data.intercept, centred)[0]
        ones = basis[:, 0] * np.sqrt(data.reduction.weight)
        matrix[:, -1] = found.fitted - ones * units.response_centre[0]
        arrays: dict[str, Any] = {
            "ancillary": found.ancillary,
            "slopes": found.slopes * np.asarray(units.response_spread)[:, None],
            "root": found.root,
            "stage_root": np.linalg.cholesky(found.reduced_form.covariance[1:, 1:]) / units.response_spread[1:, None],
            "stage_rows": np.asarray(found.stage_rows),
            "effects": found.effects if data.absorbed else None,
        }
        estimates, family = standardised_estimates(found.reduced_form, matrix, units), outcome.family
        return cls(*estimates, **arrays, has_free_scale=family.has_free_scale, parameter=family.parameter)

    def padded(self, extra: int) -> Self:
        slopes: Any = np.pad(self.slopes, ((0, 0), (0, 0), (0, extra)))
        return dataclasses.replace(super().padded(extra), slopes=slopes, effects=None)

    def start(self, work: Work, context: Context) -> Work:
        noise = jnp.zeros_like(self.ancillary), jnp.zeros_like(self.stage_root)
        return self.with_covariance(work)._replace(layer_state=noise)

    def apply(self, work: Work, stored: Any, context: Context) -> Work:
        parameters = work.parameters
        if self.has_free_scale:
            ratio = parameters.covariance.outcome_precision / self.covariance.outcome_precision
            parameters = _with_outcome_scaled(parameters, jnp.sqrt(ratio[0, 0]))
        return self.start(work._replace(parameters=parameters), context)

    def update(self, key: PRNGKeyArray, work: Work, context: Context) -> Work:
        size, r = len(self.ancillary), len(self.stage_root)
        noise = draw(key, Normal(size + r * r), self.ancillary.dtype)
        return work._replace(layer_state=(noise[:size], noise[size:].reshape(r, r)))

    def store(self, work: Work, context: Context) -> tuple[Parameters, FamilyParameters]:
        parameters, statistics, spread = work.parameters, self.sufficient_statistics, context.units.response_spread[0]
        covariance, (noise, stage_noise) = parameters.covariance, work.layer_state
        errors = statistics.residuals(statistics.columns.errors(parameters.coef), covariance.endogeneity)
        drawn = jnp.exp(self.ancillary + (self.root * noise[None]).sum(1) - (self.slopes * errors[None]).sum((1, 2)))
        family_parameters = jnp.tri(len(drawn) - 1, dtype=drawn.dtype) @ drawn[1:] if self.parameter else None
        if len(stage_noise) and parameters.exogenous is None:  # another Σ₂₂ would move the zeros of Σ₂₂ φ
            root = self.stage_root + dot(self.stage_root, stage_noise + stage_noise.T) / jnp.sqrt(8 * self.stage_rows)
            covariance = dataclasses.replace(covariance, first_stage_precision=inverse(dot(root, root.T)))
        if not self.has_free_scale:
            covariance = dataclasses.replace(covariance, outcome_precision=(spread / drawn[:1, None]) ** 2)
            return parameters.replace(covariance=covariance), family_parameters
        factor = 1 / (spread * jnp.sqrt(covariance.matrix()[0, 0]))
        parameters = _with_outcome_scaled(parameters.replace(covariance=covariance), factor)
        return parameters, None if family_parameters is None else family_parameters * factor

    def record(self, stored: FamilyParameters) -> dict[str, Array]:
        return {self.parameter: stored} if self.parameter else {}


def _with_outcome_scaled(parameters: Parameters, factor: Float[Array, ""]) -> Parameters:
    """Multiply the latent outcome by a factor, and with it its coefficients, φ and √ξ."""
    old = parameters.covariance
    covariance = Covariance(old.first_stage_precision, old.endogeneity * factor, old.outcome_precision / factor**2)
    coef = jnp.vstack([parameters.coef[:1] * factor, parameters.coef[1:]])
    return parameters.replace(coef=coef, covariance=covariance)


def obstacle(data: Dataset, families: Sequence[Family], errors: str) -> str | None:
    """Say, with the reason and the remedy, what of a model the normal approximation does not cover, if anything."""
    option, names = option_of(data), data.names
    is_optional = option == "approximate"

    def refusal(what: str, reason: str, remedy: str) -> str:
        alternative = ", or leave approximate out" if is_optional else ""
        return f"{option} cannot be combined with {what}: {reason}. {remedy}{alternative}."

    if errors != "normal":
        reason = "they need each row's density, and it replaces the rows by normal estimates"
        return refusal("t or mixture errors", reason, "Leave out errors")
    for equation, (column, family) in enumerate(zip((*names.outcomes, *names.endogenous), families, strict=True)):
        if not family.is_latent:
            continue
        (name,) = names.responses([column])
        what = f"the {family.name} response {name!r}"
        if equation >= len(names.outcomes):
            remedy = f"Leave {name!r} out of families, since a linear first stage is valid whatever its values"
            return refusal(what, "it needs the first stages' residuals, and a latent variable has none", remedy)
        if not can_be_approximated(family):
            remedy = "Fit a probit for each category" if family.is_choice else f"Leave {name!r} out of families"
            return refusal(what, "it covers probit, ordered, censored, count and fractional outcomes", remedy)
        if len(names.outcomes) > 1:
            reason = "it does not estimate how a latent error correlates with another outcome's"
            return refusal(f"{what} among several outcomes", reason, "Fit each outcome on its own")
        if data.absorbed and not isinstance(family, Count):
            reason = "estimating an effect for each level would bias its coefficients"
            remedy = (
                f"Enter large groups as controls, as in C({data.absorbed[0]}); for small ones, control for the "
                f"regressors' means within them, or leave {name!r} out of families"
            )
            return refusal(f"absorb and {what}", reason, remedy)
    if is_optional and data.absorbed:
        return refusal(
            "absorb", "only a count's quasi-likelihood estimates an effect for each level", "Add robust=True"
        )
    if is_optional and data.weights is not None:
        return refusal("weights alone", "it can read them only as sampling weights", "Add robust=True if they are that")
    return None
