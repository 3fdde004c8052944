"""Read and check the correlation between the sampling errors of a variant's estimates."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ivbma_jax.data.checks.values import listing
from ivbma_jax.data.frames.frame import Frame
from ivbma_jax.data.variants.correlation import AUTOMATIC_LABEL, check_entries, labelled_matrix
from ivbma_jax.errors import InputError, nearest

Matrix = Float[np.ndarray, "equations equations"]

_LEAST_EIGENVALUE = 1e-4


def read_error_correlation(
    given: Any, responses: Sequence[str], is_exact: Bool[np.ndarray, " equations"], frame: Frame
) -> tuple[tuple[tuple[float, ...], ...] | None, list[str]]:
    """Return the responses' correlation matrix, or None if it is the identity, and any notes.

    An exposure that is taken as exact has no errors to correlate.
    """
    if given is None:
        return None, []
    if isinstance(given, Real):
        if len(responses) > 2:
            raise InputError(
                "error_correlation is one number, and there are several exposures. Give each pair's, as in "
                f"{{{tuple(responses[:2])!r}: {given}}}, or a matrix."
            )
        given = {tuple(responses): given}
    matrix, notes = (_from_pairs if isinstance(given, Mapping) else _from_matrix)(given, responses, frame)
    remedy = "Give the correlations of the estimates' errors, not their covariances."
    check_entries(matrix, responses, "error_correlation", remedy)
    identity = np.eye(len(matrix))
    matrix = np.where(is_exact[:, None] | is_exact | (identity > 0), identity, (matrix + matrix.T) / 2)
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    if eigenvalues[0] < _LEAST_EIGENVALUE:
        worst = listing(responses[index] for index in np.argsort(-np.abs(eigenvectors[:, 0]))[:2])
        raise InputError(
            f"error_correlation is not positive definite (an eigenvalue is {eigenvalues[0]:.2g}), chiefly through "
            f"{worst}. Take all the correlations from one source, or drop an exposure that the others determine."
        )
    return None if (matrix == identity).all() else tuple(map(tuple, matrix.tolist())), notes


def _from_pairs(pairs: Mapping[Any, Any], responses: Sequence[str], frame: Frame) -> tuple[Matrix, list[str]]:
    """Fill in the pairs that are named. Those of columns that the formula leaves out are ignored."""
    matrix = np.eye(len(responses))
    seen: dict[frozenset[str | None], Real] = {}
    for pair, value in pairs.items():
        if not (isinstance(pair, tuple) and len(pair) == 2 and pair[0] != pair[1] and isinstance(value, Real)):
            raise InputError(
                f"error_correlation maps two different names to a number, as in {{{tuple(responses[:2])!r}: 0.3}}, "
                f"and not {pair!r} to {value!r}."
            )
        names = [frame.find(str(name)) for name in pair]
        for name in (str(name) for name, found in zip(pair, names, strict=True) if found is None):
            raise InputError(f"error_correlation names {name!r}, which is no column. {nearest(name, responses)}")
        if frozenset(names) in seen and seen[frozenset(names)] != value:
            raise InputError(f"error_correlation gives {pair[0]!r} and {pair[1]!r} two values. Keep one.")
        seen[frozenset(names)] = value
        if {*names} <= {*responses}:
            first, second = (responses.index(str(name)) for name in names)
            matrix[first, second] = matrix[second, first] = value
    is_idle = seen and not any(names <= {*responses} for names in seen)
    note = f"error_correlation names no pair of {listing(responses)}, so their errors are taken as independent."
    return matrix, [note] if is_idle else []


def _from_matrix(given: Any, responses: Sequence[str], frame: Frame) -> tuple[Matrix, list[str]]:
    """Select the responses' part of a matrix by its labels. Without labels, it must be in the formula's order."""
    matrix, headers = labelled_matrix(given, "error_correlation")
    labels, size = [frame.find(header) for header in headers], len(responses)
    named = [index for index, name in enumerate(responses) if name in labels]
    if not named and all(map(AUTOMATIC_LABEL.fullmatch, headers)) and matrix.shape == (size, size):
        return matrix, []
    if len(named) < 2 or matrix.shape != (len(headers), len(headers)):
        raise InputError(
            f"error_correlation needs a row and a column for each of {listing(responses)} in that order, or to be "
            f"square with labels that name two or more of them. It has shape {matrix.shape}"
            + (f", and the labels {listing(headers)}." if headers else ".")
        )
    places, whole = [labels.index(responses[index]) for index in named], np.eye(size)
    whole[np.ix_(named, named)] = matrix[np.ix_(places, places)]
    lacking = [name for name in responses if name not in labels]
    note = f"error_correlation does not name {listing(lacking)}, whose errors are taken as independent of the others'."
    return whole, [note] if lacking and len(named) < len(headers) else []
