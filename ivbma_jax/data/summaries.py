"""Build a `Dataset` from published estimates: a row for each variant, with its associations and standard errors."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ivbma_jax.data.associations import Associations
from ivbma_jax.data.checks.values import check_names, dropped_note, listing
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.frames.frame import Frame
from ivbma_jax.data.names import Names
from ivbma_jax.data.reduction import Reduction
from ivbma_jax.errors import InputError

MOST_VARIANTS = 2000
_ROUNDING = 1e-3  # in a published correlation
_LEAST_EIGENVALUE, _SHAKY_EIGENVALUE = 1e-8, 1e-2
_NAME = r"\s*(`[^`]+`|[^`~+\[\]|*]+?)\s*"


def from_summaries(
    formula: str, data: Any, se: Mapping[str, str], correlation: Any = None, variants: str | None = None
) -> Dataset:
    """Read and check the arguments of `fit_summary`. A variant with a missing number is dropped."""
    frame = Frame(data)
    responses = [frame.require(name) for name in _parse(formula)]
    columns = _error_columns(se, responses, frame)
    numbers = np.column_stack([frame.numbers(name) for name in (*responses, *columns)])
    labels, gaps = _variant_names(frame, variants), np.isnan(numbers)
    complete = ~gaps.any(1)
    missing_counts = dict(zip((*responses, *columns), gaps.sum(0).tolist(), strict=True))
    kept = tuple(np.array(labels)[complete].tolist())
    names = Names(responses[0], tuple(responses[1:]), kept, ())
    _check_count(names, len(labels))
    check_names(names, intercept=False)
    estimates, errors = np.hsplit(numbers[complete], 2)
    _check_numbers(estimates, errors, responses, columns, kept)

    notes = frame.check_used() + dropped_note(complete, missing_counts)
    if correlation is not None:
        correlation = _aligned_correlation(correlation, labels, complete)
        notes += _check_correlation(correlation, kept)
        correlation = (correlation + correlation.T) / 2
        np.fill_diagonal(correlation, 1)
    associations = Associations(errors, correlation, columns, variants)
    y, x = estimates[:, 0], estimates[:, 1:]
    rows = associations.rows(y, x)
    count, width = rows.shape
    return Dataset(
        y=y,
        x=x,
        z=np.eye(count),
        w=np.empty((count, 0)),
        names=names,
        intercept=False,
        reduction=Reduction(float(count), float(count), np.zeros(width), np.pad(rows, ((0, width - count), (0, 0)))),
        dropped=len(labels) - count,
        index=None if complete.all() else np.flatnonzero(complete),
        notes=tuple(notes),
        formula=formula,
        associations=associations,
    )


def _parse(formula: str) -> list[str]:
    """Return the names in `outcome ~ exposure + ...`, the outcome's first."""
    if isinstance(formula, str) and re.match(rf"{_NAME}(\+{_NAME})+~", formula):
        raise InputError(
            f"{formula!r} has several outcomes, and published estimates do not give the correlation between their "
            "sampling errors. Fit each outcome on its own."
        )
    if not isinstance(formula, str) or not re.fullmatch(rf"{_NAME}~{_NAME}(\+{_NAME})*", formula):
        raise InputError(
            f"With summary statistics the formula is 'outcome ~ exposure + exposure', not {formula!r}. "
            "Each is a column of estimates, and the rows are the instruments."
        )
    return [name.strip("`") for name in re.findall(rf"{_NAME}(?:[~+]|$)", formula)]


def _error_columns(se: Mapping[str, str], responses: Sequence[str], frame: Frame) -> tuple[str, ...]:
    """Name each response's column of standard errors."""
    given = {frame.find(str(name)): column for name, column in se.items()} if isinstance(se, Mapping) else {}
    for name in responses:
        if not isinstance(given.get(name), str):
            raise InputError(f"se must name the column of standard errors of {name!r}, as in se={{{name!r}: 'se'}}.")
    return tuple(frame.require(given[name]) for name in responses)


def _variant_names(frame: Frame, variants: str | None) -> list[str]:
    """Name the variants from a column, or else from an index of text, or else Z1, Z2, ...."""
    if variants is not None:
        given = frame.series(variants)
    elif frame.index is not None and frame.index.inferred_type == "string":
        given = frame.index.to_series()
    else:
        return list(Names.numbered(1, len(frame), 0).instruments)
    source, labels = "The index" if variants is None else repr(variants), [str(label) for label in given]
    if given.isna().any():
        raise InputError(f"{source} gives some variant no name. Name every one.")
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise InputError(f"{source} repeats {listing(repeated)}. Give each variant one row.")
    return labels


