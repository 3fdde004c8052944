"""Fixed effects: the weighted projection on their dummies, and the degrees of freedom that it takes."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsmr

from ivbma_jax.data import limits
from ivbma_jax.data.table import Categories
from ivbma_jax.errors import InputError


def _dummies(factors: Sequence[Categories]) -> sparse.csr_array:
    rows = len(factors[0].codes)
    blocks = [
        sparse.csr_array((np.ones(rows), factor.codes, np.arange(rows + 1)), shape=(rows, len(factor.levels)))
        for factor in factors
    ]
    return sparse.hstack(blocks, format="csr")


def dummy_rank(factors: Mapping[str, Categories]) -> int:
    """The exact rank of all the factors' dummies together."""
    largest, *others = sorted(factors.values(), key=lambda factor: -len(factor.levels))
    if not others:
        return len(largest.levels)
    if len(others) == 1:
        # Each connected part of the panel has one redundant dummy.
        both = _dummies([largest, *others])
        return both.shape[1] - connected_components(both.T @ both, directed=False)[0]

    first, rest = _dummies([largest]), _dummies(others)
    if rest.shape[1] > limits.MAX_CROSSED_LEVELS:
        raise InputError(
            f"Beside the largest, the absorbed factors {', '.join(map(repr, factors))} have "
            f"{rest.shape[1]:,} levels, and the limit is {limits.MAX_CROSSED_LEVELS:,}. "
            "Absorb two of them, and put the others in the formula."
        )
    cross = first.T @ rest
    within = (rest.T @ rest - cross.T @ sparse.diags_array(1 / first.sum(axis=0)) @ cross).toarray()
    scale = np.sqrt(rest.sum(axis=0))
    within /= np.outer(scale, scale)
    tolerance = 1e-10
    rank = lapack.dpstrf(within, tol=tolerance)[2] if within.max() > tolerance else 0
    return len(largest.levels) + int(rank)


def remove_effects(
    matrix: Float[np.ndarray, "rows columns"],
    factors: Mapping[str, Categories],
    weights: Float[np.ndarray, " rows"] | None,
) -> Float[np.ndarray, "levels columns"]:
    """Subtract each column's fitted fixed effects in place, and return them, factor after factor."""
    dummies = _dummies(list(factors.values()))
    weights = np.ones(len(matrix)) if weights is None else weights / weights.mean()
    root, norms = np.sqrt(weights), np.sqrt(dummies.T @ weights)
    scaled = sparse.diags_array(root) @ dummies @ sparse.diags_array(1 / norms)
    first_levels = len(next(iter(factors.values())).levels)

    effects = np.zeros((dummies.shape[1], matrix.shape[1]))
    for column, effect in zip(matrix.T, effects.T, strict=True):
        mean = np.average(column, weights=weights)
        column -= mean
        size = np.abs(column).max() or 1.0
        solution, outcome, *_ = lsmr(
            scaled, root * column / size, atol=1e-14, btol=1e-14, conlim=0, maxiter=1000 + 10 * len(norms)
        )
        if outcome == 7:
            raise InputError(
                f"The fixed effects of {', '.join(map(repr, factors))} are too weakly connected to be "
                "separated. Absorb fewer factors, or use less extreme weights."
            )
        effect[:] = solution * size / norms
        column -= dummies @ effect
        effect[:first_levels] += mean
    return effects
