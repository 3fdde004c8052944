"""The estimates of both steps, with their joint normal distribution, in the form that the Gaussian kernel reads.

Given the first stages' errors η, the latent outcome has the mean X (β + φ) + W γ - [W, Z] λ φ. Put its fitted values in
the place of y. The coordinates of ν = y - X β - W γ - η φ along the exogenous columns and the first stages' residuals
are then exactly the errors of the second step's estimates, as those of η are the errors of the first's.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ivbma_jax.data.checks.values import listing
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.approximation.maximum import NoMaximum
from ivbma_jax.likelihood.approximation.outcome import Outcome, fit_outcome
from ivbma_jax.likelihood.approximation.sandwich import effective_rows, joint_covariance
from ivbma_jax.likelihood.clustering.reduced_form import FITTED_X, Bases, ReducedForm, option_of

_MOST_NAMED, _LEAST_SHARE = 4, 0.1  # of the columns that separate, and of the largest coefficient among them


class TwoSteps(NamedTuple):
    """The estimates, in the data's units and, if the latent scale is free, with ξ = 1.

    Attributes:
        reduced_form: as for a linear outcome, with the ancillary parameters integrated out.
        fitted: the coordinates of the fitted latent outcome, and of a residual with variance ξ.
        ancillary: the estimates of log √ξ, and of the logarithms of the increments of the family's parameters.
        slopes: the regression of their errors on those of (ν, η).
        root: a square root of the covariance that is left.
        stage_rows: how many independent rows would tell as much of Σ₂₂.
        effects: for each absorbed level, its effect at coefficients of zero on the index's [X, W, Z], and how it falls
            with each of those.
    """

    reduced_form: ReducedForm
    fitted: Float[np.ndarray, " coordinates"]
    ancillary: Float[np.ndarray, " ancillary"]
    slopes: Float[np.ndarray, "ancillary equations coordinates"]
    root: Float[np.ndarray, "ancillary ancillary"]
    stage_rows: float
    effects: Float[np.ndarray, "levels 1+columns"]


def two_steps(data: Dataset, outcome: Outcome, scale: Float[np.ndarray, "endogenous endogenous"]) -> TwoSteps:
    """Fit the first stages by least squares and the outcome by its family, and estimate their joint covariance.

    The weights' mean must be 1. `scale` is as for `reduced_form`.

    Raises:
        InputError: if the outcome's likelihood has no maximum, the rows are too few or the columns too many.
    """
    bases, r = Bases.of(data), data.x.shape[1]
    *exogenous, residuals, _ = bases.spaces
    basis, regressors = np.hstack([*exogenous, residuals]), bases.matrix[:, :-1]
    end, k = basis.shape[1], basis.shape[1] - residuals.shape[1]
    combination = bases.combination(regressors, basis)
    rows = np.hstack([data.x, np.ones((len(data.y), int(data.intercept))), data.w, data.z], dtype=float)
    design = (rows - bases.centre[:-1]) @ combination
    try:
        fit = fit_outcome(outcome, design, data)
    except NoMaximum as failure:
        moved = None if failure.direction is None else combination @ failure.direction * bases.lengths[:-1]
        raise InputError(_no_maximum(data, outcome, moved)) from None

    errors = residuals.T @ regressors[:, :r]
    df = data.reduction.count - k
    stage_covariance = (errors.T @ errors + scale) / (df + 1)
    stage_root = np.linalg.cholesky(stage_covariance)
    first_stages = np.hstack([design[:, :k], design[:, k:] @ errors @ np.linalg.inv(stage_root).T])
    maximum, size = fit.maximum, len(fit.maximum.information)
    spaces = [(space.shape[1], place == FITTED_X) for place, space in enumerate(exogenous)]
    covariance = joint_covariance(data, fit, first_stages, k, [*spaces, (end - k, True), (size - end, True)])
    in_units = np.eye(len(covariance))
    in_units[size:, size:] = np.kron(stage_root, np.eye(k))
    covariance = in_units @ covariance @ in_units.T

    # Part the ancillary parameters from the coordinates, and lay those out by equation.
    width, known = bases.matrix.shape[1], [] if fit.log_sd is None else [fit.log_sd]
    ancillary, others = np.append(known, maximum.ancillary), np.r_[:end, size : len(covariance)]
    grid = np.arange((1 + r) * width).reshape(1 + r, width)
    places = np.append(grid[0, :end], grid[1:, :k])
    precision, slopes = np.zeros(((1 + r) * width,) * 2), np.zeros((len(ancillary), (1 + r) * width))
    precision[np.ix_(places, places)] = inverse = np.linalg.inv(covariance[np.ix_(others, others)])
    slopes[len(known) :, places] = regression = covariance[end:size, others] @ inverse
    root = np.linalg.cholesky(covariance[end:size, end:size] - regression @ covariance[others, end:size])

    # The last coordinate holds the residual, on which no parameter acts.
    variance = np.exp(2 * ancillary[0]) if not outcome.family.has_link else outcome.scale**2
    precision[end, end] = 1 / variance
    row_covariance = np.pad(stage_covariance, (1, 0))
    row_covariance[0, 0] = variance
    by_equation = precision.reshape(1 + r, width, 1 + r, width).swapaxes(1, 2)
    design_effects = maximum.design_effects @ basis.T @ regressors
    return TwoSteps(
        reduced_form=ReducedForm(np.pad(basis.T, ((0, width - end), (0, 0))), by_equation, row_covariance, df),
        fitted=np.pad(np.append(maximum.coef, np.sqrt(variance * df)), (0, width - end - 1)),
        ancillary=ancillary,
        slopes=slopes.reshape(len(ancillary), 1 + r, width),
        root=np.pad(root, (len(known), 0)),
        stage_rows=effective_rows(data, first_stages[:, k:]),
        effects=np.column_stack([maximum.effects + maximum.design_effects @ maximum.coef, design_effects]),
    )


def _no_maximum(data: Dataset, outcome: Outcome, moved: Float[np.ndarray, " columns"] | None) -> str:
    """Say why the outcome has no estimates. `moved` is the direction in which its standardised coefficients escape."""
    option, name = option_of(data), data.names.outcome
    start = f"{option} takes the estimates of the {outcome.family.name} outcome {name!r} as normal, and"
    other = (
        f"leave {name!r} out of families to fit it as linear" if option != "approximate" else "leave approximate out"
    )
    if moved is None:
        return f"{start} their likelihood's maximum was not found. Look for extreme values or weights, or {other}."
    sizes = np.abs(np.delete(moved, data.x.shape[1]) if data.intercept else moved)
    named = [data.names.ordered[j] for j in np.argsort(-sizes)[:_MOST_NAMED] if sizes[j] >= _LEAST_SHARE * sizes.max()]
    return (
        f"{start} there are none: {'' if len(named) == 1 else 'a combination of '}{listing(named)} separates it, so "
        f"that over part of its range the outcome never varies. Drop or merge what separates it, or {other}."
    )
