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

_DRAWS = (100, 1000)  # the least and the most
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
    """`Checks` for an even sample of the draws, indexed by their pooled positions."""
    layout = posterior.layout
    matrix, lengths = unit_columns(
        arrange(posterior.data.reduction, layout.names, layout.intercept, posterior.model.centred)[0]
    )
    draws = evenly_spaced_draws(posterior, int(np.clip(_MOST_WORK / len(lengths) ** 3, *_DRAWS)))
    names = ("outcome_included", "first_stage_included", "outcome_coef", "first_stage_coef", "error_cov")
    outcome, first_stages, coef, first_coef, cov = (posterior.pooled(name)[draws] for name in names)

    # Everything goes into the units of `matrix`, on the whole design [X, intercept, W, Z].
    r, spare = layout.endogenous, ((0, 0), (0, len(layout.columns) - len(layout.outcome_terms)))
    scale, responses = (
        lengths[:-1] * ~(layout.is_intercept & posterior.model.centred),
        lengths[np.arange(-1, r)],
    )
    coef = np.pad(coef, spare) * scale / responses[0]
    first_coef = first_coef * scale[r:] / responses[1:, None]
    cov = cov / np.outer(responses, responses)
    named = np.isin(layout.first_stage_terms, layout.names.instruments)
    rows = [
        _check(matrix, posterior.data.reduction.count, named, *draw)
        for draw in zip(np.pad(outcome, spare), first_stages, coef, first_coef, cov, strict=True)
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
    r = len(first_stages)
    acting, effective = first_stages & ~outcome[r:], outcome[:r]
    controls = basis(matrix[:, r:-1][:, outcome[r:]])
    x, exogenous, y = np.split(residual(matrix, controls), [r, -1], axis=1)
    y, instruments = y[:, 0], basis(exogenous[:, acting.any(0)])

    from_controls = np.zeros(r)
    for j in np.flatnonzero((acting & ~named).any(1)):
        own, whole = (((basis(exogenous[:, mask]).T @ x[:, j]) ** 2).sum() for mask in (acting[j] & named, acting[j]))
        from_controls[j] = 1 - own / whole if whole > 0 else 0
    sources = (bool((acting & ~named).any()) and not is_matched(acting & named), from_controls)

    restrictions = instruments.shape[1] - int(effective.sum())
    if restrictions < 1 or count <= controls.shape[1] + instruments.shape[1]:
        return Checks(restrictions, np.nan, np.nan, *sources)
    beta = np.linalg.lstsq(instruments.T @ x[:, effective], instruments.T @ y)[0]
    errors = y - x[:, effective] @ beta
    sargan = chdtrc(restrictions, count * ((instruments.T @ errors) ** 2).sum() / (errors @ errors))

    # The directions among the instruments that are orthogonal to the fitted first stages, and the outcome's
    # error ν given the first stages'. Each direction's coefficient has the prior N(0, g ξ).
    fitted = exogenous @ first_coef.T
    directions = instruments @ np.linalg.qr(instruments.T @ fitted[:, effective], "complete")[0][:, -restrictions:]
    phi = np.linalg.lstsq(cov[1:, 1:], cov[1:, 0])[0]
    nu = y - x @ coef[:r] - (x - fitted) @ phi
    evidence, g = ((directions.T @ nu) ** 2).sum() / (cov[0, 0] - cov[0, 1:] @ phi), count / restrictions
    return Checks(restrictions, sargan, (evidence * g / (1 + g) - restrictions * np.log1p(g)) / 2, *sources)
