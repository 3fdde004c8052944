"""The maximum of a weighted likelihood in a linear index, any fixed effects and a few ancillary parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ivbma_jax.likelihood.approximation.derivatives import Ancillary, Derivatives
from ivbma_jax.likelihood.families.base.prediction import Values

Design = Float[np.ndarray, "rows directions"]
Coefficients = Float[np.ndarray, " directions"]

_MOST_STEPS, _MOST_HALVINGS = 100, 30
_BLOCK_ROWS = 4096  # whose quadrature stays in the processor's cache
_NEAR, _FLAT = 1e-2, 1e-7  # squared lengths of a Newton step, in standard errors
_ROUNDING = 1e-9  # of the objective, relative to its size. A smaller gain cannot be checked
_STILL = 1e-3  # the most that a last step may move any row's index, in latent sds
_FLAT_STEPS = 4  # that gain nothing and yet keep moving, after which there is no maximum
_TINY = 1e-100


class NoMaximum(Exception):
    """Newton's method found no maximum.

    Attributes:
        direction: that in which the likelihood keeps rising or is flat, or None if the search simply failed.
    """

    def __init__(self, direction: Coefficients | None) -> None:
        self.direction = direction


class Objective(NamedTuple):
    """A weighted log likelihood, with independent normal priors on its ancillary parameters.

    Attributes:
        derivatives: takes some rows' observed values, weights and index, and the ancillary parameters.
        design: orthonormal under the weights. The index is a combination of it, plus the offset and the effects.
        groups: each row's level of each absorbed factor, or None. No level is unused.
        factors: the names of those.
        scale: roughly the latent error's sd.
        prior_precision: zero for a flat prior.
    """

    derivatives: Callable[[Values, Values, Values, Ancillary], Derivatives]
    observed: Values
    weights: Values
    design: Design
    offset: Values
    groups: Int[np.ndarray, "rows factors"] | None
    factors: tuple[str, ...]
    scale: float
    prior_mean: Ancillary
    prior_precision: Ancillary

    def at(self, index: Values, ancillary: Ancillary) -> tuple[float, Derivatives]:
        """Evaluate the objective and the rows' derivatives. The value is NaN or infinite if a step went too far."""
        spans = [slice(start, start + _BLOCK_ROWS) for start in range(0, len(index), _BLOCK_ROWS)]
        with np.errstate(all="ignore"):
            blocks = [self.derivatives(self.observed[at], self.weights[at], index[at], ancillary) for at in spans]
            *by_row, informations = zip(*blocks, strict=True)
            rows = Derivatives._make([*map(np.concatenate, by_row), sum(informations)])
            value = self.weights @ rows.value - self.prior_precision @ (ancillary - self.prior_mean) ** 2 / 2
        is_finite = all(np.isfinite(part).all() for part in rows)
        return value if is_finite else -np.inf, rows._replace(information=np.maximum(rows.information, _TINY))

    def without_effects(self, columns: Design, weights: Values) -> tuple[Design, Float[np.ndarray, "levels width"]]:
        """Split some columns into what the fixed effects leave, and those effects, by weighted least squares."""
        if self.groups is None:
            return columns, np.zeros((0, columns.shape[1]))
        from ivbma_jax.data.projections.absorb import remove_effects

        net = np.array(columns, order="F")
        return net, remove_effects(net, self.groups, weights, self.factors)


class Maximum(NamedTuple):
    """The estimates, and the likelihood's shape there.

    Attributes:
        effects: of every level of each absorbed factor in turn.
        fitted: each row's index, with its offset and effects.
        net_design: the design net of the effects, when each row is weighted by its information.
        design_effects: what was taken from it. At other coefficients the best effects fall by this times the change.
        information: of the coefficients and then the ancillary parameters, with the effects concentrated out.
    """

    coef: Coefficients
    ancillary: Ancillary
    effects: Float[np.ndarray, " levels"]
    fitted: Values
    rows: Derivatives
    net_design: Design
    design_effects: Float[np.ndarray, "levels directions"]
    information: Float[np.ndarray, "parameters parameters"]


def maximise(objective: Objective, start: Values, ancillary: Ancillary) -> Maximum:
    """Maximise by Newton's method with step halving, from the index that is nearest to `start`.

    Raises:
        NoMaximum: if the likelihood keeps rising or is flat in some direction, or the steps do not converge.
    """
    weights, k = objective.weights, objective.design.shape[1]
    net, effects = objective.without_effects((start - objective.offset)[:, None], weights)
    coef, effects = objective.design.T @ (weights * net[:, 0]), effects[:, 0]
    index = start - net[:, 0] + objective.design @ coef
    (value, rows), flat_steps = objective.at(index, ancillary), 0
    for _ in range(_MOST_STEPS if np.isfinite(value) else 0):
        precisions, working = weights * rows.information, rows.score / rows.information
        net, removed = objective.without_effects(np.column_stack([objective.design, working]), precisions)
        design, of_effects = net[:, :k], working - net[:, k]
        information, gradient = _curvature_and_gradient(objective, rows, design, ancillary)
        step = np.linalg.solve(information, gradient)
        gain, moved = step @ gradient + precisions @ of_effects**2, design @ step[:k]
        rounding = _ROUNDING * abs(value)
        if gain < _FLAT + _ROUNDING * rounding:
            if np.abs(moved).max() < _STILL * objective.scale:
                return Maximum(coef, ancillary, effects, index, rows, design, removed[:, :k], information)
            if (flat_steps := flat_steps + 1) == _FLAT_STEPS:
                raise NoMaximum(step[:k])

        length = 1 / max(np.abs(step[k:]).max(initial=0), 1)
        for _ in range(_MOST_HALVINGS):
            new_index, new_ancillary = index + length * (moved + of_effects), ancillary + length * step[k:]
            new_value, new_rows = objective.at(new_index, new_ancillary)
            if new_value > value or (gain < _NEAR + rounding and np.isfinite(new_value)):
                break
            length /= 2
        else:
            break
        coef, effects = coef + length * step[:k], effects + length * (removed[:, k] - removed[:, :k] @ step[:k])
        index, ancillary, value, rows = new_index, new_ancillary, new_value, new_rows
    raise NoMaximum(None)


def _curvature_and_gradient(
    objective: Objective, rows: Derivatives, design: Design, ancillary: Ancillary
) -> tuple[Float[np.ndarray, "parameters parameters"], Float[np.ndarray, " parameters"]]:
    """Sum the information and the score over the rows. Away from the maximum, the information is made positive."""
    weighted = design.T * objective.weights
    of_index, cross = weighted * rows.information @ design, weighted @ rows.cross_information
    values, axes = np.linalg.eigh(of_index)
    if len(values) and values[0] <= 1e-13 * values[-1]:
        raise NoMaximum(axes[:, 0])
    explained = cross.T @ np.linalg.solve(of_index, cross)
    values, axes = np.linalg.eigh(rows.ancillary_information + np.diag(objective.prior_precision) - explained)
    of_ancillary = explained + axes * np.maximum(np.abs(values), _FLAT) @ axes.T
    of_prior = objective.prior_precision * (objective.prior_mean - ancillary)
    gradient = np.append(weighted @ rows.score, objective.weights @ rows.ancillary_score + of_prior)
    return np.block([[of_index, cross], [cross.T, of_ancillary]]), gradient
