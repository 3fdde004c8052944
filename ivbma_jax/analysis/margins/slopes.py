"""The derivative of a factor in one of its variables, which for an expression is taken numerically."""

import numpy as np
from jaxtyping import Float

from ivbma_jax.analysis.margins.regressors import Regressors
from ivbma_jax.errors import InputError

_STEP = 1e-5  # of the variable's standard deviation, or of its value if that is less
_SMALLEST = 1e-6  # a value counts as at least this share of the standard deviation
# Doubling a step doubles the change in a smooth function, and leaves a jump as it is. A root at 0 lies between.
_SMOOTH, _JUMP = 1.9, 1.02
_ROUNDING = 1e-12


def factor_slope(
    regressors: Regressors, name: str, variable: str, fitted: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, "rows width"]:
    """Differentiate a numeric factor in each row. A jump, as in `I(x > 0)`, adds nothing.

    The difference is central, except beside a jump and at the ends of the `fitted` values, past which a spline or a
    root may not be defined.

    Raises:
        InputError: if the derivative is infinite in some row.
    """
    centre, values = np.asarray(regressors.value(name)), np.asarray(regressors.variables[variable])
    if regressors.factors[name].code in (None, "_column_0"):
        return np.ones_like(centre)
    spread = fitted.std()
    step = _STEP * np.where(values == 0, spread, np.abs(values).clip(_SMALLEST * spread, spread))
    low, high = np.minimum(fitted.min(), values), np.maximum(fitted.max(), values)
    rise, run, is_steep = np.zeros_like(centre), np.zeros_like(centre), np.zeros(centre.shape, bool)
    for sign in (1, -1):
        is_inside = (low <= values + sign * step) & (values + sign * step <= high)
        near, far = (values + sign * step * is_inside * share for share in (0.5, 1))
        small, large = (np.asarray(regressors.evaluate(name, {variable: moved})) - centre for moved in (near, far))
        is_smooth = np.abs(large) >= _SMOOTH * np.abs(small) - _ROUNDING * np.abs(centre)
        is_steep |= ~is_smooth & (np.abs(large) > _JUMP * np.abs(small))
        rise += np.where(is_smooth, sign * small, 0)
        run += is_smooth * np.abs(near - values)[:, None]
    if (is_steep & (run == 0)).any():
        value = values[(is_steep & (run == 0)).any(1)][0]
        raise InputError(f"{name!r} has no finite slope where {variable!r} is {value:g}.")
    return np.divide(rise, run, out=np.zeros_like(rise), where=run > 0)
