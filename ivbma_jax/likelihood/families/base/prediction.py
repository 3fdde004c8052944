"""What prediction needs of a family, in NumPy. `distribution` is that of the latent value."""

from abc import ABC, abstractmethod

import numpy as np
import scipy
from jaxtyping import Float

from ivbma_jax.likelihood.families.base.sampling import FamilyParameters
from ivbma_jax.numerics.location_scale import Cells, LocationScale, Nodes

Values = Float[np.ndarray, " rows"]

NODES = 32  # of a family's quadrature over its latent value


class ObservedDistribution(ABC):
    """The distribution of an observed value, given that of its latent one."""

    @abstractmethod
    def observe(self, latent: Cells, parameters: FamilyParameters, random: np.random.Generator) -> Cells:
        """Draw what is seen of some latent values."""

    @abstractmethod
    def mean(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        """Compute the mean of the observed value."""

    @abstractmethod
    def slope(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        """Compute the derivative of `mean` in the latent value's location."""

    @abstractmethod
    def variance(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        """Compute the variance of the observed value."""

    @abstractmethod
    def nodes(
        self, observed: Values, distribution: LocationScale, parameters: FamilyParameters, count: int
    ) -> tuple[Nodes, Nodes]:
        """Return log weights and nodes for the latent value given the observed one.

        The weights add up to the probability, or the density, of the observed value.
        """

    def log_predictive(self, observed: Values, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        """Compute the log probability, or density, of each observed value."""
        return scipy.special.logsumexp(self.nodes(observed, distribution, parameters, NODES)[0], axis=0)
