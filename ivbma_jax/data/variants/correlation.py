"""Match a correlation matrix to the variants, and check it."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ivbma_jax.data.checks.values import listing
from ivbma_jax.data.frames.frame import Frame
from ivbma_jax.data.variants.table import effect_alleles
from ivbma_jax.errors import InputError

_ROUNDING = 1e-3  # in a published correlation
_LEAST_EIGENVALUE, _SHAKY_EIGENVALUE = 1e-8, 1e-2
_WITH_ALLELES = re.compile(r"(.+?)[_:.]([ACGT]+|[DI])[_:./]([ACGT]+|[DI])", re.IGNORECASE)
AUTOMATIC_LABEL = re.compile(r"(V|X|column_?)?\d+")  # what R, pandas and polars call columns that have no names
_MANY_PAIRS, _STRONG_CORRELATION, _STRONG_Z = 10, 0.3, 3


def aligned_correlation(
    correlation: Any, frame: Frame, labels: list[str], used: Bool[np.ndarray, " given"]
) -> tuple[Float[np.ndarray, "variants variants"], list[str]]:
    """Select the correlations of the `used` rows, by the matrix's labels or else by position, and add any notes."""
    matrix, headers = labelled_matrix(correlation)
    rows = np.flatnonzero(used)
    names = [labels[row] for row in rows]
    order = _find(names, headers)
    if order is None and set(headers) & set(labels):
        lacking = [name for name in names if name not in headers]
        raise InputError(f"correlation has no column for {listing(lacking)}. Add them, or drop them.")
    for name in frame.columns if headers else ():  # the names may be in a column that variants= does not give
        if order is None and (column := frame.peek(name)) is not None and column.dtype.kind == "O":
            order = _find([str(value) for value in column[used]], headers)

    size = len(labels) if order is None else len(headers)
    if matrix.shape != (size, size):
        unmatched = f", or labels that name them, unlike {headers[0]!r}" if headers and order is None else ""
        raise InputError(
            f"correlation has shape {matrix.shape}. It needs a row and a column for each of {size} variants{unmatched}."
        )
    if order is None:
        note = (
            f"The labels of correlation, such as {listing(headers[:2])}, do not name every variant, so it is matched "
            "by position. Check its order, or spell the names alike and give their column in variants=."
        )
        return matrix[np.ix_(rows, rows)], [] if all(map(AUTOMATIC_LABEL.fullmatch, headers)) else [note]
    signs, notes = _orient([headers[position] for position in order], names, frame, rows)
    return matrix[np.ix_(order, order)] * np.outer(signs, signs), notes


def labelled_matrix(correlation: Any, option: str = "correlation") -> tuple[np.ndarray, list[str]]:
    """Return a matrix's numbers, with its rows in its columns' order, and its labels if it has any."""
    headers: list[str] = []
    if hasattr(correlation, "to_pandas"):
        correlation = correlation.to_pandas()
    if isinstance(correlation, pd.DataFrame):
        if correlation.shape[1] == len(correlation) + 1:  # as read from a file, with the rows' names first
            correlation = correlation.set_index(correlation.columns[0])
        headers, index = (list(map(str, axis)) for axis in (correlation.columns, correlation.index))
        if len(index) == len(headers) and (order := _find(headers, index)) is not None:
            correlation = correlation.iloc[order]
        elif all(map(AUTOMATIC_LABEL.fullmatch, headers)) and not all(map(AUTOMATIC_LABEL.fullmatch, index)):
            headers = index
    try:
        return np.asarray(correlation, dtype=float), headers
    except (TypeError, ValueError) as error:
        raise InputError(f"{option} must be a matrix of numbers ({error}).") from error


def _find(names: Sequence[str], headers: Sequence[str]) -> list[int] | None:
    """Find each name's own header: as it is, or else less case and punctuation, or else less alleles too."""
    for key in (str, _plain, lambda name: _plain(_without_alleles(name))):
        wanted, offered = [key(name) for name in names], [key(header) for header in headers]
        counts = Counter(offered)
        if len(set(wanted)) == len(wanted) and all(counts[name] == 1 for name in wanted):
            positions = {name: position for position, name in enumerate(offered)}
            return [positions[name] for name in wanted]
    if repeated := [name for name in names if headers.count(name) > 1]:
        raise InputError(f"correlation repeats {listing(dict.fromkeys(repeated))}. Give each one row and one column.")
    return None


def _plain(name: str) -> str:
    """Undo what R does to a column's name, which turns "1:2345" into "X1.2345"."""
    return re.sub(r"[\W_]+", ".", re.sub(r"^X(?=\d+\W)", "", name.strip())).casefold()


