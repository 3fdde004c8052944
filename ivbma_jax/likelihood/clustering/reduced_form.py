"""The reduced form's estimates, with a precision that allows for clusters and unequal variances.

The estimates are the coordinates of [y, X] in an orthonormal basis of the exogenous columns. Their errors are taken
as (ν, η), where η is the first stages' and ν is what those leave of the outcomes'. A few more coordinates, along the
first stages' residuals, estimate the slope of that regression.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ivbma_jax.data.checks.clusters import singletons
from ivbma_jax.data.dataset import Dataset, renumber
from ivbma_jax.data.reduction import arrange
from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.clustering.jackknife import Index, RowSource, jackknife
from ivbma_jax.likelihood.clustering.shrinkage import Matrix, even_out, shrink, two_way

MOST_ESTIMATES = 2500  # columns times equations; the precision has the square of this many entries
_MOST_WORK, _MOST_TIMES_PLAIN = 1e12, 25  # the jackknife is refused if its multiplications exceed both
_NEGLIGIBLE = 1e-9
FITTED_X = 2  # the place among `_spaces` of the one from which the effects are estimated

Vectors = Float[np.ndarray, "short vectors"]


class ReducedForm(NamedTuple):
    """The coordinates of the estimates and their precision, in the data's units.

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


class Bases(NamedTuple):
    """Orthonormal bases of the data's columns, as short vectors with the same inner products.

    Attributes:
        matrix: the columns [X, intercept, W, Z, y], less `centre`.
        lengths: theirs, or 1 for a column of zeros.
        spaces: as `_spaces` finds them.
    """

    matrix: Vectors
    centre: Float[np.ndarray, " width"]
    lengths: Float[np.ndarray, " width"]
    spaces: list[Vectors]

    @classmethod
    def of(cls, data: Dataset) -> "Bases":
        """Find the bases, or raise an `InputError` if the rows are too few for a jackknife or the columns too many."""
        matrix, centre = arrange(data.reduction, data.names, data.intercept, data.intercept)
        lengths = np.linalg.norm(matrix, axis=0)
        lengths[lengths == 0] = 1
        spaces = _spaces(matrix / lengths, data)
        directions = sum(space.shape[1] for space in spaces[:-2])
        _check_size(data, directions, data.reduction.count - directions, spaces[-1].shape[1])
        return cls(matrix, centre, lengths, spaces)

    def combination(self, columns: Vectors, vectors: Vectors) -> Float[np.ndarray, "columns vectors"]:
        """Express some vectors as combinations of the leading `columns` of the matrix."""
        lengths = self.lengths[: columns.shape[1]]
        return np.linalg.pinv(columns / lengths, rcond=_NEGLIGIBLE / 100) / lengths[:, None] @ vectors


def option_of(data: Dataset) -> str:
    """Name the option under which estimates take the place of these rows."""
    return "cluster" if data.clustered else "robust" if data.robust else "approximate"


def reduced_form(data: Dataset, scale: Float[np.ndarray, "endogenous endogenous"]) -> ReducedForm:
    """Estimate the precision of the reduced form's estimates, by a jackknife over the clusters.

    `scale` counts as one more row of η ηᵀ, which keeps an identity among endogenous variables invertible.

    Raises:
        InputError: if the rows are too few for that, or the columns too many.
    """
    r, m = data.x.shape[1], len(data.names.outcomes)
    matrix, centre, _, spaces = bases = Bases.of(data)
    *exogenous_spaces, slopes, _ = spaces
    basis = np.hstack(exogenous_spaces)
    k = basis.shape[1]
    df = data.reduction.count - k

    # The residuals (ν, η), and their average covariance, by which they are standardised.
    errors = np.hstack([_residuals(matrix[:, -m:], np.hstack([basis, slopes])), _residuals(matrix[:, :r], basis)])
    extra = np.pad(scale, (m, 0))
    extra[:m, :m] = errors[:, :m].T @ errors[:, :m] / df
    covariance = (errors.T @ errors + extra) / (df + 1)
    inverse_root = np.linalg.inv(np.linalg.cholesky(covariance))
    rows = _rows(data, bases.combination(matrix, np.hstack([basis, errors @ inverse_root.T, slopes])), centre, k)

    # The clustered covariances of the estimates, and of the slope of the outcomes' errors on η.
    sizes = [(space.shape[1], place == FITTED_X) for place, space in enumerate(exogenous_spaces)]
    floor = inverse_root @ extra @ inverse_root.T / (df + 1)
    ways = [_covariances(data, rows, codes, sizes, floor) for codes in ways_of(data)]
    if len(ways) == 1:
        estimates, slope = ways[0]
    else:
        estimates, slope = (two_way(*parts) for parts in zip(*ways, strict=True))

    size, end = matrix.shape[1], k + slopes.shape[1]
    rest = slice(end, end + m)
    share = len(slope) / np.trace(slope) if len(slope) else 1.0  # of the information that independent rows would give
    precision = np.zeros((m + r, m + r, size, size))
    precision[:, :, :k, :k] = _precision(estimates, inverse_root)
    precision[:m, :m, k:end, k:end] = _precision(slope, inverse_root[:m, :m])
    precision[:m, :m, rest, rest] = _precision(np.eye(m * m) / share, inverse_root[:m, :m])
    return ReducedForm(np.pad(np.hstack(spaces).T, ((0, size - end - m), (0, 0))), precision, covariance, share * df)


