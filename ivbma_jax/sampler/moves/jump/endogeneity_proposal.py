"""The jump's proposal for φ: a t distribution about a model's two-stage least squares estimate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from ivbma_jax.equations.covariance import Covariance, Endogeneity
from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.numerics.linalg import diagonal, inverse, inverse_cholesky, on_columns
from ivbma_jax.numerics.xla.products import dot
from ivbma_jax.prior.errors import log_t_constant
from ivbma_jax.sampler.moves.jump.products import Products
from ivbma_jax.sampler.moves.rules import Masks
from ivbma_jax.sampler.problem import Problem

PROPOSAL_DF = 3
_WIDENING = 1.2  # the proposal's scale, in standard errors
_FACTOR = 4.0  # in φ's prior variance, to stand in for its heavy tails


class EndogeneityProposal(NamedTuple):
    """The location and scale of the proposal under one model.

    Each outcome's φ is its `mean` + z @ its `root`, for standardised values z that vary between the outcomes as ν does.
    """

    mean: Endogeneity
    root: Float[Array, "outcomes endogenous endogenous"]

    @classmethod
    def of(cls, products: Products, included: Masks, parameters: Parameters, problem: Problem) -> "EndogeneityProposal":
        """Regress each y on X and on the first stages' residuals, whose coefficients estimate φ.

        This control function gives 2SLS. Weak priors keep it defined. Of `parameters`, only what a jump keeps is read.
        """
        covariance, slab, prior = parameters.covariance, problem.model.slab, problem.endogeneity_prior(parameters)
        m, r = covariance.endogeneity.shape
        effect_precisions = slab.ridge[:m, :r]
        effect_scores = jnp.zeros_like(effect_precisions)
        if slab.stated is not None:
            effect_scores = effect_precisions * slab.stated.mean[:m, :r]
        if slab.gram is not None:
            strength = problem.coefficient_prior(parameters).strength[:m]
            effect_precisions += jnp.outer(strength, diagonal(slab.gram)[:r] / 100)
        factors = jnp.full(len(prior.moves), _FACTOR, effect_precisions.dtype)
        phi_precision = prior.normal(factors, covariance.endogeneity, 0)[0]

        # Products of X with X or y are given the controls. Those with a residual are given the instruments too.
        tail = np.arange(2 * r + m)
        is_given_controls = np.outer(tail < r, (tail < r) | (tail >= 2 * r))

        def regress(
            given_controls: Array,
            given_all: Array,
            outcome: Array,
            has_effect: Array,
            precision: Array,
            score: Array,
            variance: Array,
        ) -> EndogeneityProposal:
            cross = jnp.where(is_given_controls, given_controls, given_all)[: 2 * r]
            used = jnp.append(has_effect, jnp.ones(r, bool))
            gram = cross[:, : 2 * r] + block_diag(jnp.diag(precision * variance), phi_precision)
            root = inverse_cholesky(jnp.where(jnp.outer(used, used), gram, jnp.eye(2 * r, dtype=cross.dtype)))
            linear = dot(cross[:, 2 * r :], outcome) + jnp.pad(score * variance, (0, r))
            mean = dot(root, jnp.where(used, linear, 0), root[:, r:])
            # The regression's standard errors take ν for the error, where they should take ε = η φ + ν.
            squares = dot(mean, given_all[r : 2 * r, r : 2 * r], mean) / variance
            inflation = jnp.sqrt(1 + squares / problem.statistics.columns.count.clip(1))
            return cls(mean, root[r:, r:] * (_WIDENING * inflation))

        given_controls, given_all = products.residual_tails(included, problem)
        outcomes, variances = jnp.eye(m, dtype=effect_precisions.dtype), (_outcome_root(covariance) ** 2).sum(1)
        of_effects = (included[:m, :r], effect_precisions, effect_scores)
        return jax.vmap(regress)(given_controls, given_all, outcomes, *of_effects, variances)

    def at(self, standardised: Endogeneity, covariance: Covariance) -> Endogeneity:
        """Map standardised values, of about unit variance, to φ."""
        return self.mean + jax.vmap(dot)(dot(_outcome_root(covariance), standardised), self.root)

    def standardise(self, covariance: Covariance) -> Endogeneity:
        """Invert `at`, for the φ that this covariance has."""
        gaps = covariance.endogeneity - self.mean
        return _solve_transposed(_outcome_root(covariance).T, jax.vmap(_solve_transposed)(self.root, gaps))

    def of_covariances(self, exogenous: Bool[Array, " endogenous"], covariance: Covariance) -> "EndogeneityProposal":
        """Turn one outcome's proposal for φ into that for ψ = Σ₂₂ φ, given that some of its entries are zero."""
        to_phi = covariance.first_stage_precision
        weighted = dot(to_phi, inverse(dot(self.root[0].T, self.root[0])))
        root = inverse_cholesky(on_columns(dot(weighted, to_phi), ~exogenous))
        mean = dot(jnp.where(exogenous, 0, dot(weighted, self.mean[0])), root.T, root)
        return EndogeneityProposal(mean[None], root[None])

    @property
    def log_volume(self) -> Float[Array, ""]:
        """The log Jacobian of `at`, but for the part that all models share."""
        return jnp.log(jax.vmap(diagonal)(self.root)).sum()

    def log_jacobian(self, covariance: Covariance) -> Float[Array, ""]:
        """Return the whole log Jacobian of `at`."""
        return self.log_volume + self.mean.shape[1] * jnp.log(diagonal(_outcome_root(covariance))).sum()


