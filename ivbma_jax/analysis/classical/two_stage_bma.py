"""Two-stage Bayesian model averaging (Lenkoski, Eicher and Raftery, 2014), the method that IVBMA succeeds.

Each first stage is averaged by BIC. For each choice of first stages, so is the regression of the outcome on their
fitted values and the controls. Their sum over pairs of models is taken here by Monte Carlo: each of many
independent particles draws first stages, and then an outcome equation given them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ivbma_jax.analysis.classical.full import NEGLIGIBLE, compress
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.equations.layout import Layout
from ivbma_jax.errors import InputError
from ivbma_jax.prior.prior import Prior
from ivbma_jax.run.posterior import terms

PARTICLES = 4000
_MOST_CELLS = 4e6  # in all the particles' tables
_MOST_COLUMNS = 150
# The powers of the BIC weights, one for each pass over the columns.
_INVERSE_TEMPERATURES = (*np.geomspace(0.01, 1, 6), *[1.0] * 6)


class Averages(NamedTuple):
    """The model averages, with an entry for each of `terms(layout)`. `mcse` is the mean's Monte Carlo error."""

    pip: Float[np.ndarray, " terms"]
    mean: Float[np.ndarray, " terms"]
    sd: Float[np.ndarray, " terms"]
    mcse: Float[np.ndarray, " terms"]


class Regressions:
    """A regression for each particle, as its cross-products [columns, response] swept on the columns that are in."""

    def __init__(self, products: Float[np.ndarray, "particles width width"]) -> None:
        self.table = products
        self.included = np.zeros((len(products), products.shape[1] - 1), bool)

    def draw_models(self, forced: Bool[np.ndarray, " columns"], count: float, random: np.random.Generator) -> None:
        """Draw each particle's model by its BIC weight for `count` rows, by annealed Gibbs updates of column pairs."""
        for column in np.flatnonzero(forced).tolist():
            self._sweep(column, self.table[:, column, column] > NEGLIGIBLE)
        free = np.flatnonzero(~forced).tolist()
        products = self.table[0][np.ix_(free, free)]
        similarity = np.abs(products) / np.sqrt(np.diag(products).clip(NEGLIGIBLE))
        np.fill_diagonal(similarity, -np.inf)
        for number, power in enumerate(_INVERSE_TEMPERATURES):
            # Near-copies can only trade places together, so every other pass pairs a column with the most similar.
            for position, first in enumerate(free):
                second = free[similarity[position].argmax()] if number % 2 else int(random.choice(free))
                self._update_pair(first, second, power, count, random)

    def _update_pair(self, i: int, j: int, power: float, count: float, random: np.random.Generator) -> None:
        """Flip neither column, i, j, or both, with probabilities proportional to their BIC weights to this power."""
        table = self.table
        has_i, has_j = self.included[:, i].copy(), self.included[:, j].copy()
        ii, jj, ij = table[:, i, i], table[:, j, j], table[:, i, j]
        iy, jy, yy = table[:, i, -1], table[:, j, -1], table[:, -1, -1]
        det = ii * jj - ij**2
        # A column can always leave, and can enter unless it is collinear with those that are in.
        can_i = has_i | (ii > NEGLIGIBLE)
        can_j = has_j | (jj > NEGLIGIBLE)
        step_i, step_j = 1 - 2 * has_i, 1 - 2 * has_j
        size_changes = np.array([np.zeros_like(step_i), step_i, step_j, step_i + step_j])
        with np.errstate(divide="ignore", invalid="ignore"):
            can_both = np.where(has_j, has_i | (det / jj > NEGLIGIBLE), can_i & (det / ii > NEGLIGIBLE))
            gain_of_both = (jj * iy**2 - 2 * ij * iy * jy + ii * jy**2) / det
            gains = np.array([np.zeros_like(iy), iy**2 / ii, jy**2 / jj, gain_of_both])
            bic = count * np.log(np.maximum(yy - gains, NEGLIGIBLE**1.5)) + size_changes * np.log(count)
        allowed = np.array([np.ones_like(can_i), can_i, can_j & (i != j), can_both & (i != j)])
        choice = np.where(allowed, random.gumbel(-power * np.nan_to_num(bic) / 2), -np.inf).argmax(0)
        flips_i = choice % 2 == 1
        flips_j = choice >= 2
        self._sweep(j, flips_j & has_j)  # a column leaves before its copy enters
        self._sweep(i, flips_i)
        self._sweep(j, flips_j & ~has_j)

    def _sweep(self, column: int, chosen: Bool[np.ndarray, " particles"]) -> None:
        """Move a column into or out of the chosen particles' regressions, by the sweep operator."""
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
        """The least-squares coefficients, which are zero for the columns that are out."""
        return self.table[:, :-1, -1] * self.included

    def variance(
        self, observed: Float[np.ndarray, "width width"], count: float, contrasts: Float[np.ndarray, "columns columns"]
    ) -> Float[np.ndarray, "particles columns"]:
        """Return the sampling variance of `coef @ contrasts`.

        As in 2SLS, the residuals are those of the columns whose cross-products are `observed`, not of the fitted ones.
        """
        combination = np.c_[-self.coef, np.ones(len(self.table))]
        noise = ((combination @ observed) * combination).sum(1).clip(0) / (count - self.included.sum(1))
        inverse = -self.table[:, :-1, :-1] * self.included[:, None] * self.included[..., None]
        return noise[:, None] * ((inverse @ contrasts) * contrasts).sum(1)


