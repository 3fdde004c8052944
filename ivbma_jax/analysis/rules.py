"""Which inclusion probabilities are a rule's doing, and so are no evidence."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ..run.posterior import Posterior, by_term
from ..run.prior_draws import prior_draws
from .memo import once
from .selection import draws_of, spread_out
from .summary import acting_as_instrument, term_index

FORCED, TIED = "forced", "tied"
_DRAWS = 4000


@once
def held_by(posterior: Posterior) -> pd.Series:
    """For each (equation, variable): `FORCED`, `TIED` or nothing.

    A forced variable is in every model that the prior allows. A tied one is a control that is in the outcome
    equation because a first stage needs it: its own coefficient would not earn it a place by BIC.
    """
    forced = by_term(prior_draws(posterior), "included").all((0, 1)) & (posterior.mixing("included").mean == 1)
    tied = np.concatenate([_tied(posterior, name) for name in posterior.layout.names.outcomes])
    marks = np.select([forced, np.pad(tied, (0, len(forced) - len(tied)))], [FORCED, TIED], "")
    return pd.Series(marks, term_index(posterior), name="held_by")


def forced_instruments(posterior: Posterior) -> pd.Series:
    """Whether each exogenous variable acts as an instrument, for one first stage or another, in every model."""
    acting = acting_as_instrument(prior_draws(posterior), posterior.layout)
    return pd.Series(acting.any(1).all(0), posterior.layout.first_stage_terms)


def _tied(posterior: Posterior, outcome: str) -> Bool[np.ndarray, " outcome_terms"]:
    layout, draws = posterior.layout, spread_out(posterior, _DRAWS)
    places = np.unravel_index(draws, posterior.shape)
    coef, included = (draws_of(posterior.draws, layout, outcome, kind)[places] for kind in ("coef", "included"))
    needed = np.append(np.zeros(layout.endogenous), posterior.pooled("first_stage_included")[draws].any(1).mean(0))
    tied = (np.asarray(posterior.model.space.tied) & (needed > 0.5))[: coef.shape[1]] & (included.mean(0) > 0.5)
    siblings = {column: columns for _, columns in layout.names.terms for column in columns}
    for term in {siblings.get(name, (name,)) for name in np.array(layout.outcome_terms)[tied]}:
        columns = np.isin(layout.outcome_terms, term)
        values = coef[:, columns][included[:, columns].all(1)].astype(float)
        tied[columns] = _wald(values) < columns.sum() * np.log(posterior.data.reduction.count)
    return tied


def _wald(values: Float[np.ndarray, "draws columns"]) -> float:
    """The squared distance of the draws' mean from zero, in their own spread."""
    if len(values) < 2 or not values.std(0).all():
        return np.inf
    values = values / values.std(0)
    return float(values.mean(0) @ np.linalg.lstsq(np.atleast_2d(np.cov(values.T)), values.mean(0))[0])
