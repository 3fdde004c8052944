"""The reduced form's estimates, with a precision that allows for clusters and unequal variances.

The estimates are the coordinates of [y, X] in an orthonormal basis of the exogenous columns. Their errors are taken
as (ν, η), where η is the first stages' and ν is what those leave of the outcomes'. A few more coordinates, along the
first stages' residuals, carry the slope of that regression.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.reduction import arrange
from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.clustering.jackknife import Index, RowSource, jackknife
from ivbma_jax.likelihood.clustering.shrinkage import Matrix, even_out, shrink, two_way

MOST_ESTIMATES = 2500  # columns times equations; the precision has the square of this many entries
_MOST_WORK, _MOST_TIMES_PLAIN = 1e12, 25  # the jackknife is refused if its multiplications exceed both
_NEGLIGIBLE = 1e-9

Vectors = Float[np.ndarray, "short vectors"]


class ReducedForm(NamedTuple):
    """In the data's units.

    Attributes:
        basis: takes the matrix that `arrange` makes to the coordinates.
        precision: of (ν, η) in them. It is zero where an error depends on no parameter.
        covariance: of one row's (ν, η), on average.
        count: how many independent rows would tell as much of the slope.
    """

    basis: Float[np.ndarray, "coordinates short"]
    precision: Float[np.ndarray, "equations equations coordinates coordinates"]
    covariance: Float[np.ndarray, "equations equations"]
    count: float  # type: ignore[assignment]  # hides tuple.count


def reduced_form(data: Dataset, scale: Float[np.ndarray, "endogenous endogenous"]) -> ReducedForm:
    """`scale` counts as one more row of η ηᵀ, which keeps an identity among endogenous variables invertible."""
    r, m = data.x.shape[1], len(data.names.outcomes)
    matrix, centre = arrange(data.reduction, data.names, data.intercept, data.intercept)
    lengths = np.linalg.norm(matrix, axis=0)
    lengths[lengths == 0] = 1
    spaces = _spaces(matrix / lengths, data)
    basis, slopes = np.hstack(spaces[:-2]), spaces[-2]
    k, df = basis.shape[1], data.reduction.count - basis.shape[1]
    _check_size(data, k, df, spaces[-1].shape[1])

    errors = np.hstack([_left(matrix[:, -m:], np.hstack([basis, slopes])), _left(matrix[:, :r], basis)])
    extra = np.pad(scale, (m, 0))
    extra[:m, :m] = errors[:, :m].T @ errors[:, :m] / df
    covariance = (errors.T @ errors + extra) / (df + 1)
    white = np.linalg.inv(np.linalg.cholesky(covariance))
    combination = np.linalg.pinv(matrix / lengths, rcond=_NEGLIGIBLE / 100) / lengths[:, None]
    rows = _rows(data, combination @ np.hstack([basis, errors @ white.T, slopes]), centre, k)

    sizes = [(space.shape[1], place == 2) for place, space in enumerate(spaces[:-2])]
    floor = white @ extra @ white.T / (df + 1)
    ways = [_covariances(data, rows, codes, sizes, floor) for codes in _ways(data)]
    estimates, slope = ways[0] if len(ways) == 1 else (two_way(*parts) for parts in zip(*ways, strict=True))

    size, end = matrix.shape[1], k + slopes.shape[1]
    precision, rest = np.zeros((m + r, m + r, size, size)), slice(end, end + m)
    share = len(slope) / np.trace(slope) if len(slope) else 1.0
    precision[:, :, :k, :k] = _precision(estimates, white)
    precision[:m, :m, k:end, k:end] = _precision(slope, white[:m, :m])
    precision[:m, :m, rest, rest] = _precision(np.eye(m * m) / share, white[:m, :m])
    return ReducedForm(np.pad(np.hstack(spaces).T, ((0, size - end - m), (0, 0))), precision, covariance, share * df)


def _precision(covariance: Matrix, white: Matrix) -> Float[np.ndarray, "equations equations directions directions"]:
    """Of errors in the data's units, from the covariance of their whitened values."""
    shape = (len(white), len(covariance) // len(white)) * 2
    return np.einsum("ac,aibj,bd->cdij", white, np.linalg.inv(covariance).reshape(shape), white, optimize=True)


def _spaces(columns: Vectors, data: Dataset) -> list[Vectors]:
    """Orthonormal bases for the intercept, the controls, the fitted X, the rest of Z, and what is left of X and y."""
    x, ones, w, z, y = np.split(
        columns, np.cumsum([data.x.shape[1], data.intercept, data.w.shape[1], data.z.shape[1]]), axis=1
    )
    controls = _basis(_left(w, ones))
    instruments = _basis(_left(z, np.hstack([ones, controls])))
    fitted = _basis(x - _left(x, instruments))
    spaces = [ones, controls, fitted, _basis(_left(instruments, fitted))]
    for response in (x, y):
        spaces.append(_basis(_left(response, np.hstack(spaces))))
    return spaces


def _basis(vectors: Vectors) -> Vectors:
    axes, values, _ = np.linalg.svd(vectors, full_matrices=False)
    return axes[:, values > _NEGLIGIBLE]


def _left(vectors: Vectors, basis: Vectors) -> Vectors:
    """The residuals. A second projection removes what rounding left of the first."""
    for _ in range(2):
        vectors = vectors - basis @ (basis.T @ vectors)
    return vectors


def _check_size(data: Dataset, directions: int, df: float, outcome_residuals: int) -> None:
    option, outcomes = "cluster" if data.clustered else "robust", data.names.outcomes
    equations = len(outcomes) + data.x.shape[1]
    if df <= equations or outcome_residuals < len(outcomes):
        raise InputError(
            f"{option} takes the errors' covariance from the residuals, and with all {directions:,} exogenous columns "
            f"in, {' or '.join(map(repr, outcomes))} has too few or none. Use fewer columns, or leave {option} out."
        )
    if directions * equations > MOST_ESTIMATES:
        raise InputError(
            f"{option} needs the covariance of {directions:,} columns in {equations} equations, and their product may "
            f"be {MOST_ESTIMATES:,} at most. Use fewer columns, and absorb= for categories."
        )
    rows = len(data.y)
    clusters = rows if data.clusters is None else min(math.prod((data.clusters.max(0) + 1).tolist()), rows)
    if clusters * (directions * equations) ** 2 > max(_MOST_WORK, _MOST_TIMES_PLAIN * rows * directions**2):
        raise InputError(
            f"{option} would take far longer than the fit, with {clusters:,} independent parts, {directions:,} columns "
            f"and {equations} equations. Use coarser clusters, or fewer columns or endogenous variables."
        )


def _rows(
    data: Dataset, combination: Float[np.ndarray, "width vectors"], centre: np.ndarray, directions: int
) -> RowSource:
    """The weighted rows of some combinations of the centred columns."""
    r, m = data.x.shape[1], len(data.names.outcomes)
    constant, intercept = combination[r] * data.intercept, [r] * data.intercept
    combination, centre = np.delete(combination, intercept, axis=0), np.delete(centre, intercept)

    def at(index: Index) -> Float[np.ndarray, "clusters size vectors"]:
        chosen = index.ravel()
        block = (np.column_stack([array[chosen] for array in data.blocks]) - centre) @ combination
        block += constant
        if data.weights is not None:
            block *= np.sqrt(data.weights[chosen, None], dtype=float)
        return block.reshape(*index.shape, -1)

    return RowSource(at, directions, m + r, combination.shape[1] - directions - m - r, m)


def _ways(data: Dataset) -> Iterator[Int[np.ndarray, " rows"]]:
    """Each row's cluster in each way and then, if there are two, in both."""
    if data.clusters is None:
        yield np.arange(len(data.y))
        return
    yield from data.clusters.T
    if data.clusters.shape[1] == 2:
        first, second = data.clusters.T.astype(np.int64)
        yield np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def _covariances(
    data: Dataset, rows: RowSource, codes: Int[np.ndarray, " rows"], spaces: list[tuple[int, bool]], floor: Matrix
) -> tuple[Matrix, Matrix]:
    """Of the estimates and of the slope, for errors that have unit covariance on average."""
    sums, count = jackknife(rows, codes), int(codes.max()) + 1
    factor = _lost_to_effects(data, codes)
    estimates = sums.changes * (factor * (count - 1) / count)
    estimates += np.kron(np.eye(rows.equations), sums.alone) + np.kron(floor, np.eye(rows.directions))
    slope = sums.further * (factor * count / (count - 1) / (1 - rows.directions / data.reduction.count))
    if len(unit := np.eye(rows.further)):
        slope = even_out(
            slope + np.kron(floor[: rows.outcomes, : rows.outcomes], unit), unit, sums.clusters, sparingly=True
        )
    return shrink(estimates, sums.inflation, spaces, sums.clusters), slope


def _lost_to_effects(data: Dataset, codes: Int[np.ndarray, " rows"]) -> float:
    """Absorbed effects make the residuals too small by this factor. Those that lie within clusters do no harm."""
    if data.groups is None:
        return 1.0
    from ivbma_jax.data.projections.absorb import dummy_rank

    nested = []
    for groups in data.groups.T:
        home = np.zeros(groups.max() + 1, codes.dtype)
        home[groups] = codes
        nested.append((home[groups] == codes).all())
    return (len(codes) - (dummy_rank(data.groups[:, nested]) if any(nested) else 0)) / data.reduction.count
