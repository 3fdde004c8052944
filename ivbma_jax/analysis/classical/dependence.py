"""Whether a fit that assumes independent errors of constant variance understates its uncertainty."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri

from ivbma_jax.analysis.classical.full import full_model
from ivbma_jax.analysis.classical.sandwich import Codes, correction, nested_effects, rows_of
from ivbma_jax.data.dataset import Dataset

_MUCH_LARGER = 1.3  # at which a 95% interval covers 87%
_FALSE_ALARMS = 0.001
_CLIP = 4  # mean absolute errors, which for normal ones is 3.2 sd


class Understatement(NamedTuple):
    """A 2SLS standard error that is `ratio` times larger when clustered on `factor`, or robust if that is None."""

    ratio: float
    variable: str
    factor: str | None


def understatement(data: Dataset) -> Understatement | None:
    """The worst one that is both large and more than chance, from one pass over the rows."""
    if data.reduction.count <= len(data.names.columns) or not (full := full_model(data)).identified:
        return None
    influence = np.linalg.pinv(full.fitted).T
    errors = full.y - full.x @ (full.y @ influence)
    rows = np.vstack([block for _, block in rows_of(data, np.c_[errors, influence])])
    groupings: dict[str | None, Codes | None] = {None: None}
    if data.groups is not None:
        groupings |= zip(data.absorbed, data.groups.T, strict=True)
    found = {
        factor: max(
            (_ratio(data, rows[:, 0], pull, codes, full.outcome_df), name)
            for name, pull in zip(data.names.endogenous, rows.T[1:], strict=True)
        )
        for factor, codes in groupings.items()
    }
    # Clusters allow for unequal variances too, so they are named only if they add much to the robust figure.
    factor = max(found, key=lambda factor: found[factor][0] * (_MUCH_LARGER if factor is None else 1))
    if found[factor][0] < _MUCH_LARGER:
        factor = max(found, key=lambda factor: found[factor][0])
    return Understatement(*found[factor], factor) if found[factor][0] >= _MUCH_LARGER else None


def _ratio(
    data: Dataset, errors: Float[np.ndarray, " rows"], pull: Float[np.ndarray, " rows"], codes: Codes | None, df: float
) -> float:
    """The sandwich standard error over the plain one, or 0 if chance could explain it.

    Were the errors as assumed, the squared ratio would be a weighted mean of squares, whose spread Satterthwaite's
    χ² gives. That test is made on clipped errors, so that heavy tails neither set it off nor blunt it.
    """
    if not errors.any() or (codes is not None and codes.max() < 1):
        return 0.0
    pull, limit = pull / np.linalg.norm(pull), _CLIP * np.abs(errors).mean()
    factor, shares = correction(data, df), pull**2
    if codes is not None:
        shares = np.bincount(codes, shares)
        factor = correction(data, df + nested_effects(data, codes[:, None]), len(shares))

    def squared_ratio(errors: np.ndarray) -> float:
        scores = errors * pull if codes is None else np.bincount(codes, errors * pull)
        return factor * (scores @ scores) * df / (errors @ errors)

    chance_df = 1 / (shares @ shares)
    is_chance = squared_ratio(errors.clip(-limit, limit)) < chdtri(chance_df, _FALSE_ALARMS) / chance_df
    return 0.0 if is_chance else float(np.sqrt(squared_ratio(errors)))
