"""Which component of a mixture each row belongs to."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ivbma_jax.equations.covariance import Covariance
from ivbma_jax.likelihood.observations import ByRow, Observations
from ivbma_jax.numerics.linalg import diagonal, inverse_cholesky
from ivbma_jax.numerics.xla.barriers import fusion_barrier
from ivbma_jax.numerics.xla.rowwise import categorical_by_row, inner

Means = Float[Array, "components equations"]
Weights = Float[Array, " #rows"]


class Members(NamedTuple):
    """Each row's component, and sums over each component's rows.

    Attributes:
        labels: each row's component.
        counts: the number of rows in each component.
        weights: the sum of their weights.
        totals: the weighted sum of their errors.
        products: the weighted sum of their errors' products.
    """

    labels: Int[Array, " rows"]
    counts: Float[Array, " components"]
    weights: Float[Array, " components"]
    totals: Means
    products: Float[Array, "components equations equations"]

    @classmethod
    def of(cls, labels: Int[Array, " rows"], errors: ByRow, observations: Observations, size: int) -> "Members":
        """Sum over the rows of each of `size` components."""
        equations, rows = errors.shape
        products = [one * other for one, other in itertools.combinations_with_replacement(errors, 2)]
        factors = [observations.where_present(jnp.ones(rows, errors.dtype)), *errors, *products]
        summands = jnp.stack([factors[0], *(observations.row_weights * factor for factor in factors)], axis=1)
        sums = observations.row_products.sum_by_label(summands, labels, size)
        return cls(
            labels=labels,
            counts=sums[:, 0],
            weights=sums[:, 1],
            totals=sums[:, 2 : 2 + equations],
            products=sums[:, 2 + equations + pairs(equations)],
        )

    def by_row(self, values: Float[Array, "components *shape"]) -> Float[Array, "*shape rows"]:
        """Give each row its component's values."""
        return jnp.moveaxis(values, 0, -1).at[..., self.labels].get(mode="promise_in_bounds")


def pairs(size: int) -> Int[np.ndarray, "size size"]:
    """Return where each entry of a symmetric matrix lies in a list of its upper triangle."""
    upper, pair = np.triu_indices(size), np.zeros((size, size), int)
    pair[upper] = pair[upper[::-1]] = np.arange(len(upper[0]))
    return pair


def draw_labels(
    uniform: Float[Array, " rows"],
    errors: ByRow,
    weights: Weights,
    log_weights: Float[Array, " components"],
    means: Means,
    covariances: Covariance,
) -> Int[Array, " rows"]:
    """Draw each row's component by Gibbs. The odds are in single precision.

    Target: the label given the row's errors, in proportion to the component's weight times its normal density.
    Proposal: an exact draw.
    Acceptance: 1.
    """
    inverse_roots = jax.vmap(lambda covariance: inverse_cholesky(covariance.matrix()))(covariances)
    log_peaks = log_weights + jnp.log(jax.vmap(diagonal)(inverse_roots)).sum(1)
    gaps = [(error[None] - mean[:, None]).astype(jnp.float32) for error, mean in zip(errors, means.T, strict=True)]
    lower = jnp.moveaxis(inverse_roots, 0, -1).astype(jnp.float32)[..., None]
    standardised = [inner(row[: index + 1], gaps[: index + 1]) for index, row in enumerate(lower)]
    half_distances = inner(standardised, standardised) * (weights / 2).astype(jnp.float32)[None]
    log_odds = fusion_barrier(log_peaks.astype(jnp.float32)[:, None] - half_distances)
    return categorical_by_row(uniform, log_odds)
