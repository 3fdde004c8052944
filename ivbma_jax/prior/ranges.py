"""The values that the fields of a `Prior` may take."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ivbma_jax.errors import InputError

FLAGS = (
    "standardize",
    "select_intercept",
    "select_endogenous",
    "controls_as_instruments",
    "heredity",
    "correlated_utilities",
    "learn_instruments",
    "keep_needed_controls",
    "learn_direct_effects",
)
REQUIRED = ("slab_scale", "error_scale", "endogeneity_scale", "exogeneity", "inclusion")
POSITIVE = ("a positive number", lambda value: 0 < value < math.inf)
_OPEN = ("between 0 and 1, exclusive", lambda value: 0 < value < 1)
# For each field: how deep in mappings its numbers may lie, what they must be in words, and the test of that.
RANGES: dict[str, tuple[tuple[int, ...], str, Any]] = {
    "slab_scale": ((0,), *POSITIVE),
    "intercept_scale": ((0,), *POSITIVE),
    "error_df": ((0,), *POSITIVE),
    "error_scale": ((0, 1), *POSITIVE),
    "endogeneity_df": ((0,), "at least 1, or None for a normal prior", lambda value: 1 <= value < math.inf),
    "endogeneity_scale": ((0,), *POSITIVE),
    "exogeneity": ((0, 1), "True, 'each', or a probability below 1", lambda value: 0 <= value < 1),
    "inclusion": ((0,), *_OPEN),
    "equation_inclusion": ((1,), *_OPEN),
    "variable_inclusion": ((1, 2), "between 0 and 1", lambda value: 0 <= value <= 1),
    "expected_size": ((0, 1), *POSITIVE),
    "max_size": ((0, 1), "a whole number, 0 or more", lambda value: value >= 0 and value.is_integer()),
    "theory_inclusion": ((1,), *_OPEN),
}


def check_numbers(field: str, value: Any, depths: tuple[int, ...], allowed: str, holds: Any, depth: int = 0) -> None:
    """Check a number, or the numbers in mappings nested to one of `depths`. A traced one's value passes."""
    if isinstance(value, Mapping) and depth < max(depths):
        for item in value.values():
            check_numbers(field, item, depths, allowed, holds, depth + 1)
    elif depth not in depths:
        raise InputError(f"Prior({field}=...) takes a mapping from names to numbers, not {value!r}.")
    elif isinstance(value, jax.core.Tracer):
        if value.ndim:
            raise InputError(f"Prior({field}=...) takes single numbers, not an array of shape {value.shape}.")
    else:
        is_number = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
        if not (is_number and holds(float(value))):
            raise InputError(f"Prior({field}=...) must be {allowed}, not {value!r}.")


def checked_normals(coefficients: Any) -> dict[str, Any] | None:
    """Check the field `coefficients`, and copy it with each (mean, sd) as a tuple. An empty one becomes None."""

    def pair(name: str, value: Any) -> tuple[Any, Any]:
        is_pair = len(value) == 2 if isinstance(value, tuple | list) else getattr(value, "shape", None) == (2,)
        if not is_pair:
            raise InputError(f"Prior(coefficients=...) takes (mean, sd) for {name!r}, not {value!r}.")
        mean, sd = value
        check_numbers("coefficients", mean, (0,), f"given a finite mean for {name!r}", math.isfinite)
        check_numbers("coefficients", sd, (0,), f"given a positive, finite sd for {name!r}", POSITIVE[1])
        return mean, sd

    if coefficients is None:
        return None
    if not isinstance(coefficients, Mapping):
        raise InputError(f"Prior(coefficients=...) takes a mapping such as {{'x': (0.5, 0.1)}}, not {coefficients!r}.")
    return {
        name: {outcome: pair(name, item) for outcome, item in value.items()}
        if isinstance(value, Mapping)
        else pair(name, value)
        for name, value in coefficients.items()
    } or None
