"""Checks on counts and on single values."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Real

from ivbma_jax.data.checks import limits
from ivbma_jax.data.checks.missing_codes import codes_in, looks_like_code
from ivbma_jax.data.names import INTERCEPT, Names
from ivbma_jax.data.reduction import row_blocks
from ivbma_jax.errors import InputError


def listing(names: Iterable[str], most: int = 8) -> str:
    """Join quoted names for a message, as in "'a', 'b' and 3 more"."""
    quoted = [repr(name) for name in names]
    if len(quoted) > most:
        quoted[most - 1 :] = [f"{len(quoted) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(quoted[:-1]), *quoted[-1:]]))


def check_names(names: Names, intercept: bool) -> None:
    """Refuse too many columns, too few, or a name that is used twice."""
    limits.check_width(len(names.columns))
    if not names.endogenous and (names.instruments or not names.controls):
        raise InputError(
            "There is no endogenous variable. Give at least one or, for a plain regression, controls alone."
        )
    if intercept and INTERCEPT in names.columns:
        raise InputError(f"The name {INTERCEPT!r} is taken by the intercept. Remove or rename that column.")
    check_distinct(names)
    candidates = len(names.instruments) + len(names.controls)
    if candidates < len(names.endogenous):
        raise InputError(
            f"The model is not identified: {listing(names.endogenous)} need(s) {len(names.endogenous)} "
            f"instrument(s), and there are {candidates} candidate(s). Add instruments."
        )


def check_distinct(names: Names) -> None:
    """Refuse a name that is used twice."""
    name, count = Counter(names.columns).most_common(1)[0]
    if count > 1:
        raise InputError(f"{name!r} appears {count} times. Give each variable one role and its own name.")


def check_alignment(columns: Mapping[str, Any]) -> list[str]:
    """Refuse pandas objects whose labels show the same rows in different orders. Note labels that differ."""
    indexes = [(name, column.index) for name, column in columns.items() if hasattr(column, "iloc")]
    unlike = []
    for name, index in indexes[1:]:
        first, reference = indexes[0]
        if len(index) != len(reference) or index.equals(reference):
            continue
        if index.isin(reference).all() and reference.isin(index).all():
            raise InputError(f"{name!r} and {first!r} have their index in different orders. Sort them alike.")
        unlike.append(name)
    if not unlike:
        return []
    return [
        f"The index of {listing(unlike)} is not that of {first!r}, and rows are matched by position. "
        "To match them by label, join the columns in one frame."
    ]


def check_rows(complete: Bool[np.ndarray, " rows"], missing_counts: dict[str, int]) -> None:
    """Refuse fewer than three complete rows. `missing_counts` has each column's number of missing values."""
    kept = int(complete.sum())
    if kept >= 3:
        return
    if kept == len(complete):
        raise InputError(f"The data have {kept} row(s), too few to fit. Give at least 3.")
    worst = max(missing_counts, key=missing_counts.__getitem__)
    raise InputError(
        f"Only {kept} of {len(complete)} rows are complete, too few to fit: {worst!r} is missing in "
        f"{missing_counts[worst]}. Fill in or leave out that column."
    )


def dropped_note(complete: Bool[np.ndarray, " rows"], missing_counts: dict[str, int]) -> list[str]:
    """Return a note on how many rows are dropped and for which columns, if any are."""
    dropped = len(complete) - int(complete.sum())
    columns = listing(name for name, count in missing_counts.items() if count)
    return [f"Dropped {dropped} of {len(complete)} rows for missing values in {columns}."] if dropped else []


def check_weights(weights: Real[np.ndarray, " rows"], name: str) -> None:
    """Refuse weights that are not positive."""
    if weights.min() <= 0:
        raise InputError(
            f"The weights {name!r} include {weights.min():g}. They must be positive: correct or remove those rows."
        )


def check_exposure(exposure: Real[np.ndarray, " rows"], name: str) -> None:
    """Refuse an exposure that is not positive and finite. Missing values pass."""
    wrong = exposure[(exposure <= 0) | np.isinf(exposure)]
    if wrong.size:
        raise InputError(
            f"The exposure {name!r} includes {wrong[0]:g}. A count's mean is proportional to it, so it must be "
            "positive and finite: give the exposure itself and not its logarithm, and remove rows that have none."
        )


def check_values(blocks: Sequence[Real[np.ndarray, "rows ..."]], names: Sequence[str]) -> list[str]:
    """Refuse values that are not finite, and return notes on those that look like missing-value codes."""
    low, high = np.full(len(names), np.inf), np.full(len(names), -np.inf)
    for _, block in row_blocks(blocks):
        low, high = np.minimum(low, block.min(axis=0)), np.maximum(high, block.max(axis=0))
    notes = []
    columns = (column for block in blocks for column in (block.T if block.ndim == 2 else [block]))
    for name, column, least, most in zip(names, columns, low.tolist(), high.tolist(), strict=True):
        size = max(-least, most)
        if not np.isfinite(size):
            raise InputError(f"{name!r} has infinite values. Correct them, or mark them as missing.")
        if size > limits.MAX_MAGNITUDE or 0 < size < 1 / limits.MAX_MAGNITUDE:
            raise InputError(f"{name!r} has values of size {size:.0e}, too extreme to square. Rescale it.")
        if (looks_like_code(least) or looks_like_code(most)) and (codes := codes_in(column)):
            notes.append(
                f"{name!r} has the value {' and the value '.join(f'{code:.10g}' for code in codes)}, far from its "
                "others, which looks like a code for missing. If it is one, replace it with an empty value, or give it "
                "to the missing option when reading the file."
            )
    return notes
