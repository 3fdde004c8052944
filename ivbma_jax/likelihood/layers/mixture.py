"""Errors from a Dirichlet process mixture of normals (Conley, Hansen, McCulloch and Rossi, 2008).

The process is truncated to a fixed number of components and sampled by blocked Gibbs (Ishwaran and James,
2001). Given each row's component, the rows still reduce to cross-products. The kernel sees one φ, the occupied
components' average, and when it moves that they all follow.
"""

import functools
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ivbma_jax.equations.covariance import Covariance, Endogeneity
from ivbma_jax.equations.layout import Layout
from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.families.base.family import Family
from ivbma_jax.likelihood.layers.layer import Context, ErrorModel, Work
from ivbma_jax.likelihood.layers.mixture_members import Means, Members, draw_labels, pairs
from ivbma_jax.likelihood.layers.reporting import Components, Draws
from ivbma_jax.likelihood.sufficient_statistics import KnownPrecision
from ivbma_jax.numerics.arrays import is_known
from ivbma_jax.numerics.linalg import inverse_cholesky
from ivbma_jax.numerics.special import gammaln
from ivbma_jax.numerics.variates import GammaNoise, Normal, Uniform, categorical, draw, gamma_parts
from ivbma_jax.numerics.xla.indexing import positions, take
from ivbma_jax.prior.errors import CovarianceNoise, EndogeneityPrior, draw_covariance
from ivbma_jax.prior.prior import Prior

CONCENTRATION_GRID = np.geomspace(0.02, 5, 24)
_CONCENTRATION_LOG_PRIOR = np.log(CONCENTRATION_GRID) - 2 * CONCENTRATION_GRID  # Exponential(rate 2), on a log grid
MEAN_PRECISION = 0.05  # a component's mean is N(0, Σ / MEAN_PRECISION), for rows whose weights average 1
_MOST_LAST_WEIGHT = 0.01  # the last component takes all the weight that truncation cuts off


class Mixture(eqx.Module):
    """The components of `errors="mixture"`.

    Attributes:
        log_weights: each component's log probability.
        means: about the mean of the whole mixture, which is part of the intercepts.
        covs: each component's Σ.
        centre: that mean of the whole, measured from the centre of the components' prior.
        concentration: of the Dirichlet process.
        endogeneity_factors: the variance factor that gives each component's φ its t prior.
    """

    log_weights: Float[Array, " components"]
    means: Float[Array, "components equations"]
    covs: Float[Array, "components equations equations"]
    centre: Float[Array, " equations"]
    concentration: Float[Array, ""]
    endogeneity_factors: Float[Array, " components"]


class _Components(NamedTuple):
    """The layer's state, in standardised units. The t factors are in the `Parameters`, where the kernel draws them.

    Attributes:
        covariances: each component's, stacked.
        members: which rows each component holds, once `update` has drawn that.
        average: the φ that the kernel was handed.
    """

    log_weights: Float[Array, " components"]
    means: Means
    covariances: Covariance
    concentration: Float[Array, ""]
    members: Members | None = None
    average: Endogeneity | None = None


