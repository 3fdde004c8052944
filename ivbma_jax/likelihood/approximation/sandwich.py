"""One jackknife for both steps: the joint covariance of the outcome's estimates and the first stages'.

Leaving out a cluster moves the outcome's estimates by one Newton step, which is the jackknife of least squares with
each row weighted by its information. All is in coordinates in which independent rows, under the model, would give I.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.likelihood.approximation.maximum import Design
from ivbma_jax.likelihood.approximation.outcome import OutcomeFit
from ivbma_jax.likelihood.clustering.jackknife import RowSource, jackknife
from ivbma_jax.likelihood.clustering.reduced_form import small_sample_corrections, ways_of
from ivbma_jax.likelihood.clustering.shrinkage import Matrix, shrink, two_way

Spaces = Sequence[tuple[int, bool]]  # as for `shrink`


class _Rows(NamedTuple):
    """The rows of the two regressions, and each row's score in the ancillary parameters, net of the coefficients'."""

    outcome: RowSource
    first_stages: RowSource
    ancillary: Float[np.ndarray, "rows ancillary"]


def joint_covariance(data: Dataset, fit: OutcomeFit, first_stages: Design, directions: int, spaces: Spaces) -> Matrix:
    """Estimate the covariance of the outcome's coefficients, its ancillary parameters and each first stage's in turn.

    Args:
        data: with weights whose mean is 1.
        fit: the second step.
        first_stages: the rows of the exogenous `directions`, and then of the residuals, which have covariance I.
        directions: how many exogenous ones there are.
        spaces: into which the outcome's coefficients and ancillary parameters fall.
    """
    weights = np.ones(len(data.y)) if data.weights is None else data.weights
    maximum, stages = fit.maximum, first_stages.shape[1] - directions
    inverse_root, rows = _inverse_root(maximum.information, spaces), maximum.rows
    size, end = len(inverse_root), len(maximum.coef)
    transform = np.eye(size + stages * directions)
    transform[:size, :size] = inverse_root
    if not (data.robust or data.clustered):
        return transform @ transform.T

    # A quasi-likelihood's scores vary by some multiple of its information.
    dispersion = np.sqrt(weights @ rows.score**2 / (weights @ rows.information))
    transform[:size, :size] *= dispersion
    roots = np.sqrt(weights * rows.information)
    scores = weights * rows.score / dispersion
    basis = roots[:, None] * maximum.net_design @ inverse_root[:end, :end]
    outcome = np.column_stack([basis, scores / np.where(roots > 0, roots, 1)])
    ancillary = scores[:, None] * (maximum.net_design @ inverse_root[:end, end:])
    ancillary += (weights / dispersion)[:, None] * rows.ancillary_score @ inverse_root[end:, end:]
    of_stages = np.sqrt(weights)[:, None] * first_stages
    sources = _Rows(
        RowSource(outcome.__getitem__, end, 1, 0), RowSource(of_stages.__getitem__, directions, stages, 0, 0), ancillary
    )
    of_prior = inverse_root[end:].T * fit.prior_precision @ inverse_root[end:] / dispersion**2
    ways = [_one_way(data, sources, codes, spaces, of_prior) for codes in ways_of(data)]
    return transform @ (ways[0] if len(ways) == 1 else two_way(*ways)) @ transform.T


def effective_rows(data: Dataset, residuals: Float[np.ndarray, "rows endogenous"]) -> float:
    """Count the independent normal rows that would tell as much of the first stages' covariance.

    The residuals have covariance I. The count is at most the data's, and of two ways of clustering it is the lower.
    """
    rows, r = residuals.shape
    if not (r and (data.robust or data.clustered)):
        return data.reduction.count
    weights = np.ones(rows) if data.weights is None else data.weights

    def squares(codes: Int[np.ndarray, " rows"]) -> float:
        products = (weights * a * b for a in residuals.T for b in residuals.T)
        sums = (np.bincount(codes, product - weights * product.mean()) for product in products)
        return float(sum(by_cluster @ by_cluster for by_cluster in sums))

    count = data.reduction.count
    return count / max(max(map(squares, ways_of(data))) / (count * r * (r + 1)), 1)


def _one_way(data: Dataset, rows: _Rows, codes: Int[np.ndarray, " rows"], spaces: Spaces, of_prior: Matrix) -> Matrix:
    """Jackknife over one way of clustering, and shrink. `of_prior` is the prior's share of the information."""
    size, end, k = len(of_prior), rows.outcome.directions, rows.first_stages.directions
    sums = jackknife(rows.outcome, codes, beside=[rows.first_stages], scores=rows.ancillary)
    count, factor = small_sample_corrections(data, codes)

    # `shrink` wants every equation in every direction. A first stage gets independent errors in those that it lacks.
    equations = 1 + rows.first_stages.equations
    places = np.arange(equations * size).reshape(equations, size)
    of_stages = places[1:, :k].ravel()
    summed, wanted = np.r_[:end, of_stages, end:size], np.r_[:size, of_stages]
    covariance, inflation = np.eye(places.size), np.eye(size)
    changes = sums.changes * (factor * (count - 1) / count) + np.eye(len(summed)) / (data.reduction.count - k + 1)
    covariance[np.ix_(summed, summed)] = changes + sums.alone
    covariance[:size, :size] += of_prior
    inflation[:end, :end] = sums.inflation
    return shrink(covariance, inflation, spaces, sums.clusters)[np.ix_(wanted, wanted)]


def _inverse_root(information: Matrix, spaces: Spaces) -> Matrix:
    """Find T with Tᵀ information T = I, triangular between the spaces and symmetric within each, whatever its basis."""
    root, start = np.linalg.cholesky(information).T, 0
    for size, _ in spaces:
        span = slice(start, start + size)
        left, _, right = np.linalg.svd(root[span, span])
        root[span] = (left @ right).T @ root[span]
        start += size
    return np.linalg.inv(root)