def _without_alleles(name: str) -> str:
    return match[1] if (match := _WITH_ALLELES.fullmatch(name.strip())) else name


def _orient(
    headers: Sequence[str], names: Sequence[str], frame: Frame, rows: np.ndarray
) -> tuple[Float[np.ndarray, " variants"], list[str]]:
    """Find the signs that make the correlations count the effect alleles, where labels such as rs1_A_G show theirs."""
    signs = np.ones(len(headers))
    matches = {
        position: match
        for position, (header, name) in enumerate(zip(headers, names, strict=True))
        if (match := _WITH_ALLELES.fullmatch(header.strip())) and _plain(header) != _plain(name)
    }
    if not matches:
        return signs, []
    columns = effect_alleles(frame)
    if not columns:
        return signs, [
            f"correlation has alleles in its labels, as in {headers[min(matches)]!r}, and the data have no column "
            "'effect_allele' to compare them with. Its signs are taken to count the same alleles as the estimates."
        ]
    column, alleles = next(iter(columns.items()))
    unknown, notes = [], []
    for position, match in matches.items():
        if alleles[rows[position]] == match[3].upper():
            signs[position] = -1
        elif alleles[rows[position]] != match[2].upper():
            unknown.append(headers[position])
    if np.ptp(signs):
        notes.append(
            f"correlation counts the first allele of each label, and {column!r} is the second for "
            f"{listing(np.array(headers)[signs < 0].tolist())}. The signs of their correlations are reversed to match. "
            "If that was done already, remove the alleles from the labels."
        )
    if unknown:
        notes.append(
            f"{column!r} has neither allele of {listing(unknown)} in correlation, so the signs of their correlations "
            "may be wrong. Check the strand, or drop them."
        )
    return signs, notes


def square_notes(matrix: Float[np.ndarray, "variants variants"], z: Float[np.ndarray, " variants"]) -> list[str]:
    """Note a matrix that has no negative entry, although it is large or an exposure's z-scores call for one."""
    pairs = np.triu(matrix, 1)
    opposed = pairs[np.ix_(z > _STRONG_Z, z < -_STRONG_Z)], pairs[np.ix_(z < -_STRONG_Z, z > _STRONG_Z)]
    has_opposed_pair = any((block > _STRONG_CORRELATION).any() for block in opposed)
    if pairs.min() < 0 or not (has_opposed_pair or (pairs > _ROUNDING).sum() >= _MANY_PAIRS):
        return []
    return [
        "correlation has no negative entry, so it may hold squared correlations (r²) or D'. If so, the answer is "
        "wrong: give the signed correlations r, for the alleles that the estimates count."
    ]


def check_entries(matrix: Float[np.ndarray, "size size"], labels: Sequence[str], option: str, remedy: str) -> None:
    """Refuse entries that no correlation matrix has. `option` names the argument that gave them."""
    for wrong, fault in (
        (~np.isfinite(matrix), "is missing or infinite"),
        (np.diag(np.abs(np.diag(matrix) - 1) > _ROUNDING), "is not 1 on its diagonal"),
        (np.abs(matrix) > 1 + _ROUNDING, "lies outside -1 to 1"),
        (np.abs(np.nan_to_num(matrix) - np.nan_to_num(matrix).T) > _ROUNDING, "is not symmetric"),
    ):
        for row, column in np.argwhere(wrong):
            raise InputError(
                f"{option} {fault}: it is {matrix[row, column]:g} for {labels[row]!r} and {labels[column]!r}. {remedy}"
            )


def check_correlation(matrix: Float[np.ndarray, "variants variants"], labels: Sequence[str]) -> list[str]:
    """Refuse what is no correlation matrix, and return a note on one that is nearly singular."""
    remedy = "Give the variants' signed correlations, not their squares or covariances."
    check_entries(matrix, labels, "correlation", remedy)
    eigenvalues, eigenvectors = np.linalg.eigh((matrix + matrix.T) / 2 + np.diag(1 - np.diag(matrix)))
    worst = listing(labels[index] for index in np.argsort(-np.abs(eigenvectors[:, 0]))[:2])
    if eigenvalues[0] < _LEAST_EIGENVALUE:
        raise InputError(
            f"correlation is not positive definite (an eigenvalue is {eigenvalues[0]:.2g}), chiefly through {worst}. "
            "Drop variants that others determine, and take all the correlations from one sample."
        )
    note = (
        f"correlation is nearly singular (an eigenvalue is {eigenvalues[0]:.2g}), chiefly through {worst}. Small "
        "errors in it or in the estimates can then move the answer far. Compare a fit with fewer variants."
    )
    return [note] if eigenvalues[0] < _SHAKY_EIGENVALUE else []
