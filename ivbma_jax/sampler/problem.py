"""What every stage of the kernel conditions on."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.likelihood.sufficient_statistics import SufficientStatistics
from ivbma_jax.model.model import Model
from ivbma_jax.numerics.xla.indexing import take
from ivbma_jax.prior.errors import EndogeneityPrior
from ivbma_jax.prior.slab import CoefficientPrior
from ivbma_jax.sampler.table.schedule import Schedule
from ivbma_jax.sampler.table.table import Regression


class Problem(NamedTuple):
    """The statistics of this step, the model for its prior and layout, and the schedule."""

    statistics: SufficientStatistics
    model: Model
    schedule: Schedule

    def endogeneity_prior(self, parameters: Parameters) -> EndogeneityPrior:
        """Return the prior of φ, given the current ξ."""
        return self.statistics.endogeneity_prior(parameters.covariance, self.model.error_prior)

    def coefficient_prior(self, parameters: Parameters) -> CoefficientPrior:
        """Return the prior of the coefficients, given the current hyperparameters and Σ."""
        return self.model.slab.given(parameters)

    def regression(
        self,
        equation: Int[Array, ""] | int,
        is_outcome: bool,
        terms: slice,
        errors: Float[Array, "equations rows"],
        parameters: Parameters,
    ) -> Regression:
        """Set up one equation's regression given the others, from errors in which its coefficients are zero."""
        statistics, covariance = self.statistics, parameters.covariance
        prior = self.coefficient_prior(parameters)
        loading = take(covariance.loadings(), equation)[None]
        score = statistics.weigh(loading, statistics.residuals(errors, covariance.endogeneity), covariance)[0]
        linear = (score @ statistics.columns.design)[terms]
        if (stated := prior.slab.stated) is not None:
            linear += take(prior.slab.ridge * stated.mean, equation)[terms]
        prior_linear = None if prior.linear is None else take(prior.linear, equation)[terms]
        return Regression(
            precision=statistics.gram(loading, [terms], covariance),
            linear=linear if prior_linear is None else linear + prior_linear,
            ridge=take(prior.slab.ridge, equation)[terms],
            slab=prior.of_outcome(equation, terms) if is_outcome else prior.of_first_stage(equation, terms),
            least_pivot=prior.slab.least_pivot,
            prior_linear=prior_linear,
        )
