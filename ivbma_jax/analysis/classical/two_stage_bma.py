"""Two-stage Bayesian model averaging (Lenkoski, Eicher and Raftery, 2014), the method that IVBMA succeeds.

Each first stage is averaged by BIC. For each choice of first stages, so is the regression of the outcome on their
fitted values and the controls. Their sum over pairs of models is taken here by Monte Carlo: each of many
independent particles settles on first stages, and then on an outcome equation given them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ivbma_jax.analysis.classical.full import NEGLIGIBLE, compact
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.equations.layout import Layout
from ivbma_jax.errors import InputError
from ivbma_jax.prior.prior import Prior
from ivbma_jax.run.posterior import terms

PARTICLES = 4000
_MOST_CELLS, _MOST_COLUMNS = 4e6, 150
_HEATS = (*np.geomspace(0.01, 1, 6), *[1.0] * 6)  # powers of the BIC weights, one for each pass over the columns


class Averages(NamedTuple):
    """A figure for each of `terms(layout)`. `mcse` is the mean's Monte Carlo error."""

    pip: Float[np.ndarray, " terms"]
    mean: Float[np.ndarray, " terms"]
    sd: Float[np.ndarray, " terms"]
    mcse: Float[np.ndarray, " terms"]


class Regressions:
    """A regression for each particle, as its cross-products [columns, response] swept on the columns that are in."""

    def __init__(self, products: Float[np.ndarray, "particles width width"]) -> None:
        self.table = products
        self.included = np.zeros((len(products), products.shape[1] - 1), bool)

    def settle(self, forced: Bool[np.ndarray, " columns"], count: float, random: np.random.Generator) -> "Regressions":
        """Draw each particle's model by its BIC weight, by annealed Gibbs updates of pairs of columns."""
        for column in np.flatnonzero(forced).tolist():
            self._flip(column, self.table[:, column, column] > NEGLIGIBLE)
        free = np.flatnonzero(~forced).tolist()
        shared = self.table[0][np.ix_(free, free)]
        likeness = np.abs(shared) / np.sqrt(np.diag(shared).clip(NEGLIGIBLE)) - np.diag(np.full(len(free), np.inf))
        for number, heat in enumerate(_HEATS):
            # Near-copies can only trade places together, so every other pass pairs a column with its likest.
            for position, first in enumerate(free):
                second = free[likeness[position].argmax()] if number % 2 else int(random.choice(free))
                self._update(first, second, heat, count, random)
        return self

    def _update(self, i: int, j: int, heat: float, count: float, random: np.random.Generator) -> None:
        """Choose among flipping neither column, i, j, and both."""
        table, (has_i, has_j) = self.table, self.included[:, [i, j]].T
        ii, jj, ij, iy, jy, squares = (table[:, a, b] for a, b in ((i, i), (j, j), (i, j), (i, -1), (j, -1), (-1, -1)))
        det, can_i, can_j = ii * jj - ij**2, has_i | (ii > NEGLIGIBLE), has_j | (jj > NEGLIGIBLE)
        step_i, step_j = 1 - 2 * has_i, 1 - 2 * has_j
        with np.errstate(divide="ignore", invalid="ignore"):
            can_both = np.where(has_j, has_i | (det / jj > NEGLIGIBLE), can_i & (det / ii > NEGLIGIBLE)) & (i != j)
            gains = np.array([0 * iy, iy**2 / ii, jy**2 / jj, (jj * iy**2 - 2 * ij * iy * jy + ii * jy**2) / det])
            steps = np.array([0 * step_i, step_i, step_j, step_i + step_j])
            bic = count * np.log(np.maximum(squares - gains, NEGLIGIBLE**1.5)) + steps * np.log(count)
        allowed = np.array([np.ones_like(can_i), can_i, can_j & (i != j), can_both])
        choice = np.where(allowed, random.gumbel(-heat * np.nan_to_num(bic) / 2), -np.inf).argmax(0)
        self._flip(j, (choice >= 2) & has_j)  # a column leaves before its copy enters
        self._flip(i, choice % 2 == 1)
        self._flip(j, (choice >= 2) & ~has_j)

    def _flip(self, column: int, chosen: Bool[np.ndarray, " particles"]) -> None:
        table = self.table[chosen]
        pivot = table[:, column, column, None].copy()
        scaled = table[:, column] / pivot
        table -= table[:, column, :, None] * scaled[:, None]
        table[:, column] = table[:, :, column] = scaled * np.sign(pivot)
        table[:, column, column] = -1 / pivot[:, 0]
        self.table[chosen] = table
        self.included[chosen, column] ^= True

    @property
    def coef(self) -> Float[np.ndarray, "particles columns"]:
        return self.table[:, :-1, -1] * self.included

    def variance(
        self, observed: Float[np.ndarray, "width width"], count: float, contrasts: Float[np.ndarray, "columns columns"]
    ) -> Float[np.ndarray, "particles columns"]:
        """Of `coef @ contrasts`. As in 2SLS, the residuals are those of the observed columns, not the fitted."""
        combination = np.c_[-self.coef, np.ones(len(self.table))]
        noise = ((combination @ observed) * combination).sum(1).clip(0) / (count - self.included.sum(1))
        inverse = -self.table[:, :-1, :-1] * self.included[:, None] * self.included[..., None]
        return noise[:, None] * ((inverse @ contrasts) * contrasts).sum(1)


