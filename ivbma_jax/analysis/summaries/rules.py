"""Which inclusion probabilities are a rule's doing, and so are no evidence."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ivbma_jax.analysis.draws.selection import draws_of, evenly_spaced_draws
from ivbma_jax.analysis.memo import memoise
from ivbma_jax.analysis.summaries.needed_controls import needed_controls, terms_of_columns
from ivbma_jax.analysis.summaries.summary import acting_as_instrument, term_index
from ivbma_jax.run.posterior import Posterior, by_term
from ivbma_jax.run.prior_draws.prior_draws import prior_draws

FORCED, NEEDED, TIED = "forced", "needed", "tied"
_DRAWS = 4000


@memoise
def held_by(posterior: Posterior) -> pd.Series:
    """Name the rule that holds each (equation, variable) in: `FORCED`, `NEEDED`, `TIED`, or "" for none.

    A forced variable is in every model that the prior allows. A needed one is a control that is forced because it
    predicts the instruments. A tied one is a control that is in the outcome equation because a first stage needs it:
    its coefficient there would not earn it a place by BIC.
    """
    index = term_index(posterior)
    needed = index.isin(np.array(posterior.layout.columns)[posterior.model.space.needed], "variable")
    forced = by_term(prior_draws(posterior), "included").all((0, 1)) & (posterior.mixing("included").mean == 1)
    tied = np.concatenate([_tied(posterior, name) for name in posterior.layout.names.outcomes])
    tied = np.pad(tied, (0, len(index) - len(tied)))  # nothing is tied in a first stage
    return pd.Series(np.select([needed, forced, tied], [NEEDED, FORCED, TIED], ""), index, name="held_by")


def rule_labels(posterior: Posterior, equation: str) -> pd.Series:
    """Label one equation's rules for a plot. In an outcome's, a needed control has its probability of mattering."""
    labels = held_by(posterior).loc[equation].astype(object)
    matters = needed_controls(posterior)
    for term, columns in terms_of_columns(posterior, posterior.model.space.needed).items():
        if equation in matters and np.isfinite(matters.loc[term, equation]):
            labels[columns] = f"needed by instruments; matters {matters.loc[term, equation]:.2f}"
    return labels


def forced_instruments(posterior: Posterior) -> pd.Series:
    """Tell whether each exogenous variable acts as an instrument, for some first stage, in every model."""
    acting = acting_as_instrument(prior_draws(posterior), posterior.model)
    return pd.Series(acting.any(1).all(0), posterior.layout.first_stage_terms)


def _tied(posterior: Posterior, outcome: str) -> Bool[np.ndarray, " outcome_terms"]:
    """Tell which controls are in an outcome's equation only because a first stage needs them."""
    layout = posterior.layout
    draws = evenly_spaced_draws(posterior, _DRAWS)
    positions = np.unravel_index(draws, posterior.shape)
    coef = draws_of(posterior.draws, layout, outcome, "coef")[positions]
    included = draws_of(posterior.draws, layout, outcome, "included")[positions]
    in_first_stage = posterior.pooled("first_stage_included")[draws].any(1).mean(0) > 0.5
    in_first_stage = np.pad(in_first_stage, (layout.endogenous, 0))
    tied = (np.asarray(posterior.model.space.tied) & in_first_stage)[: coef.shape[1]] & (included.mean(0) > 0.5)
    siblings = {column: columns for _, columns in layout.names.terms for column in columns}
    for term in {siblings.get(name, (name,)) for name in np.array(layout.outcome_terms)[tied]}:
        columns = np.isin(layout.outcome_terms, term)
        values = coef[:, columns][included[:, columns].all(1)].astype(float)
        bic_penalty = columns.sum() * np.log(posterior.data.reduction.count)
        tied[columns] = _wald(values) < bic_penalty
    return tied


def _wald(values: Float[np.ndarray, "draws columns"]) -> float:
    """Return the squared Mahalanobis distance of the draws' mean from zero, under the draws' covariance."""
    if len(values) < 2 or not values.std(0).all():
        return np.inf
    values = values / values.std(0)
    return float(values.mean(0) @ np.linalg.lstsq(np.atleast_2d(np.cov(values.T)), values.mean(0))[0])
