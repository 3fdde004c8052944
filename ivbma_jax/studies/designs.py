"""Simulation designs: functions from a key to data and the true coefficients."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ivbma_jax.prior.prior import Prior


class Replicate(NamedTuple):
    """One simulated data set, as for `fit_arrays`, and its true coefficients.

    The columns are called Y (or Y1, Y2, ...), X (or X1, X2, ...), Z1, ... and W1, ....

    Attributes:
        y: the outcome, or a column for each outcome.
        X: the endogenous variables.
        Z: the instruments.
        W: the controls, without a column of ones, or None.
        truth: the coefficients by equation and then by variable, as in `{"Y": {"X": 1.5}, "X": {"Z1": 0.4}}`.
            A coefficient that is not listed is zero. An equation that is not listed is not scored.
    """

    y: Float[ArrayLike, "rows ..."]
    X: Float[ArrayLike, "rows ..."]
    Z: Float[ArrayLike, "rows ..."]
    W: Float[ArrayLike, "rows ..."] | None
    truth: Mapping[str, Mapping[str, ArrayLike]]


@dataclass(frozen=True)
class Design:
    """How to simulate a replicate for `simulation_study`, and the model to fit to it.

    Attributes:
        simulate: a function from a JAX random key to a `Replicate`. One that is written in JAX is compiled. Any other,
            such as one that draws with NumPy, is called once for each replicate.
        prior: the prior, unless the study gives another.
        intercept: whether the model has an intercept.
        cluster: each row's cluster, in one or two ways. It is the same in every replicate.
        robust: whether the errors' variance may differ from row to row.
        exposure: each row's exposure, for a count. It is the same in every replicate.
        options: further options of `fit`, such as `families` or `errors`.

    Example:
        ```python
        def simulate(key):
            z, w, eta, nu = jax.random.normal(key, (4, 300))
            x = 0.3 * z + eta
            return ivb.Replicate(0.5 * x + w + eta + nu, x, z, w, {"Y": {"X": 0.5, "W1": 1.0}})

        study = ivb.simulation_study(500, design=ivb.Design(simulate))
        ```
    """

    simulate: Callable[[PRNGKeyArray], Replicate]
    prior: str | Prior = field(default="default", kw_only=True)
    intercept: bool = field(default=True, kw_only=True)
    cluster: Int[ArrayLike, "rows ..."] | None = field(default=None, kw_only=True)
    robust: bool = field(default=False, kw_only=True)
    exposure: Float[ArrayLike, " rows"] | None = field(default=None, kw_only=True)
    options: Mapping[str, Any] = field(default_factory=dict, kw_only=True)


def _linear(
    key: PRNGKeyArray,
    *,
    rows: int,
    instruments: int,
    controls: int,
    correlation: float,
    outcome: Mapping[str, float],
    first_stage: Mapping[str, float],
) -> Replicate:
    """Simulate a linear model with independent standard normal regressors, and normal errors of unit variance."""
    names = [f"Z{index + 1}" for index in range(instruments)] + [f"W{index + 1}" for index in range(controls)]
    normal = jax.random.normal(key, (rows, len(names) + 2))
    regressors, eta = normal[:, :-2], normal[:, -2]
    epsilon = correlation * eta + (1 - correlation**2) ** 0.5 * normal[:, -1]

    def mean(coef: Mapping[str, float]) -> Array:
        return coef.get("Intercept", 0) + regressors @ jnp.asarray(np.array([coef.get(name, 0.0) for name in names]))

    x = mean(first_stage) + eta
    y = outcome["X"] * x + mean(outcome) + epsilon
    return Replicate(y, x, regressors[:, :instruments], regressors[:, instruments:], {"Y": outcome, "X": first_stage})


def _equal_coefficients(letter: str, count: int, value: float) -> dict[str, float]:
    """Give one coefficient to the first `count` columns of a kind, such as Z1, Z2, ...."""
    return {f"{letter}{index + 1}": value for index in range(count)}


def _steiner_steel(
    outcome: dict[str, float], first_stage: dict[str, float], **sizes: Any
) -> Callable[[PRNGKeyArray], Replicate]:
    """Build a design after Steiner and Steel. All have 500 rows, intercepts of 1 and an effect of 0.1."""
    outcome, first_stage = {"X": 0.1, "Intercept": 1.0} | outcome, {"Intercept": 1.0} | first_stage
    sizes.setdefault("correlation", 0.5)
    return functools.partial(_linear, rows=500, outcome=outcome, first_stage=first_stage, **sizes)


_PAPER = functools.partial(
    _linear,
    rows=120,
    instruments=10,
    controls=15,
    correlation=0.4,
    outcome={"X": 1.5, "W1": 2.0, "W4": 1.4, "W8": 2.7, "W9": 1.25, "W13": 3.3},
    first_stage={"Z3": 4.1, "Z7": 1.2, "Z8": 3.0, "Z10": 0.9, "W2": 2.5, "W9": 1.7, "W13": 0.8},
)
_WEAK_COEFFICIENTS = {f"Z{index}": 3 / 8 * (1 - index / 11) ** 4 for index in range(1, 11)}


def _add_errors(
    key: PRNGKeyArray, z: Array, w: Array | None, first_stage_mean: Array, controls_effect: Array | float
) -> Replicate:
    """Complete a replicate with an effect of 0.5, and errors that correlate by 0.6."""
    eta, nu = jax.random.normal(key, (2, len(z)))
    x = first_stage_mean + eta
    return Replicate(0.5 * x + controls_effect + 0.6 * eta + 0.8 * nu, x, z, w, {"Y": {"X": 0.5}})


def _judges(key: PRNGKeyArray) -> Replicate:
    """Simulate 60 judges with 30 cases each, whose leniency gives a first-stage F near 3."""
    leniency_key, error_key = jax.random.split(key)
    dummies = jnp.repeat(jnp.eye(60), 30, axis=0)
    leniency = jax.random.normal(leniency_key, (60,)) * (2 / 30) ** 0.5
    return _add_errors(error_key, dummies[:, 1:], None, dummies @ leniency, 0.0)


def _confounded(key: PRNGKeyArray) -> Replicate:
    """Simulate an instrument that is valid given six controls, which move it much and the outcome little."""
    column_key, error_key = jax.random.split(key)
    columns = jax.random.normal(column_key, (2000, 7))
    index = columns[:, 1:].sum(1) / 6**0.5
    z = 0.7 * (index + columns[:, 0])
    return _add_errors(error_key, z, columns[:, 1:], 0.5 * z, 0.1 * index)


def _alike(key: PRNGKeyArray) -> Replicate:
    """Simulate 40 strong instruments whose coefficients for two endogenous variables correlate by 0.9."""
    column_key, coef_key = jax.random.split(key)
    z, eta, nu = jnp.split(jax.random.normal(column_key, (1500, 43)), [40, 42], axis=1)
    coef = jax.random.normal(coef_key, (40, 2)) @ jnp.array([[1, 0.9], [0, 0.19**0.5]]) * (20 / 1500) ** 0.5
    x = z @ coef + eta
    return Replicate(0.5 * (x[:, 0] + eta[:, 0] - eta[:, 1]) + 0.7 * nu[:, 0], x, z, None, {"Y": {"X1": 0.5}})


DESIGNS = {
    "paper": Design(_PAPER, prior="paper", intercept=False),
    "weak": Design(
        _steiner_steel(
            _equal_coefficients("W", 5, 1.0),
            _WEAK_COEFFICIENTS | _equal_coefficients("W", 5, 0.1),
            instruments=20,
            controls=10,
        )
    ),
    **{
        f"invalid{invalid}": Design(
            _steiner_steel(
                _equal_coefficients("Z", invalid, 1.0), _equal_coefficients("Z", 10, 5 / 32), instruments=10, controls=0
            ),
            prior=Prior(doubtful_instruments=True),
        )
        for invalid in (3, 6)
    },
    "endogenous": Design(
        _steiner_steel(
            {"W1": 1.0}, _equal_coefficients("Z", 2, 0.14) | {"W1": 0.5}, instruments=2, controls=2, correlation=0.95
        )
    ),
    "judges": Design(_judges, prior=Prior(groups={"judge": list(_equal_coefficients("Z", 59, 0))})),
    "confounded": Design(_confounded),
    "alike": Design(_alike),
}