class MixtureErrors(ErrorModel):
    """The error model of `errors="mixture"`, with `size` components."""

    name: ClassVar[str] = "mixture"
    state_name: ClassVar[str] = "mixture"
    parameters: ClassVar = {"concentration": ()}
    # The components trade labels, so they would only set off ArviZ's diagnostics in the posterior group.
    statistics: ClassVar = {
        "mixture_weights": ("component",),
        "mixture_means": ("component", "equation"),
        "mixture_covs": ("component", "equation", "other_equation"),
    }
    size: int = eqx.field(static=True)

    @classmethod
    def sized(cls, components: int) -> Self:
        return cls(components)

    def check(self, prior: Prior, layout: Layout, families: tuple[Family, ...], absorbs: bool) -> None:
        def refuse(option: str, value: Any) -> None:
            if np.any(value):
                raise InputError(f"{option} is not supported with errors='mixture', which has no single Σ. Drop one.")

        refuse("g_prior", prior.g_prior is not None)
        if is_known(prior.exogeneity) or prior.has_exogeneity_by_variable:
            refuse("exogeneity", prior.allows_exogeneity)
        else:  # it may well be zero, as when a whole `Prior` passes through `jit`, so it is refused once it is known
            jax.debug.callback(functools.partial(refuse, "exogeneity"), prior.exogeneity)
        if not absorbs and (not layout.intercept or prior.select_intercept):
            raise InputError(
                "errors='mixture' needs an intercept that is always in, since its components have means. "
                "Keep the intercept, and set select_intercept=False."
            )
        for name, family in zip(layout.equations, families, strict=True):
            if family.has_free_scale or family.has_link:
                raise InputError(
                    f"errors='mixture' is not supported with the {family.name} response {name!r}, whose values do not "
                    "show the shape of its latent errors. Use errors='t' or 'normal'."
                )

    def start(self, work: Work, context: Context) -> Work:
        """Start from equal, wide components with halving weights. The first step's labels tell them apart."""
        parameters = work.parameters
        equations, dtype = len(parameters.coef), parameters.coef.dtype
        ones = jnp.ones(self.size, dtype)
        wide = parameters.covariance.matrix() + jnp.eye(equations, dtype=dtype)
        covariances = jax.vmap(lambda _: Covariance.from_matrix(wide, context.layout.outcomes))(ones)
        log_weights = jnp.log(ones / 2) * jnp.minimum(positions(self.size) + 1, self.size - 1).astype(dtype)
        components = _Components(log_weights, jnp.zeros((self.size, equations), dtype), covariances, ones[0])
        return Work(work.observations, parameters.replace(endogeneity_factor=ones), components)

    def apply(self, work: Work, stored: Mixture, context: Context) -> Work:
        mixture, spread = stored, context.units.response_spread
        covs = mixture.covs / jnp.outer(spread, spread)[None]
        covariances = jax.vmap(lambda cov: Covariance.from_matrix(cov, context.layout.outcomes))(covs)
        means = (mixture.means + mixture.centre[None]) / spread[None]
        parameters = _shift_intercepts(work.parameters, -mixture.centre / spread, context)
        components = _Components(mixture.log_weights, means, covariances, mixture.concentration)
        return Work(work.observations, parameters.replace(endogeneity_factor=mixture.endogeneity_factors), components)

    def update(self, key: PRNGKeyArray, work: Work, context: Context) -> Work:
        """Make one sweep of the blocked Gibbs sampler.

        Target: the posterior of the rows' labels and of the components, given the errors.
        Proposal: four exact draws in turn. Each row's label; the concentration and the components' weights; each
            component's mean and Σ; and, if there are intercepts, a shift from all the means to those.
        Acceptance: 1.
        """
        observations, parameters, components = work
        equations, rows = observations.responses.shape
        requests = (
            Uniform(rows),
            (Uniform(), GammaNoise.request(2, self.size - 1)),
            (CovarianceNoise.request(equations, self.size), Normal(self.size, equations)),
            Normal(equations),
        )
        label_noise, stick_noise, component_noise, shift_noise = draw(key, requests, parameters.coef.dtype)
        errors, weights = observations.errors(parameters.coef), observations.row_weights
        labels = draw_labels(
            label_noise, errors, weights, components.log_weights, components.means, components.covariances
        )
        members = Members.of(labels, errors, observations, self.size)
        concentration, log_weights = _draw_weights(stick_noise[0], stick_noise[1], members.counts)
        means, covariances = _draw_components(
            component_noise, members, observations.mean_weight, parameters.endogeneity_factor, context
        )
        precisions = jax.vmap(Covariance.precision)(covariances)
        if context.layout.intercept:
            shift = _draw_shift(shift_noise, parameters, means, precisions * observations.mean_weight, context)
            parameters, means = _shift_intercepts(parameters, shift, context), means - shift[None]

        shares = members.counts / observations.count
        average = jax.tree.map(lambda stacked: jnp.tensordot(shares, stacked, 1), covariances)
        return Work(
            observations.replace(means=members.by_row(means), precisions=members.by_row(precisions), gram=None),
            parameters.replace(covariance=average),
            _Components(log_weights, means, covariances, concentration, members, average.endogeneity),
        )

    def reduce(self, work: Work, context: Context) -> KnownPrecision:
        """Reduce the rows to cross-products, with each row weighted by its component's precision of (ν, η)."""
        observations, parameters, components = work
        equations, columns = parameters.coef.shape
        covariances = components.covariances
        occupied = components.members.counts > 0
        offsets = covariances.endogeneity - components.average[None]
        precisions = jax.vmap(Covariance.precision)(covariances.with_endogeneity(offsets))
        means = components.members.by_row(components.means @ parameters.covariance.loadings())
        vectors = jnp.vstack([observations.errors(parameters.coef), means])

        weights = components.members.by_row(precisions[:, *np.triu_indices(equations)]) * observations.row_weights[None]
        precision = observations.products(vectors, weights)[pairs(equations)]
        design_precision, size = precision[:, :, :columns, :columns], precision.shape[-1]
        return KnownPrecision(
            columns=observations.in_basis(parameters.coef, design_precision[0, 0], size),
            precision=precision,
            design_precision=design_precision,
            means=jnp.eye(equations, size, size - equations, dtype=precision.dtype),
            components=EndogeneityPrior(
                context.error_prior,
                jnp.where(occupied[:, None, None], offsets, covariances.endogeneity),
                covariances.outcome_precision,
                occupied,
            ),
        )

    def mean(self, work: Work) -> Float[Array, " equations"]:
        components = _moved_with_endogeneity(work.layer_state, work.parameters)
        return jnp.exp(components.log_weights) @ components.means

    def store(self, work: Work, context: Context) -> tuple[Parameters, Mixture]:
        """Report the errors with mean zero, and with the whole mixture's covariance as `error_cov`."""
        parameters, spread = work.parameters, context.units.response_spread
        components = _moved_with_endogeneity(work.layer_state, parameters)
        weights, covs = jnp.exp(components.log_weights), jax.vmap(Covariance.matrix)(components.covariances)
        centre = self.mean(work)
        means = components.means - centre[None]
        between = means[:, :, None] * means[:, None] * work.observations.mean_weight
        total = (weights[:, None, None] * (covs + between)).sum(0)
        mixture = Mixture(
            log_weights=components.log_weights,
            means=means * spread[None],
            covs=covs * jnp.outer(spread, spread)[None],
            centre=centre * spread,
            concentration=components.concentration,
            endogeneity_factors=parameters.endogeneity_factor,
        )
        parameters = parameters.replace(
            covariance=Covariance.from_matrix(total, context.layout.outcomes),
            endogeneity_factor=jnp.ones_like(weights[0]),
        )
        return _shift_intercepts(parameters, centre, context), mixture

    def log_prior(self, work: Work, context: Context) -> Float[Array, ""]:
        raise InputError(
            "log_density is not supported with errors='mixture': the state's error_cov and intercepts are functions "
            "of its components, so it has no density. Use errors='normal' or 't'."
        )

    def record(self, stored: Mixture) -> dict[str, Array]:
        return {
            "mixture_weights": jnp.exp(stored.log_weights),
            "mixture_means": stored.means,
            "mixture_covs": stored.covs,
            "concentration": stored.concentration,
        }

    def components(self, draws: Draws) -> Components:
        return Components(draws["mixture_weights"], draws["mixture_means"], draws["mixture_covs"])

    def doubts(self, draws: Draws) -> list[str]:
        if (weight := draws["mixture_weights"][..., -1].mean()) <= _MOST_LAST_WEIGHT:
            return []
        return [
            f"The mixture's truncation binds: the last of its {self.size} components has weight {weight:.2f}. "
            "Raise components."
        ]


