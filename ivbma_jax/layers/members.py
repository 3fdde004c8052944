"""Which component of a mixture each row belongs to."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..model.covariance import Covariance
from ..model.linalg import diagonal, positions, whitener
from ..model.observations import ByRow
from ..model.tall import inner, once, sum_by_level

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
    def of(cls, labels: Int[Array, " rows"], errors: ByRow, weights: Weights, size: int, lock_step: bool) -> "Members":
        (equations, rows), pair = errors.shape, pairs(len(errors))
        products = [one * other for one, other in itertools.combinations_with_replacement(errors, 2)]
        factors = [jnp.ones(rows, errors.dtype), *errors, *products]
        summands = jnp.stack([factors[0], *(weights * factor for factor in factors)], axis=1)
        if lock_step:  # a GPU would add a scatter's terms in any order
            sums = (labels[None] == positions(size)[:, None]).astype(errors.dtype) @ summands
        else:
            sums = sum_by_level(summands, labels, size, lock_step)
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
    roots = jax.vmap(lambda covariance: whitener(covariance.matrix()))(covariances)
    peaks = log_weights + jnp.log(jax.vmap(diagonal)(roots)).sum(1)
    gaps = [(error[None] - mean[:, None]).astype(jnp.float32) for error, mean in zip(errors, means.T, strict=True)]
    lower = jnp.moveaxis(roots, 0, -1).astype(jnp.float32)[..., None]
    white = [inner(row[: index + 1], gaps[: index + 1]) for index, row in enumerate(lower)]
    heights = once(peaks.astype(jnp.float32)[:, None] - inner(white, white) * (weights / 2).astype(jnp.float32)[None])
    odds = jnp.exp(heights - once(functools.reduce(jnp.maximum, heights))[None])
    threshold = once(uniform.astype(jnp.float32) * functools.reduce(jnp.add, odds))
    passed = [(total < threshold).astype(jnp.int32) for total in itertools.accumulate(odds[:-1])]
    return functools.reduce(jnp.add, passed)
