"""Odds ratios that were given in place of their logarithms."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

_RATIO_NAME = re.compile(r"(?<![a-z])(or|hr|rr|(odds|hazard|risk)[ ._]?ratios?)(?![a-z])", re.IGNORECASE)
_LOGARITHM_NAME = re.compile(r"log|(?<![a-z])ln|beta", re.IGNORECASE)
_NEAR_ONE, _FAR_FROM_ZERO, _LEAST_VARIANTS = 0.2, 5, 3


def likely_ratios(
    responses: Sequence[str],
    estimates: Float[np.ndarray, "variants equations"],
    errors: Float[np.ndarray, "variants equations"],
) -> list[str]:
    """Name the columns that are all positive, and either are called ratios or gather at 1, far from 0."""
    found = []
    for name, values, standard_errors in zip(responses, estimates.T, errors.T, strict=True):
        is_called_so = _RATIO_NAME.search(name) and not _LOGARITHM_NAME.search(name)
        gathers_at_one = (
            len(values) >= _LEAST_VARIANTS
            and np.median(np.abs(values - 1)) < _NEAR_ONE
            and np.median(values / standard_errors) > _FAR_FROM_ZERO
        )
        if values.min() > 0 and (is_called_so or gathers_at_one):
            found.append(name)
    return found


def ratio_note(name: str) -> str:
    """Tell the user what to do about a column that `likely_ratios` names."""
    return (
        f"{name!r} looks like odds ratios or hazard ratios, and is fitted as it stands. If it holds ratios, the answer "
        "is wrong: give their logarithms, with the standard errors of the logarithms."
    )