def _check_count(names: Names, given: int) -> None:
    """Refuse too few or too many variants."""
    count, exposures = len(names.instruments), len(names.endogenous)
    if count < exposures:
        raise InputError(
            f"{count} of the {given} variants have all their numbers, and each of the {exposures} exposures needs one. "
            "Add variants, or drop an exposure."
        )
    if count > MOST_VARIANTS:
        raise InputError(f"There are {count:,} variants, and the limit is {MOST_VARIANTS:,}. Keep the strongest.")


def _check_numbers(
    estimates: Float[np.ndarray, "variants equations"],
    errors: Float[np.ndarray, "variants equations"],
    responses: Sequence[str],
    columns: Sequence[str],
    labels: Sequence[str],
) -> None:
    """Refuse standard errors that are not positive, and estimates that are infinite, all zero or collinear."""
    for name, values, column, standard_errors in zip(responses, estimates.T, columns, errors.T, strict=True):
        for bad in np.flatnonzero(~np.isfinite(standard_errors) | (standard_errors <= 0)).tolist():
            raise InputError(
                f"{column!r} is {standard_errors[bad]:g} for the variant {labels[bad]!r}, and a standard error must "
                "be positive and finite. Correct it, or drop that row."
            )
        for bad in np.flatnonzero(~np.isfinite(values)).tolist():
            raise InputError(f"{name!r} is infinite for the variant {labels[bad]!r}. Correct it, or drop that row.")
        if not values.any():
            raise InputError(f"{name!r} is zero for every variant. Check that it is the column of estimates.")
    exposures = estimates[:, 1:] / errors[:, :1]
    if np.linalg.matrix_rank(exposures / np.linalg.norm(exposures, axis=0)) < exposures.shape[1]:
        raise InputError(f"The associations with {listing(responses[1:])} are collinear. Drop an exposure.")


def _aligned_correlation(correlation: Any, labels: list[str], complete: Bool[np.ndarray, " given"]) -> np.ndarray:
    """Select the kept variants' correlations: by name if a frame's columns name them, and otherwise by position."""
    size, order = len(labels), np.flatnonzero(complete)
    if isinstance(correlation, pd.DataFrame):
        if correlation.shape[1] == len(correlation) + 1:  # as read from a file, with the rows' names first
            correlation = correlation.set_index(correlation.columns[0])
        headers, index = (list(map(str, axis)) for axis in (correlation.columns, correlation.index))
        if sorted(index) == sorted(headers):
            correlation = correlation.iloc[[index.index(name) for name in headers]]
        if set(headers) & set(labels):
            if lacking := [labels[row] for row in order if labels[row] not in headers]:
                raise InputError(f"correlation has no column for {listing(lacking)}. Add them, or drop them.")
            size, order = len(headers), np.array([headers.index(labels[row]) for row in order])
    try:
        matrix = np.asarray(correlation, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"correlation must be a matrix of numbers ({error}).") from error
    if matrix.shape != (size, size):
        raise InputError(
            f"correlation has shape {matrix.shape}. It needs a row and a column for each of {size} variants."
        )
    return matrix[np.ix_(order, order)]


def _check_correlation(matrix: Float[np.ndarray, "variants variants"], labels: Sequence[str]) -> list[str]:
    """Refuse what is no correlation matrix, and return a note on one that is nearly singular."""
    for wrong, fault in (
        (~np.isfinite(matrix), "is missing or infinite"),
        (np.diag(np.abs(np.diag(matrix) - 1) > _ROUNDING), "is not 1 on its diagonal"),
        (np.abs(matrix) > 1 + _ROUNDING, "lies outside -1 to 1"),
        (np.abs(np.nan_to_num(matrix) - np.nan_to_num(matrix).T) > _ROUNDING, "is not symmetric"),
    ):
        for row, column in np.argwhere(wrong):
            raise InputError(
                f"correlation {fault}: it is {matrix[row, column]:g} for {labels[row]!r} and {labels[column]!r}. "
                "Give the variants' signed correlations, not their squares or covariances."
            )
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