def _moved_with_endogeneity(components: _Components, parameters: Parameters) -> _Components:
    """Move each occupied component's φ as far as the kernel moved their average, keeping the mean of its ν."""
    if components.members is None or components.average is None:
        return components
    occupied = components.members.counts > 0
    change = occupied[:, None, None] * (parameters.covariance.endogeneity - components.average)[None]
    outcomes, stages = jnp.split(components.means, [len(components.average)], axis=1)
    means = jnp.hstack([outcomes + (change * stages[:, None]).sum(2), stages])
    return components._replace(
        means=means, covariances=components.covariances.with_endogeneity(components.covariances.endogeneity + change)
    )


def _draw_weights(
    uniform: Float[Array, ""], noise: GammaNoise, counts: Float[Array, " components"]
) -> tuple[Float[Array, ""], Float[Array, " components"]]:
    """Draw the concentration α and the components' log weights, given the number of rows in each.

    Target: α on its grid with the stick-breaking fractions integrated out, and then those fractions given α.
    Proposal: exact draws. Fraction k is Beta(1 + its rows, α + the rows of all later components).
    Acceptance: 1.
    """
    earlier = jnp.tri(len(counts), len(counts) - 1, -1, dtype=counts.dtype)
    in_this, in_later = counts[:-1], counts @ earlier
    grid = jnp.asarray(CONCENTRATION_GRID, counts.dtype)[:, None]
    log_likelihood = (
        jnp.log(grid) + gammaln(grid + in_later[None]) - gammaln(grid + (1 + in_this + in_later)[None])
    ).sum(1)
    concentration = take(
        grid[:, 0], categorical(uniform, _CONCENTRATION_LOG_PRIOR.astype(counts.dtype) + log_likelihood)
    )
    values, log_factors = gamma_parts(noise, jnp.stack([1 + in_this, concentration + in_later]))
    log_fractions, log_remainders = jax.nn.log_softmax(jnp.log(values) + log_factors, axis=0)
    return concentration, jnp.pad(log_fractions, (0, 1)) + earlier @ log_remainders


