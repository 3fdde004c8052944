"""What a model was built from, which a `Fit` needs and the sampler does not."""

import dataclasses

import jax

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.numerics.arrays import is_known
from ivbma_jax.prior.prior import Prior


@dataclasses.dataclass(frozen=True)
class Origin:
    """The prior as it was stated, and the data as they were read.

    All origins are equal, so that models of one shape share their compiled code and can be stacked. A model that comes
    out of `jit` or a stack may therefore hold another's origin. Check it against the model's arrays before using it.

    Attributes:
        prior: None if it is not known.
        data: None for a model of arrays.
    """

    prior: Prior | None = dataclasses.field(default=None, compare=False, repr=False)
    data: Dataset | None = dataclasses.field(default=None, compare=False, repr=False)

    def with_prior(self, prior: Prior) -> "Origin":
        """Record a prior. One with traced numbers is forgotten, since they must not outlive their trace."""
        return Origin(prior if all(map(is_known, jax.tree.leaves(prior))) else None, self.data)

    def __reduce__(self) -> tuple:
        """Pickle the data as a saved fit holds them, without a formula's functions, which may not pickle."""
        return _restored, (self.prior, None if self.data is None else self.data.to_storage())


def _restored(prior: Prior | None, stored: tuple | None) -> Origin:
    return Origin(prior, None if stored is None else Dataset.from_storage(*stored))
