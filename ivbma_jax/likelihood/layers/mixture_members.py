"""Which component of a mixture each row belongs to."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ivbma_jax.equations.covariance import Covariance
from ivbma_jax.likelihood.observations import ByRow
from ivbma_jax.numerics.linalg import diagonal, inverse_cholesky
from ivbma_jax.numerics.xla.barriers import fusion_barrier
from ivbma_jax.numerics.xla.rowwise import RowProducts, inner

Means = Float[Array, "components equations"]
Weights = Float[Array, " #rows"]


class Members(NamedTuple):
    """Each row's component, and for each component the weighted sums of its rows' errors and of their products."""

    labels: Int[Array, " rows"]
    counts: Float[Array, " components"]
    weights: Float[Array, " components"]
    totals: Means
    products: Float[Array, "components equations equations"]

    @classmethod
    def of(
        cls, labels: Int[Array, " rows"], errors: ByRow, weights: Weights, size: int, row_products: RowProducts
    ) -> "Members":
        (equations, rows), pair = errors.shape, pairs(len(errors))
        products = [one * other for one, other in itertools.combinations_with_replacement(errors, 2)]
        factors = [jnp.ones(rows, errors.dtype), *errors, *products]
        summands = jnp.stack([factors[0], *(weights * factor for factor in factors)], axis=1)
        sums = row_products.sum_by_label(summands, labels, size)
        return cls(labels, sums[:, 0], sums[:, 1], sums[:, 2 : 2 + equations], sums[:, 2 + equations + pair])

    def by_row(self, values: Float[Array, "components *shape"]) -> Float[Array, "*shape rows"]:
        return jnp.moveaxis(values, 0, -1).at[..., self.labels].get(mode="promise_in_bounds")


def pairs(size: int) -> Int[np.ndarray, "size size"]:
    """Where each entry of a symmetric matrix lies in a list of its upper triangle."""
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
    """The odds are in single precision, and the sums over components are written out, so that both vectorise."""
    roots = jax.vmap(lambda covariance: inverse_cholesky(covariance.matrix()))(covariances)
    peaks = log_weights + jnp.log(jax.vmap(diagonal)(roots)).sum(1)
    gaps = [(error[None] - mean[:, None]).astype(jnp.float32) for error, mean in zip(errors, means.T, strict=True)]
    lower = jnp.moveaxis(roots, 0, -1).astype(jnp.float32)[..., None]
    white = [inner(row[: index + 1], gaps[: index + 1]) for index, row in enumerate(lower)]
    heights = fusion_barrier(
        peaks.astype(jnp.float32)[:, None] - inner(white, white) * (weights / 2).astype(jnp.float32)[None]
    )
    odds = jnp.exp(heights - fusion_barrier(functools.reduce(jnp.maximum, heights))[None])
    threshold = fusion_barrier(uniform.astype(jnp.float32) * functools.reduce(jnp.add, odds))
    passed = [(total < threshold).astype(jnp.int32) for total in itertools.accumulate(odds[:-1])]
    return functools.reduce(jnp.add, passed)