def _precision(
    covariance: Matrix, inverse_root: Matrix
) -> Float[np.ndarray, "equations equations directions directions"]:
    """Compute the precision of errors in the data's units, from the covariance of their standardised values."""
    shape = (len(inverse_root), len(covariance) // len(inverse_root)) * 2
    return np.einsum(
        "ac,aibj,bd->cdij", inverse_root, np.linalg.inv(covariance).reshape(shape), inverse_root, optimize=True
    )


def _spaces(columns: Vectors, data: Dataset) -> list[Vectors]:
    """Find orthonormal bases of the intercept, the controls, the fitted X, and what is left of Z, of X and of y."""
    x, ones, w, z, y = np.split(
        columns, np.cumsum([data.x.shape[1], data.intercept, data.w.shape[1], data.z.shape[1]]), axis=1
    )
    controls = _basis(_residuals(w, ones))
    instruments = _basis(_residuals(z, np.hstack([ones, controls])))
    fitted = _basis(x - _residuals(x, instruments))
    spaces = [ones, controls, fitted, _basis(_residuals(instruments, fitted))]
    for response in (x, y):
        spaces.append(_basis(_residuals(response, np.hstack(spaces))))
    return spaces


def _basis(vectors: Vectors) -> Vectors:
    """Find an orthonormal basis of the span of some vectors."""
    axes, values, _ = np.linalg.svd(vectors, full_matrices=False)
    return axes[:, values > _NEGLIGIBLE]


def _residuals(vectors: Vectors, basis: Vectors) -> Vectors:
    """Project out an orthonormal basis. A second projection removes what rounding left of the first."""
    for _ in range(2):
        vectors = vectors - basis @ (basis.T @ vectors)
    return vectors


def _check_size(data: Dataset, directions: int, df: float, outcome_residuals: int) -> None:
    option, outcomes = option_of(data), data.names.outcomes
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
    """Make a source of the weighted rows of some combinations of the centred columns."""
    r, m = data.x.shape[1], len(data.names.outcomes)
    constant = np.zeros(combination.shape[1])
    if data.intercept:  # the data hold no column of ones
        constant = combination[r]
        combination, centre = np.delete(combination, r, axis=0), np.delete(centre, r)

    def at(index: Index) -> Float[np.ndarray, "clusters size vectors"]:
        chosen = index.ravel()
        block = (np.column_stack([array[chosen] for array in data.blocks]) - centre) @ combination
        block += constant
        if data.weights is not None:
            block *= np.sqrt(data.weights[chosen, None], dtype=float)
        return block.reshape(*index.shape, -1)

    return RowSource(at, directions, m + r, combination.shape[1] - directions - m - r, m)


def ways_of(data: Dataset) -> Iterator[Int[np.ndarray, " rows"]]:
    """Yield each row's cluster in each way and then, if there are two ways, in their intersection."""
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
    """Estimate the covariances of the estimates and of the slope, for errors whose average covariance is I."""
    sums, (count, factor) = jackknife(rows, codes), small_sample_corrections(data, codes)
    estimates = sums.changes * (factor * (count - 1) / count)
    estimates += sums.alone + np.kron(floor, np.eye(rows.directions))
    slope = sums.further * (factor * count / (count - 1) / (1 - rows.directions / data.reduction.count))
    if rows.further:
        identity = np.eye(rows.further)
        slope = slope + np.kron(floor[: rows.outcomes, : rows.outcomes], identity)
        slope = even_out(slope, identity, sums.clusters, sparingly=True)
    return shrink(estimates, sums.inflation, spaces, sums.clusters), slope


def small_sample_corrections(data: Dataset, codes: Int[np.ndarray, " rows"]) -> tuple[int, float]:
    """Count the clusters that absorbed effects do not fit exactly, and give the factor for the variance those take."""
    informative = ~singletons([] if data.groups is None else list(data.groups.T), len(codes))
    count = max(int(np.count_nonzero(np.bincount(codes, informative))), 2)
    return count, _lost_to_effects(data, codes, informative)


def _lost_to_effects(data: Dataset, codes: Int[np.ndarray, " rows"], informative: Bool[np.ndarray, " rows"]) -> float:
    """Return the factor by which absorbed effects shrink the residuals' variance.

    Effects that are nested within the clusters do no harm, and nor do singletons, which are not `informative`.
    """
    if data.groups is None:
        return 1.0
    from ivbma_jax.data.projections.absorb import dummy_rank

    nested, levels, codes = [], data.groups[informative], codes[informative]
    for groups in levels.T:
        cluster_of_level = np.zeros(groups.max() + 1, codes.dtype)
        cluster_of_level[groups] = codes
        nested.append((cluster_of_level[groups] == codes).all())
    nested_effects = dummy_rank(renumber(levels[:, nested])) if any(nested) else 0
    return (len(codes) - nested_effects) / data.reduction.count