def propose_endogeneity(
    normal: Float[Array, " size"],
    is_fresh: Bool[Array, ""],
    here: EndogeneityProposal,
    there: EndogeneityProposal,
    current: Parameters,
    problem: Problem,
) -> tuple[Endogeneity, Float[Array, ""]]:
    """Propose a φ for the new model: a fresh t variate, or one at the current φ's standardised value.

    A φ that is at the prior's point mass stays there, and a variable that is exogenous stays so.

    Returns:
        That φ, and the log ratio of the reverse proposal's density to this one's. If the standardised value is kept,
        the two t densities cancel, and what is left is the Jacobian.
    """
    prior, covariance = problem.model.error_prior, current.covariance
    if (exogenous := current.exogenous) is not None:  # then the same is done for ψ
        here, there = (each.of_covariances(exogenous, covariance) for each in (here, there))
        covariance = covariance.with_endogeneity(dot(covariance.endogeneity, inverse(covariance.first_stage_precision)))
    is_free = ~prior.exogenous(current)[None]
    old = jnp.where(is_free, here.standardise(covariance), 0)
    new = jnp.where(is_fresh & is_free, _student(normal, old.shape), old)
    power = (PROPOSAL_DF + prior.free_directions(current)) / 2
    log_ratio = power * jnp.log((PROPOSAL_DF + (new**2).sum()) / (PROPOSAL_DF + (old**2).sum()))
    log_ratio += jnp.where(is_free.any(), there.log_volume - here.log_volume, 0)
    proposed = jnp.where(is_free, there.at(new, covariance), 0)
    return proposed if exogenous is None else dot(proposed, covariance.first_stage_precision), log_ratio


def switch_exogeneity(
    normal: Float[Array, " size"],
    here: EndogeneityProposal,
    there: EndogeneityProposal,
    current: Parameters,
    problem: Problem,
) -> tuple[Endogeneity, Float[Array, ""]]:
    """Propose a reversible jump from φ = 0 to a fresh φ, or back.

    Returns:
        The new φ, and the parts of the log acceptance ratio that cancel in other jumps: the free φ's proposal density,
        the prior odds of exogeneity, and the constant in φ's prior density.
    """
    prior, covariance = problem.model.error_prior, current.covariance
    assert prior.exogeneity_log_odds is not None
    is_zero, size = prior.holds_at_zero(covariance), covariance.endogeneity.size
    standardised = jnp.where(is_zero, _student(normal, covariance.endogeneity.shape), here.standardise(covariance))
    log_proposal = log_t_constant(jnp.asarray(PROPOSAL_DF, normal.dtype), size)
    log_proposal -= (PROPOSAL_DF + size) / 2 * jnp.log1p((standardised**2).sum() / PROPOSAL_DF)
    log_proposal -= jnp.where(is_zero, there.log_jacobian(covariance), here.log_jacobian(covariance))
    log_ratio = problem.endogeneity_prior(current).log_normaliser() - prior.exogeneity_log_odds - log_proposal
    return jnp.where(is_zero, there.at(standardised, covariance), 0), jnp.where(is_zero, log_ratio, -log_ratio)


def _student(normal: Float[Array, " size"], shape: tuple[int, ...]) -> Array:
    """Make a multivariate t variate from standard normal ones."""
    return normal[PROPOSAL_DF:].reshape(shape) * jax.lax.rsqrt((normal[:PROPOSAL_DF] ** 2).mean())


def _outcome_root(covariance: Covariance) -> Float[Array, "outcomes outcomes"]:
    """Return a triangular root of ξ, in the units of `Products`."""
    precision = covariance.outcome_precision
    return jnp.ones_like(precision) if len(precision) == 1 else inverse_cholesky(precision / precision[0, 0]).T


def _solve_transposed(root: Float[Array, "size size"], values: Float[Array, "size ..."]) -> Float[Array, "size ..."]:
    """Solve rootᵀ z = values for z."""
    return dot(root, inverse(dot(root.T, root)), values)
