"""What every stage of the kernel conditions on."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from ..model.covariance import EndogeneityPrior
from ..model.evidence import Evidence
from ..model.linalg import take
from ..model.model import Model
from ..model.parameters import Parameters
from ..model.slab import CoefficientPrior
from .schedule import Schedule
from .table import Regression


class Problem(NamedTuple):
    """The evidence of this step, the model for its prior and layout, and the schedule."""

    evidence: Evidence
    model: Model
    schedule: Schedule

    def endogeneity_prior(self, parameters: Parameters) -> EndogeneityPrior:
        return self.evidence.endogeneity_prior(parameters.covariance, self.model.error_prior)

    def coefficient_prior(self, parameters: Parameters) -> CoefficientPrior:
        return self.model.slab.given(parameters)

    def regression(
        self,
        equation: Int[Array, ""] | int,
        is_outcome: bool,
        terms: slice,
        errors: Float[Array, "equations rows"],
        parameters: Parameters,
    ) -> Regression:
        """One equation given the others, from errors in which its own coefficients are zero."""
        evidence, prior, covariance = self.evidence, self.coefficient_prior(parameters), parameters.covariance
        loading = take(covariance.loadings(), equation)[None]
        pull = evidence.weigh(loading, evidence.residuals(errors, covariance.endogeneity), covariance)[0]
        linear = (pull @ evidence.columns.design)[terms]
        prior_linear = None if prior.linear is None else take(prior.linear, equation)[terms]
        return Regression(
            precision=evidence.gram(loading, [terms], covariance),
            linear=linear if prior_linear is None else linear + prior_linear,
            ridge=take(prior.slab.ridge, equation)[terms],
            slab=(prior.of_outcome if is_outcome else prior.of_first_stage)(equation, terms),
            least_pivot=prior.slab.least_pivot,
            prior_linear=prior_linear,
        )
