"""What a fit has learnt of the distribution of its doubtful instruments' direct effects."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ivbma_jax.run.posterior import Posterior, by_outcome

_NOTABLE = 2  # standard errors of a direct effect


class Pleiotropy(NamedTuple):
    """The posterior of one outcome's direct effects.

    Attributes:
        table: the median and the 95% interval of the share of instruments that have one, and of their mean and scale.
        directional: the probability that their mean is not zero.
    """

    table: pd.DataFrame
    directional: float


def pleiotropy(posterior: Posterior) -> dict[str, Pleiotropy]:
    """Summarise it for each outcome equation. The mapping is empty unless the prior learns it."""
    prior, names = posterior.model.slab.direct_effects, posterior.layout.names
    if prior is None or "direct_effect_mean" not in posterior.draws:
        return {}
    shares = by_outcome(posterior.draws, "included")[..., np.asarray(prior.columns)].mean(-1)
    labels = ["mean"] if len(names.endogenous) == 1 else [f"mean by {name}" for name in names.endogenous]
    found = {}
    for index, outcome in enumerate(names.outcomes):
        means, scale = (posterior.pooled(f"direct_effect_{name}")[:, index] for name in ("mean", "scale"))
        quantiles = np.quantile(np.column_stack([shares[..., index].ravel(), means, scale]), [0.5, 0.025, 0.975], 0)
        table = pd.DataFrame(quantiles.T, ["share", *labels, "sd"], ["median", "q2.5", "q97.5"])
        found[outcome] = Pleiotropy(table, float(means.any(1).mean()))
    return found


def stands_out(posterior: Posterior) -> Bool[np.ndarray, " outcome_terms"]:
    """Mark one outcome's terms, but for the learnt direct effects that are probably within two standard errors of 0."""
    prior, units = posterior.model.slab.direct_effects, posterior.model.units
    if prior is None:
        return np.ones(len(posterior.layout.outcome_terms), bool)
    per_error = prior.inverse_errors[0] * units.spread / units.response_spread[0]
    scores = np.abs(by_outcome(posterior.draws, "coef")[:, :, 0]) * per_error
    return ~np.asarray(prior.columns) | ((scores > _NOTABLE).mean((0, 1)) > 0.5)
