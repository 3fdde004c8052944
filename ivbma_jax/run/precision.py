"""What a fit does if a floating-point type cannot sample its model correctly."""

import warnings
from collections.abc import Sequence

from ivbma_jax.errors import DataWarning, InputError
from ivbma_jax.model.model import Model
from ivbma_jax.model.rounding import rounding_errors
from ivbma_jax.prior.prior import Prior
from ivbma_jax.run.callers import user_stacklevel


def working_dtype(models: Sequence[Model], dtype: str) -> str:
    """Return `dtype`, or warn and return float64 if float32 would round too coarsely for one of the models."""
    if dtype != "float32":
        return dtype
    for model in models:
        for trouble in rounding_errors(model, dtype):
            warnings.warn(f"{trouble} This fit samples in float64 instead.", DataWarning, stacklevel=user_stacklevel())
            return "float64"
    return dtype


def check_precision(model: Model, prior: Prior) -> None:
    """Refuse a model that even doubles cannot sample.

    Where that is only because the slab leaves collinear columns free, which independent priors would not, the
    estimate is a bound over models that a chain need never enter. It is then a warning.
    """
    for trouble in rounding_errors(model, "float64"):
        if model.slab.gram is not None and not model.slab.scales_with_error:
            independent = model.slab.ridge + model.slab.covered / prior.slab_scale**2
            if not any(rounding_errors(model, "float64", independent * model.units.residual[:, None] ** 2)):
                warnings.warn(f"{trouble} Rounding may affect the results.", DataWarning, stacklevel=user_stacklevel())
                return
        raise InputError(trouble)