def two_stage_bma(data: Dataset, layout: Layout, prior: Prior, seed: int = 0, particles: int = PARTICLES) -> Averages:
    """Average every equation's coefficients by 2SBMA.

    Of the prior, only what is always in applies. Every other column is a candidate, at even odds. The figures are NaN
    if no first stages that BIC chooses identify the effects.
    """
    r = layout.endogenous
    count = data.reduction.count
    if len(layout.columns) > min(count - 2, _MOST_COLUMNS):
        raise InputError(
            f"2SBMA needs more rows than columns for its BIC, and takes at most {_MOST_COLUMNS} columns. "
            f"This model has {len(layout.columns):,} columns and {count:,.0f} rows."
        )
    random = np.random.default_rng(seed)
    matrix = compress(data).matrix
    products = matrix.T @ matrix
    particles = min(particles, int(_MOST_CELLS / len(products) ** 2))
    forced = layout.is_intercept | layout.mask(prior.always)
    forced[:r] |= not prior.select_endogenous
    exogenous = np.arange(r, len(layout.columns))
    outcome_columns = np.append(np.arange(len(layout.outcome_terms)), -1)

    # Each particle's second-stage columns, as combinations of the data's. Fitted values replace x.
    combinations = np.tile(np.eye(len(products))[outcome_columns], (particles, 1, 1))
    first_stages = []
    for j in range(r):
        columns = np.append(exogenous, j)
        stage = Regressions(np.tile(products[np.ix_(columns, columns)], (particles, 1, 1)))
        stage.draw_models(forced[r:], count, random)
        first_stages.append((stage, columns))
        combinations[:, j, j] = 0
        combinations[:, j, exogenous] = stage.coef
    # The method has no doubtful instruments, and a zero column cannot enter.
    is_instrument = layout.mask(layout.names.instruments)[outcome_columns[:-1]]
    combinations[:, np.flatnonzero(is_instrument)] = 0
    forced = forced[outcome_columns[:-1]] & ~is_instrument
    second_stage = Regressions(combinations @ products @ combinations.mT)
    second_stage.draw_models(forced, count, random)

    identified = second_stage.included[:, forced].all(1)
    if not identified.any():
        return Averages(*np.full((4, len(terms(layout))), np.nan))
    stages = [(second_stage, outcome_columns), *first_stages]
    return Averages(*np.hstack([_average(data, layout, stage, columns, identified) for stage, columns in stages]))


def _average(
    data: Dataset, layout: Layout, stage: Regressions, columns: Int[np.ndarray, " width"], kept: np.ndarray
) -> Float[np.ndarray, "4 columns"]:
    """Average one equation over the kept particles, in the data's units. Its response is the last of `columns`."""
    matrix, centre, lengths = (part[..., columns] for part in compress(data))
    is_intercept = layout.is_intercept[columns[:-1]]
    contrasts = (np.eye(len(is_intercept)) - np.outer(centre[:-1], is_intercept)) * lengths[-1] / lengths[:-1, None]
    coef = stage.coef[kept] @ contrasts + centre[-1] * is_intercept
    within = stage.variance(matrix.T @ matrix, data.reduction.count, contrasts)[kept].mean(0)
    between = coef.var(0)
    return np.array(
        [stage.included[kept].mean(0), coef.mean(0), np.sqrt(within + between), np.sqrt(between / len(coef))]
    )