def two_stage_bma(data: Dataset, layout: Layout, prior: Prior, seed: int = 0, particles: int = PARTICLES) -> Averages:
    """Of the prior, only what is always in applies. Every other column is a candidate, at even odds.

    The figures are NaN if no first stages that BIC chooses identify the effects.
    """
    matrix, r, count = compact(data).matrix, layout.endogenous, data.reduction.count
    if len(layout.columns) > min(count - 2, _MOST_COLUMNS):
        raise InputError(
            f"2SBMA needs more rows than columns for its BIC, and takes at most {_MOST_COLUMNS} columns. "
            f"This model has {len(layout.columns):,} columns and {count:,.0f} rows."
        )
    products, random = matrix.T @ matrix, np.random.default_rng(seed)
    particles = min(particles, int(_MOST_CELLS / len(products) ** 2))
    forced = layout.is_intercept | layout.mask(prior.always)
    forced[:r] |= not prior.select_endogenous
    exogenous, outcome = np.arange(r, len(layout.columns)), np.append(np.arange(len(layout.outcome_terms)), -1)

    first_stages, regressors = [], np.tile(np.eye(len(products))[outcome], (particles, 1, 1))
    for j in range(r):
        columns = np.append(exogenous, j)
        stage = Regressions(np.tile(products[np.ix_(columns, columns)], (particles, 1, 1)))
        first_stages.append((stage.settle(forced[r:], count, random), columns))
        regressors[:, j, j], regressors[:, j, exogenous] = 0, stage.coef
    named = layout.mask(layout.names.instruments)[outcome[:-1]]
    regressors[:, np.flatnonzero(named)] = 0  # the method has no doubtful instruments, and a zero column cannot enter
    forced = forced[outcome[:-1]] & ~named
    second = Regressions(regressors @ products @ regressors.mT).settle(forced, count, random)

    identified = second.included[:, forced].all(1)
    if not identified.any():
        return Averages(*np.full((4, len(terms(layout))), np.nan))
    stages = [(second, outcome), *first_stages]
    return Averages(*np.hstack([_average(data, layout, *stage, identified) for stage in stages]))


def _average(
    data: Dataset, layout: Layout, stage: Regressions, columns: Int[np.ndarray, " width"], kept: np.ndarray
) -> Float[np.ndarray, "4 columns"]:
    """One equation's `Averages` in the data's units, over the kept particles. Its response is the last column."""
    matrix, centre, lengths = (part[..., columns] for part in compact(data))
    is_intercept = layout.is_intercept[columns[:-1]]
    contrasts = (np.eye(len(is_intercept)) - np.outer(centre[:-1], is_intercept)) * lengths[-1] / lengths[:-1, None]
    coef = stage.coef[kept] @ contrasts + centre[-1] * is_intercept
    within, between = stage.variance(matrix.T @ matrix, data.reduction.count, contrasts)[kept].mean(0), coef.var(0)
    return np.array(
        [stage.included[kept].mean(0), coef.mean(0), np.sqrt(within + between), np.sqrt(between / len(coef))]
    )
