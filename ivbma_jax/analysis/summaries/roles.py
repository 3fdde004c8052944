"""The role that each variable plays: endogenous regressor, exogenous regressor, instrument, or none."""

import numpy as np
import pandas as pd
from jaxtyping import Bool
from scipy.special import expit

from ivbma_jax.analysis.draws.outcomes import single_equation
from ivbma_jax.analysis.summaries.summary import acting_as_instrument
from ivbma_jax.errors import InputError, nearest
from ivbma_jax.run.posterior import Posterior

ROLES = ("endogenous regressor", "exogenous regressor", "instrument", "out")


def exogenous_draws(posterior: Posterior) -> Bool[np.ndarray, "chains draws endogenous"]:
    """Tell in each draw which first stages' errors are uncorrelated with every outcome's."""
    outcomes = posterior.layout.outcomes
    is_zero = (posterior.draws["error_cov"][..., :outcomes, outcomes:] == 0).all(2)
    return is_zero & (prior_exogeneity(posterior).to_numpy() > 0)


def prior_exogeneity(posterior: Posterior) -> pd.Series:
    """Return each endogenous variable's prior probability of being exogenous."""
    prior = posterior.model.error_prior
    log_odds = prior.exogeneity_log_odds if prior.variable_log_odds is None else prior.variable_log_odds
    return pd.Series(0.0 if log_odds is None else expit(log_odds), posterior.layout.names.endogenous)


def exogeneity(posterior: Posterior, variable: str | None = None) -> float:
    """Return the share of draws in which a variable, or all the columns of a term, are exogenous. None means all."""
    layout = posterior.layout
    posterior.data.require_first_stages("exogeneity")
    if not posterior.model.error_prior.allows_exogeneity:
        setting = "True" if variable is None else "'each'"
        raise InputError(f"The prior gives exogeneity no probability. Fit with ivb.Prior(exogeneity={setting}).")
    columns = np.ones(layout.endogenous, bool)
    if variable is not None:
        named = layout.mask([variable], "exogeneity")
        if named[layout.endogenous :].any() or not named.any():
            raise InputError(
                f"{variable!r} is not in the brackets before the ~, so the model takes it as exogenous. "
                f"{nearest(variable, layout.names.endogenous)}"
            )
        columns = named[: layout.endogenous]
    return float(exogenous_draws(posterior)[..., columns].all(2).mean())


def roles(posterior: Posterior) -> pd.DataFrame:
    """Tabulate each variable's probability of each role. Several outcomes are an outer level of the index."""
    layout, r = posterior.layout, posterior.layout.endogenous
    if layout.outcomes > 1:
        tables = {name: roles(single_equation(posterior, name)) for name in layout.names.outcomes}
        return pd.concat(tables, names=["outcome"])
    included = posterior.pooled("outcome_included")
    included = np.pad(included, ((0, 0), (0, len(layout.columns) - included.shape[1])))
    is_instrument = np.pad(acting_as_instrument(posterior.draws, posterior.model).any(1), ((0, 0), (r, 0)))
    is_endogenous = np.zeros_like(included)
    is_endogenous[:, :r] = included[:, :r] & ~exogenous_draws(posterior).reshape(len(included), r)
    is_exogenous = included & ~is_endogenous & ~is_instrument
    shares = [mask.mean(0) for mask in (is_endogenous, is_exogenous, is_instrument, ~included & ~is_instrument)]
    return pd.DataFrame(dict(zip(ROLES, shares, strict=True)), pd.Index(layout.columns, name="variable"))
