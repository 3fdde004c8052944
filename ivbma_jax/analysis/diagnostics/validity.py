"""Checks that depend on which variables act as instruments, and so are made draw by draw."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import chdtrc

from ivbma_jax.analysis.classical.full import basis, residual, unit_columns
from ivbma_jax.analysis.draws.selection import evenly_spaced_draws
from ivbma_jax.analysis.summaries.models import is_matched
from ivbma_jax.data.reduction import arrange
from ivbma_jax.run.posterior import Posterior

_LEAST_DRAWS = 100
_MOST_DRAWS = 1000
_MOST_WORK = 2e9  # draws × columns³


class Checks(NamedTuple):
    """One draw's figures. The two tests are NaN if it has no restriction to test, or too few rows.

    Attributes:
        restrictions: how many instruments it has to spare.
        sargan: the p-value of Sargan's test after 2SLS on the draw's model.
        log_bayes_factor: the conditional one, for direct effects of the instruments on the outcome.
        needs_controls: whether the named instruments alone would leave the model unidentified.
        from_controls: in each first stage, the part of the excluded variables' fit that is lost without
            the controls among them.
    """

    restrictions: int
    sargan: float
    log_bayes_factor: float
    needs_controls: bool
    from_controls: Float[np.ndarray, " endogenous"]


def check_draws(posterior: Posterior) -> pd.DataFrame:
    """Tabulate `Checks` for an even sample of a single outcome equation's draws, indexed by their pooled positions."""
    layout = posterior.layout
    r = layout.endogenous
    matrix, _ = arrange(posterior.data.reduction, layout.names, layout.intercept, posterior.model.centred)
    matrix, lengths = unit_columns(matrix)
    draws = evenly_spaced_draws(posterior, int(np.clip(_MOST_WORK / len(lengths) ** 3, _LEAST_DRAWS, _MOST_DRAWS)))

    # Everything goes into the units of `matrix`, on the whole design [X, intercept, W, Z].
    to_whole_design = ((0, 0), (0, len(layout.columns) - len(layout.outcome_terms)))
    column_lengths = lengths[:-1] * ~(layout.is_intercept & posterior.model.centred)  # centring leaves no intercept
    response_lengths = lengths[layout.responses]
    outcome = np.pad(posterior.pooled("outcome_included")[draws], to_whole_design)
    first_stages = posterior.pooled("first_stage_included")[draws]
    coef = np.pad(posterior.pooled("outcome_coef")[draws], to_whole_design) * column_lengths / response_lengths[0]
    first_coef = posterior.pooled("first_stage_coef")[draws] * column_lengths[r:] / response_lengths[1:, None]
    cov = posterior.pooled("error_cov")[draws] / np.outer(response_lengths, response_lengths)

    named = np.isin(layout.first_stage_terms, layout.names.instruments)
    rows = [
        _check(matrix, posterior.data.reduction.count, named, *draw)
        for draw in zip(outcome, first_stages, coef, first_coef, cov, strict=True)
    ]
    return pd.DataFrame(rows, index=draws)


def _check(
    matrix: Float[np.ndarray, "rows width"],
    count: float,
    named: Bool[np.ndarray, " exogenous"],
    outcome: Bool[np.ndarray, " columns"],
    first_stages: Bool[np.ndarray, "endogenous exogenous"],
    coef: Float[np.ndarray, " columns"],
    first_coef: Float[np.ndarray, "endogenous exogenous"],
    cov: Float[np.ndarray, "equations equations"],
) -> Checks:
    """Check one draw.

    Args:
        matrix: the compressed columns [X, intercept, W, Z, y], in whose units the parameters are.
        count: the number of rows that they stand for.
        named: which exogenous columns the formula names as instruments.
        outcome: which columns are in the outcome equation.
        first_stages: which are in each first stage.
        coef: the outcome equation's coefficients.
        first_coef: the first stages'.
        cov: the errors' covariance, with the outcome's first.
    """
    r = len(first_stages)
    acting = first_stages & ~outcome[r:]
    has_effect = outcome[:r]
    controls = basis(matrix[:, r:-1][:, outcome[r:]])
    residuals = residual(matrix, controls)
    x, exogenous, y = residuals[:, :r], residuals[:, r:-1], residuals[:, -1]
    instruments = basis(exogenous[:, acting.any(0)])

    def explained(j: int, columns: Bool[np.ndarray, " exogenous"]) -> float:
        return ((basis(exogenous[:, columns]).T @ x[:, j]) ** 2).sum()

    acting_controls = acting & ~named
    needs_controls = bool(acting_controls.any()) and not is_matched(acting & named)
    from_controls = np.zeros(r)
    for j in np.flatnonzero(acting_controls.any(1)).tolist():
        by_all = explained(j, acting[j])
        if by_all > 0:
            from_controls[j] = 1 - explained(j, acting[j] & named) / by_all

    restrictions = instruments.shape[1] - int(has_effect.sum())
    if restrictions < 1 or count <= controls.shape[1] + instruments.shape[1]:
        return Checks(restrictions, np.nan, np.nan, needs_controls, from_controls)
    beta = np.linalg.lstsq(instruments.T @ x[:, has_effect], instruments.T @ y)[0]
    errors = y - x[:, has_effect] @ beta
    sargan = chdtrc(restrictions, count * ((instruments.T @ errors) ** 2).sum() / (errors @ errors))

    # The directions among the instruments that are orthogonal to the fitted first stages, and the outcome's
    # error ν given the first stages', whose variance is ξ. Each direction's coefficient has the prior N(0, g ξ).
    fitted = exogenous @ first_coef.T
    directions = instruments @ np.linalg.qr(instruments.T @ fitted[:, has_effect], "complete")[0][:, -restrictions:]
    phi = np.linalg.lstsq(cov[1:, 1:], cov[1:, 0])[0]
    nu = y - x @ coef[:r] - (x - fitted) @ phi
    xi = cov[0, 0] - cov[0, 1:] @ phi
    chi_squared = ((directions.T @ nu) ** 2).sum() / xi
    g = count / restrictions
    log_bayes_factor = (chi_squared * g / (1 + g) - restrictions * np.log1p(g)) / 2
    return Checks(restrictions, sargan, log_bayes_factor, needs_controls, from_controls)
