"""Build a `Dataset` from published estimates: a row for each variant, with its associations and standard errors."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ivbma_jax.data.associations import Associations
from ivbma_jax.data.checks import limits
from ivbma_jax.data.checks.values import check_distinct, dropped_note, listing
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.frames.frame import Frame
from ivbma_jax.data.names import Names
from ivbma_jax.data.reduction import Reduction
from ivbma_jax.data.variants import table
from ivbma_jax.data.variants.correlation import aligned_correlation, check_correlation, square_notes
from ivbma_jax.data.variants.overlap import read_error_correlation
from ivbma_jax.data.variants.ratios import likely_ratios, ratio_note
from ivbma_jax.errors import InputError, nearest

_NAME = r"\s*(`[^`]+`|[^`~+\[\]|*]+?)\s*"
_EXACT = 1e-4  # an exposure without standard errors gets this share of its typical estimate


def from_summaries(
    formula: str,
    data: Any,
    se: Mapping[str, str | None] | None = None,
    correlation: Any = None,
    variants: str | None = None,
    odds_ratios: bool = False,
    error_correlation: Any = None,
) -> Dataset:
    """Read and check the arguments of `fit_summary`. A variant with a missing number, or not to be kept, is dropped."""
    frame = Frame(data)
    responses = [frame.require(name) for name in _parse(formula)]
    sources, exact_notes = _error_columns(se, responses, frame)
    columns, is_exact = [name for name in sources if name is not None], np.array([name is None for name in sources])
    if se is None and variants is None:  # as in TwoSampleMR's table
        variants = frame.find(table.NAMES)
    numbers = np.column_stack([frame.numbers(name) for name in (*responses, *columns)])
    keep, notes = table.rows_to_keep(frame)
    labels, gaps = table.variant_names(frame, variants, keep), np.isnan(numbers)
    used = keep & ~gaps.any(1)
    missing_counts = dict(zip((*responses, *columns), gaps[keep].sum(0).tolist(), strict=True))
    kept = tuple(np.array(labels)[used].tolist())
    names = Names(responses[0], tuple(responses[1:]), kept, ())
    _check_count(names, len(labels), correlation is not None, error_correlation is not None)
    check_distinct(names)
    estimates, errors = numbers[used, : len(responses)], np.ones((used.sum(), len(responses)))
    errors[:, ~is_exact] = numbers[used, len(responses) :]
    _check_numbers(estimates, errors, responses, sources, kept)
    typical_scores = np.sqrt(((estimates / errors[:, :1]) ** 2).mean(0))
    errors = np.where(is_exact, _EXACT * typical_scores * errors[:, :1], errors)
    between_responses, overlap_notes = read_error_correlation(error_correlation, responses, is_exact, frame)

    notes += frame.check_used() + dropped_note(used[keep], missing_counts) + exact_notes + overlap_notes
    notes += map(ratio_note, likely_ratios(responses, estimates, errors))
    notes += table.repetition_notes(frame, used, numbers[used], kept) + table.allele_notes(frame, used, labels)
    if correlation is not None:
        correlation, matching_notes = aligned_correlation(correlation, frame, labels, used)
        notes += matching_notes + check_correlation(correlation, kept)
        notes += square_notes(correlation, np.where(is_exact[1], 0, estimates[:, 1] / errors[:, 1]))
        correlation = (correlation + correlation.T) / 2
        np.fill_diagonal(correlation, 1)
    associations = Associations(errors, correlation, sources, variants, between_responses)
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
        index=None if used.all() else np.flatnonzero(used),
        notes=tuple(notes),
        formula=formula,
        associations=associations,
        odds_ratios=bool(odds_ratios),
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


def _error_columns(
    se: Mapping[str, str | None] | None, responses: Sequence[str], frame: Frame
) -> tuple[tuple[str | None, ...], list[str]]:
    """Name each response's column of standard errors. By default that of beta.outcome is se.outcome, and so on.

    An exposure without one has None, and a note unless `se` says None.
    """
    if se is None:
        usual = {name: frame.find(f"se{name[4:]}") for name in responses if name.lower().startswith("beta")}
        se = {name: column for name, column in usual.items() if column is not None}
    given = {frame.find(str(name)): column for name, column in se.items()} if isinstance(se, Mapping) else {}
    for name in responses:
        if not isinstance(given.get(name), str) and (name == responses[0] or given.get(name) is not None):
            raise InputError(f"se must name the column of standard errors of {name!r}, as in se={{{name!r}: 'se'}}.")
    notes = []
    if unnamed := [name for name in responses if name not in given]:
        for name in (str(name) for name in se if frame.find(str(name)) is None):
            raise InputError(f"se names {name!r}, which is no column. {nearest(name, unnamed)}")
        notes.append(
            f"There are no standard errors for {listing(unnamed)}, whose estimates are taken as exact. With weak "
            f"variants that biases the effects. Give their columns in se, or confirm with se={{{unnamed[0]!r}: None}}."
        )
    columns = (given.get(name) for name in responses)
    return tuple(None if column is None else frame.require(column) for column in columns), notes


def _check_count(names: Names, given: int, are_correlated: bool, overlap: bool) -> None:
    """Refuse too few variants, or too many for the limit or for the free memory."""
    count, exposures = len(names.instruments), len(names.endogenous)
    if count < exposures:
        raise InputError(
            f"{count} of the {given} variants are kept and have all their numbers, and each of the {exposures} "
            "exposures needs one. Add variants, or drop an exposure."
        )
    if are_correlated and count > limits.MAX_CORRELATED_VARIANTS:
        raise InputError(
            f"There are {count:,} correlated variants, and the limit is {limits.MAX_CORRELATED_VARIANTS:,}. Keep the "
            f"strongest, or prune them to at most {limits.MAX_VARIANTS:,} independent ones and leave out correlation."
        )
    if count > limits.MAX_VARIANTS:
        raise InputError(f"There are {count:,} variants, and the limit is {limits.MAX_VARIANTS:,}. Keep the strongest.")
    limits.check_variant_memory(count, exposures, overlap)


def _check_numbers(
    estimates: Float[np.ndarray, "variants equations"],
    errors: Float[np.ndarray, "variants equations"],
    responses: Sequence[str],
    columns: Sequence[str | None],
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
