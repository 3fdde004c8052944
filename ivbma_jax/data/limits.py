"""Sizes past which input is refused, before the time and memory are spent."""

from ivbma_jax.errors import InputError

MAX_COLUMNS = 2_000  # in all roles together, after categories and interactions are expanded
MAX_LEVELS = 1_000  # of one category in a formula
MAX_CROSSED_LEVELS = 5_000  # of three or more absorbed factors, leaving out the largest
MAX_FORMULA_LENGTH = 100_000  # characters
MAX_MAGNITUDE = 1e100  # sums of squares must not overflow


def check_width(columns: int) -> None:
    """Refuse a model with too many columns."""
    if columns > MAX_COLUMNS:
        raise InputError(
            f"The model has {columns:,} columns or more, and the limit is {MAX_COLUMNS:,}. "
            "Use fewer variables or interactions, or absorb large categories as fixed effects."
        )


def check_memory(rows: int, columns: int) -> None:
    """Refuse to build a matrix of doubles that the free memory cannot hold, with room to work on it."""
    needed = 2 * 8 * rows * columns
    if needed < 2**28:
        return
    import psutil

    available = psutil.virtual_memory().available
    if needed > available:
        raise InputError(
            f"{rows:,} rows of {columns:,} columns need {needed / 1e9:.1f} GB, and {available / 1e9:.1f} GB "
            "is free. Absorb large categories as fixed effects, or use fewer columns or rows."
        )
