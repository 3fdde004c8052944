"""The posterior of one coefficient less another."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ivbma_jax.analysis.draws.selection import choose_equation, draws_of, terms_of
from ivbma_jax.equations.layout import Layout
from ivbma_jax.errors import DataWarning, InputError, nearest
from ivbma_jax.run.mixing import mixing
from ivbma_jax.run.posterior import Posterior

Coefficient = str | tuple[str, str]


def difference(posterior: Posterior, first: Coefficient, second: Coefficient) -> pd.Series:
    """Summarise the posterior of the first coefficient less the second. `Fit.difference` says how to name them."""
    a, b = _locate(posterior.layout, first), _locate(posterior.layout, second)
    if a == b:
        raise InputError(f"Both name {a[1]!r} in the equation of {a[0]!r}. Give two different coefficients.")
    _warn_of_scales(posterior, a[0], b[0])
    values = _draws(posterior, *a) - _draws(posterior, *b)
    moments = mixing(values, posterior.settings.groups)
    low, median, high = np.quantile(values, (0.025, 0.5, 0.975))
    figures = {
        "mean": moments.mean[0],
        "sd": moments.sd[0],
        "q2.5": low,
        "median": median,
        "q97.5": high,
        "P(>0)": (values > 0).mean(),
        "P(<0)": (values < 0).mean(),
        "mcse": moments.mcse[0],
        "ess": moments.ess[0],
    }
    return pd.Series(figures, name=f"{_label(posterior, *a)} less {_label(posterior, *b)}")


def _label(posterior: Posterior, equation: str, variable: str) -> str:
    """Name a coefficient for a reader."""
    is_latent = posterior.model.likelihood.is_latent[posterior.layout.equations.index(equation)]
    return f"{variable} in {equation} (latent scale)" if is_latent else f"{variable} in {equation}"


def _locate(layout: Layout, given: Any) -> tuple[str, str]:
    """Return a coefficient's equation and variable. Where there is only one outcome or effect, it need not be named."""
    outcomes, effects = layout.names.outcomes, layout.names.endogenous
    parts = given if isinstance(given, tuple | list) else [given]
    for name, (base, *_), columns in layout.names.choices:
        if f"{name}[{base}]" in parts:
            raise InputError(
                f"{base!r} is the base of {name!r}, so the coefficients of {columns[0]!r} and the others are "
                "differences from it already. See fit.summary()."
            )
    if isinstance(given, str):
        if given not in (known := (*outcomes, *layout.outcome_terms)):
            raise InputError(f"There is no outcome or regressor {given!r}. {nearest(given, known)}")
        pairs = [(given, name) for name in effects] if given in outcomes else [(name, given) for name in outcomes]
        if len(pairs) > 1:
            raise InputError(f"{given!r} could mean {pairs[0]!r} or {pairs[1]!r}. Give such a pair of names.")
        return pairs[0]
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(f"Name a coefficient as (equation, variable), such as {(outcomes[0], effects[0])!r}.")
    equation = choose_equation(layout, given[0])
    variable = given[1]
    if variable not in (known := terms_of(layout, equation)):
        raise InputError(f"The equation of {equation!r} has no {variable!r}. {nearest(str(variable), known)}")
    return equation, variable


def _draws(posterior: Posterior, equation: str, variable: str) -> Float[np.ndarray, "chains draws"]:
    """Return one coefficient's draws."""
    position = terms_of(posterior.layout, equation).index(variable)
    return draws_of(posterior.draws, posterior.layout, equation, "coef")[..., position].astype(float)


def _warn_of_scales(posterior: Posterior, *equations: str) -> None:
    """Warn if the equations are on different scales, one of which the data leave open.

    The equations of one multinomial share their scale. Any other open scale is fixed by a separate convention.
    """
    likelihood, names = posterior.model.likelihood, posterior.layout.equations
    positions = {names.index(name) for name in equations}
    if len(positions) == 1 or any(positions <= set(choice) for choice in likelihood.choices):
        return
    if free := [name for name in equations if likelihood.has_free_scale[names.index(name)]]:
        warnings.warn(
            f"The coefficients for {free[0]!r} are on a latent scale whose unit is the spread of its own error, so "
            "this difference is between unlike units. fit.average_effects() gives effects on the observed scale.",
            DataWarning,
            stacklevel=4,
        )
