"""Numbers that surveys and instruments write in place of a missing value."""

import re
from itertools import takewhile

import numpy as np
from jaxtyping import Real

# 99, 998, 9997, -999.99, 88 and 777, and the negative digits -7 to -9.
REPEATED_DIGITS = re.compile(r"-?(9+[4-9](\.9+)?|88+|77+)|-[789]|-9\.99+")
INTEGER_LIMITS = frozenset(limit for bits in (15, 31) for limit in (-(2**bits), 1 - 2**bits, 2**bits - 1))
FILL_VALUE = 1e20  # gridded data mark their gaps with this or more


def looks_like_code(value: float) -> bool:
    """Say whether a number is written like a code for missing. Seven digits undo the rounding of single precision."""
    text = f"{value:.0f}" if value.is_integer() else f"{value:.7g}"
    return abs(value) >= FILL_VALUE or value in INTEGER_LIMITS or bool(REPEATED_DIGITS.fullmatch(text))


def codes_in(column: Real[np.ndarray, " rows"]) -> list[float]:
    """Return the likely codes for missing at a column's two ends.

    A code must stand apart: it is further from the other values than they are wide, or it is well below zero and none
    of them is negative.
    """
    values = np.unique(column)
    low = list(takewhile(looks_like_code, map(float, values)))
    high = list(takewhile(looks_like_code, map(float, values[::-1])))
    rest = values[len(low) : len(values) - len(high)].astype(float)
    if not rest.size:
        return []
    least, most = rest[0], rest[-1]
    return [
        code
        for code in (*low, *high[::-1])
        if (code < -10 and least >= 0) or max(least - code, code - most) > most - least
    ]
