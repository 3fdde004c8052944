"""The coefficients' prior for independent variants, whose columns of the design are orthogonal."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ivbma_jax.numerics.linalg import diagonal
from ivbma_jax.numerics.xla.products import dot
from ivbma_jax.prior.slab import CoefficientPrior


class Arrowhead(NamedTuple):
    """A precision matrix of the effects β and the direct effects α, which is diagonal between the latter."""

    head: Float[Array, "exposures exposures"]
    border: Float[Array, "exposures variants"]
    diagonal: Float[Array, " variants"]

    def of_effects(self, included: Bool[Array, " variants"]) -> Float[Array, "exposures exposures"]:
        """Return the precision of β once the included α are integrated out."""
        return self.head - dot(self.border * jnp.where(included, 1 / self.diagonal, 0)[None], self.border.T)


def outcome_precision(prior: CoefficientPrior, exposures: int, terms: int) -> Arrowhead:
    """Return the prior precision of the outcome equation's terms."""
    slab, r = prior.slab, exposures
    ridge = slab.ridge[0, :terms]
    if slab.gram is None:
        return Arrowhead(jnp.diag(ridge[:r]), jnp.zeros((r, terms - r), ridge.dtype), ridge[r:])
    gram = slab.gram if slab.stated is None or slab.stated.gram is None else slab.stated.gram[0]
    rows, squares = prior.strength[0] * gram[:r, :terms], prior.strength[0] * diagonal(gram)[r:terms]
    if prior.direct is not None:
        squares += prior.direct[0, r:]
    return Arrowhead(rows[:, :r] + jnp.diag(ridge[:r]), rows[:, r:], squares + ridge[r:])


def first_stage_precisions(prior: CoefficientPrior) -> Float[Array, "exposures columns"]:
    """Return the diagonal of each first stage's prior precision. There are no controls."""
    slab = prior.slab
    if slab.instruments is not None and prior.instrument_strength is not None:
        return slab.ridge[1:] + jnp.outer(prior.instrument_strength, diagonal(slab.instruments.gram))
    return slab.ridge[1:] if slab.gram is None else slab.ridge[1:] + jnp.outer(prior.strength[1:], diagonal(slab.gram))
