"""Splines that go on beyond the range on which they were fitted, and record that they did."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ivbma_jax.errors import DataWarning

_OUTSIDE = "outside"
_NEGLIGIBLE = 1e-4  # of the range: a value that rounding has put outside deserves no warning


def extrapolating(spline: Callable[..., Any]) -> Callable[..., Any]:
    """Make one of formulaic's splines continue its end pieces in new data, unless its call says what to do there."""

    @functools.wraps(spline)
    def extended(values: Any, *args: Any, _state: dict[str, Any], **keywords: Any) -> Any:
        if "knots" in _state and "extrapolation" not in keywords:
            keywords["extrapolation"] = "extend"
            numbers = np.asarray(values, dtype=float)
            low, high = _state["lower_bound"], _state["upper_bound"]
            if count := int((np.maximum(low - numbers, numbers - high) > _NEGLIGIBLE * (high - low)).sum()):
                _state[_OUTSIDE] = count
        return spline(values, *args, _state=_state, **keywords)

    return extended


def warn_of_extrapolation(name: str, states: Mapping[str, dict[str, Any]]) -> None:
    """Warn of each spline in a factor that has just been evaluated outside its range, and clear that record."""
    for state in states.values():
        if count := state.pop(_OUTSIDE, 0):
            warnings.warn(
                f"{name!r} was fitted from {state['lower_bound']:.6g} to {state['upper_bound']:.6g}, and {count} new "
                "value(s) lie outside that range. The spline is extrapolated, which soon becomes unreliable.",
                DataWarning,
                stacklevel=2,
            )
