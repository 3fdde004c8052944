"""Checks on counts and on single values."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Bool, Real

from ivbma_jax.data import limits
from ivbma_jax.data.names import INTERCEPT, Names
from ivbma_jax.data.reduction import row_blocks
from ivbma_jax.errors import InputError

NINES = [10.0**digits - 1 for digits in range(2, 10)]
MISSING_CODES = frozenset([*NINES, *(-code for code in NINES), -888.0, -8888.0, -99.9, -99.99, -999.9])


def listing(names: Iterable[str], most: int = 8) -> str:
    """Quoted names for a message."""
    quoted = [repr(name) for name in names]
    if len(quoted) > most:
        quoted[most - 1 :] = [f"{len(quoted) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(quoted[:-1]), *quoted[-1:]]))


def check_names(names: Names, intercept: bool) -> None:
    """Refuse too many columns, too few, or a name that is used twice."""
    limits.check_width(len(names.columns))
    if not names.endogenous:
        raise InputError("There is no endogenous variable. Give at least one.")
    if intercept and INTERCEPT in names.columns:
        raise InputError(f"The name {INTERCEPT!r} is taken by the intercept. Remove or rename that column.")
    name, count = Counter(names.columns).most_common(1)[0]
    if count > 1:
        raise InputError(f"{name!r} appears {count} times. Give each variable one role and its own name.")
    candidates = len(names.instruments) + len(names.controls)
    if candidates < len(names.endogenous):
        raise InputError(
            f"The model is not identified: {listing(names.endogenous)} need(s) {len(names.endogenous)} "
            f"instrument(s), and there are {candidates} candidate(s). Add instruments."
        )


def check_rows(complete: Bool[np.ndarray, " rows"], absent: dict[str, int]) -> None:
    """Refuse fewer than three rows. `absent` counts the missing values of each column."""
    kept = int(complete.sum())
    if kept >= 3:
        return
    if kept == len(complete):
        raise InputError(f"The data have {kept} row(s), too few to fit. Give at least 3.")
    worst = max(absent, key=absent.__getitem__)
    raise InputError(
        f"Only {kept} of {len(complete)} rows are complete, too few to fit: {worst!r} is missing in "
        f"{absent[worst]}. Fill in or leave out that column."
    )


def dropped_note(complete: Bool[np.ndarray, " rows"], absent: dict[str, int]) -> list[str]:
    """Say how many rows are dropped, and for which columns."""
    dropped = len(complete) - int(complete.sum())
    columns = listing(name for name, count in absent.items() if count)
    return [f"Dropped {dropped} of {len(complete)} rows for missing values in {columns}."] if dropped else []


def check_weights(weights: Real[np.ndarray, " rows"], name: str) -> None:
    """Refuse weights that are not precisions."""
    if weights.min() <= 0:
        raise InputError(
            f"The weights {name!r} include {weights.min():g}. They are precisions, so they must be "
            "positive: correct or remove those rows."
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
        notes += [
            f"{name!r} has the value {code:.10g}, far from its others, which looks like a code for "
            "missing. If it is one, replace it with an empty value."
            for code in sorted({least, most} & MISSING_CODES)
            if least < most and _stands_apart(column, code, least, most)
        ]
    return notes


def _stands_apart(column: Real[np.ndarray, " rows"], code: float, least: float, most: float) -> bool:
    """Whether an extreme value is the only negative one, or further from the rest than they are wide."""
    low, high = most, least
    for _, block in row_blocks([column]):
        rest = block[block != code]
        low, high = rest.min(initial=low), rest.max(initial=high)
    return bool(code < 0 <= low or max(low - code, code - high) > high - low)
