"""An iteration for a model whose controls are partialled out: the kernel runs on the smaller model.

In the notation of `model/partialled.py`, each direction of Q is one more row of data, q = t + (ε, η), with coefficients
t ~ N(0, g) of its own. The kernel sees those rows with η fixed and with the outcomes' t integrated out, so that they
cannot hold φ in place. That t is drawn for the update of Σ, and all of t is drawn at the end.

Target: the posterior of the whole model.
Proposal: the kernel's moves, and exact normal draws of t.
Acceptance: as the kernel's moves state it, and 1 for the draws.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ivbma_jax.equations.columns import Columns
from ivbma_jax.equations.covariance import Covariance
from ivbma_jax.equations.parameters import InstrumentCorrelation, Parameters
from ivbma_jax.likelihood.sufficient_statistics import Errors, IndependentRows, Loadings, Outcome, Vectors
from ivbma_jax.model.partialled import Partialled
from ivbma_jax.numerics.linalg import inverse, inverse_cholesky
from ivbma_jax.numerics.variates import Normal, draw
from ivbma_jax.numerics.xla.products import dot, times_each
from ivbma_jax.sampler.kernels import Transition, kernel_of
from ivbma_jax.sampler.problem import Problem

Coordinates = Float[Array, "equations controls"]


class _WithControlsRows(IndependentRows):
    """Independent rows, the last few of which are those of Q. Their design is zero, and their responses are (q, η).

    Attributes:
        prior_precision: of each outcome's t.
        normal: the random numbers for that t.
    """

    prior_precision: Float[Array, " outcomes"] = eqx.field(kw_only=True)
    normal: Float[Array, "outcomes controls"] = eqx.field(kw_only=True)

    def weigh(self, loadings: Loadings, residuals: Errors, covariance: Covariance) -> Float[Array, "loadings rows"]:
        usual, last = self._split(residuals)
        parts = super().weigh(loadings, usual, covariance), super().weigh(loadings, last, self._widened(covariance))
        return jnp.hstack(parts)

    def weigh_as_outcome(self, vectors: Vectors, covariance: Covariance, outcome: Outcome) -> Vectors:
        usual, last = self._split(vectors)
        weighed = super().weigh_as_outcome(last, self._widened(covariance), outcome)
        return jnp.hstack([super().weigh_as_outcome(usual, covariance, outcome), weighed])

    def errors(self, parameters: Parameters) -> Errors:
        """Draw the outcomes' t given η, and return the errors that it leaves."""
        covariance, m = parameters.covariance, len(self.normal)
        usual, last = self._split(super().errors(parameters))
        given_eta = self.residuals(last, covariance.endogeneity)[:m]
        fit = _draw_fit(self.normal, given_eta, covariance.outcome_precision, self.prior_precision)
        return jnp.hstack([usual, jnp.vstack([last[:m] - fit, last[m:]])])

    def _split(self, vectors: Vectors) -> list[Vectors]:
        return jnp.split(vectors, [vectors.shape[1] - self.normal.shape[1]], axis=1)

    def _widened(self, covariance: Covariance) -> Covariance:
        """Add the prior variance of t to ξ."""
        variance = inverse(covariance.outcome_precision) + jnp.diag(1 / self.prior_precision)
        return Covariance(covariance.first_stage_precision, covariance.endogeneity, inverse(variance))


def net_of_controls(key: PRNGKeyArray, parameters: Parameters, problem: Problem) -> Transition:
    """Make the iteration that the module describes."""
    partialled: Partialled = problem.model.partialled
    smaller, m = partialled.model, problem.model.layout.outcomes
    prior_precision, shape = 1 / smaller.slab.g, partialled.responses.shape
    kernel_key, fit_key = jax.random.split(key)
    for_outcomes, for_all = draw(fit_key, (Normal(m, shape[1]), Normal(*shape)), smaller.dtype)

    eta = partialled.responses[m:] - times_each(partialled.projection, parameters.coef[m:])
    columns = Columns(
        design=jnp.pad(smaller.columns.design, ((0, shape[1]), (0, 0))),
        responses=jnp.vstack([smaller.columns.responses, jnp.vstack([partialled.responses[:m], eta]).T]),
        gram=smaller.columns.gram,
        count=smaller.columns.count,
    )
    statistics = _WithControlsRows(columns, prior_precision=prior_precision[:m], normal=for_outcomes)
    start = _narrowed(parameters, partialled)
    transition = kernel_of(smaller)(kernel_key, start, Problem(statistics, smaller, problem.schedule))

    new = transition.parameters
    fit = _draw_fit(for_all, partialled.responses, new.covariance.precision(), prior_precision)
    of_controls = times_each(partialled.inverse, fit - times_each(partialled.kept_projection, new.coef))
    return _widened(transition, of_controls, problem)


def _draw_fit(
    normal: Coordinates, responses: Coordinates, precision: Array, prior_precision: Float[Array, " equations"]
) -> Coordinates:
    """Draw t from its posterior, given responses that are t plus errors of this precision."""
    root = inverse_cholesky(precision + jnp.diag(prior_precision))
    return dot(root.T, dot(root, precision, responses) + normal)


def _narrowed(parameters: Parameters, partialled: Partialled) -> Parameters:
    """Restrict the parameters to the smaller model's columns."""
    kept, r = partialled.kept, partialled.model.layout.endogenous
    if (correlation := parameters.instrument_correlation) is not None:
        correlation = InstrumentCorrelation(correlation.matrix, correlation.common[:, kept[r:] - r])
    return parameters.replace(
        coef=parameters.coef[:, kept], included=parameters.included[:, kept], instrument_correlation=correlation
    )


def _widened(transition: Transition, of_controls: Coordinates, problem: Problem) -> Transition:
    """Put the controls back, with these coefficients."""
    layout, new = problem.model.layout, transition.parameters
    r, (kept,), count = layout.endogenous, problem.model.partialled.kept.shape, of_controls.shape[1]

    def whole(values: Array, controls: Array | float, first: int = 0) -> Array:
        """Widen an array whose entries begin at the column `first`."""
        values = jnp.pad(values, ((0, 0), (first, kept - first - values.shape[1])))
        joined = jnp.hstack([values, jnp.broadcast_to(jnp.asarray(controls, values.dtype), (len(values), count))])
        return joined[:, problem.model.partialled.order[first:]]

    if (correlation := new.instrument_correlation) is not None:
        correlation = InstrumentCorrelation(correlation.matrix, whole(correlation.common, 0, r))
    coef, included = whole(new.coef, of_controls), whole(new.included, True)
    return transition._replace(
        parameters=new.replace(coef=coef, included=included, instrument_correlation=correlation),
        outcome_probabilities=whole(transition.outcome_probabilities, 1)[:, : len(layout.outcome_terms)],
        first_stage_probabilities=whole(transition.first_stage_probabilities, 1, r),
    )