def _draw_components(
    noise: tuple[CovarianceNoise, Means],
    members: Members,
    mean_weight: Float[Array, ""],
    factors: Float[Array, " components"],
    context: Context,
) -> tuple[Means, Covariance]:
    """Draw each component's mean and Σ, given its rows' errors.

    Target: their normal-inverse-Wishart posterior, which for an empty component is the prior.
    Proposal: exact draws of Σ with the mean integrated out, and of the mean given Σ.
    Acceptance: 1.
    """
    equations = members.totals.shape[1]

    def one(noise: tuple, count: Array, weight: Array, total: Array, products: Array, factor: Array) -> tuple:
        scatter = products - jnp.outer(total, total) / weight
        covariance = draw_covariance(noise[0], scatter, jnp.full(equations, count), factor, context.error_prior)
        return total / weight + noise[1] @ inverse_cholesky(weight * covariance.precision()), covariance

    weights = members.weights + MEAN_PRECISION * mean_weight
    return jax.vmap(one)(noise, members.counts, weights, members.totals, members.products, factors)


def _draw_shift(
    normal: Float[Array, " equations"],
    parameters: Parameters,
    means: Means,
    precisions: Float[Array, "components equations equations"],
    context: Context,
) -> Float[Array, " equations"]:
    """Draw how much to move from every component's mean to the intercepts.

    Target: the priors of the means and the intercepts along that line. The likelihood sees only their sums.
    Proposal: an exact draw, which is normal.
    Acceptance: 1.
    """
    ridge, intercepts = (array[:, context.layout.endogenous] for array in (context.slab.ridge, parameters.coef))
    spread = context.units.spread[context.layout.endogenous]
    ridge, intercepts = ridge * spread**2, intercepts / spread
    root = inverse_cholesky(MEAN_PRECISION * precisions.sum(0) + jnp.diag(ridge))
    linear = MEAN_PRECISION * (precisions * means[:, None]).sum((0, 2)) - ridge * intercepts
    return (root @ linear + normal) @ root


def _shift_intercepts(parameters: Parameters, shift: Float[Array, " equations"], context: Context) -> Parameters:
    """Add a shift to each equation's fit, through its intercept. Under weights the ones' spread is not 1."""
    change = jnp.outer(shift, jnp.where(context.layout.is_intercept, context.units.spread, 0))
    return parameters.replace(coef=parameters.coef + change)
