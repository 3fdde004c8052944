"""The posterior as tables."""

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ivbma_jax.analysis.memo import memoise
from ivbma_jax.errors import InputError
from ivbma_jax.model.model import Model
from ivbma_jax.run.compiled.loop import Record
from ivbma_jax.run.posterior import Posterior, by_outcome, by_term, terms
from ivbma_jax.run.prior_draws.prior_draws import prior_draws
from ivbma_jax.sampler.acceptance import metropolis_moves


def term_index(posterior: Posterior) -> pd.MultiIndex:
    """Return the index of every (equation, variable), with the outcome equations first."""
    return pd.MultiIndex.from_tuples(terms(posterior.layout), names=["equation", "variable"])


@memoise
def summarise(posterior: Posterior) -> pd.DataFrame:
    """Summarise every coefficient and its inclusion. `Fit.summary` describes the columns."""
    coef = posterior.mixing("coef")
    included = posterior.mixing("included")
    probability = posterior.mixing("probability")
    by_row = []
    for values, mask in zip(_series(posterior.draws, "coef"), _series(posterior.draws, "included"), strict=True):
        kept = values[mask].astype(float)
        given_inclusion = (kept.mean(), kept.std()) if len(kept) else (np.nan, np.nan)
        by_row.append((*np.quantile(values, (0.025, 0.5, 0.975)), *given_inclusion))
    low, median, high, cond_mean, cond_sd = np.transpose(by_row) + 0.0  # adding zero turns -0.0 into 0.0
    columns = {
        "pip": probability.mean.clip(0, 1),
        "mean": coef.mean,
        "sd": coef.sd,
        "q2.5": low,
        "median": median,
        "q97.5": high,
        "cond_mean": cond_mean,
        "cond_sd": cond_sd,
        "ess": np.fmin(coef.ess, included.ess),
        "r_hat": np.fmax(coef.r_hat, included.r_hat),
        "prior_pip": by_term(prior_draws(posterior), "probability").mean((0, 1), dtype=float).round(2),
        "pip_mcse": probability.mcse,
    }
    return pd.DataFrame(columns, index=term_index(posterior))


@memoise
def signs(posterior: Posterior) -> pd.DataFrame:
    """Tabulate the probability that each outcome coefficient is above zero, and that it is below.

    The index is the variable or, with several outcomes, the (equation, variable).
    """
    layout = posterior.layout
    coef = by_outcome(posterior.draws, "coef")
    figures = {"P(>0)": (coef > 0).mean((0, 1)).ravel(), "P(<0)": (coef < 0).mean((0, 1)).ravel()}
    index = term_index(posterior)[: len(figures["P(>0)"])] if layout.outcomes > 1 else layout.outcome_terms
    return pd.DataFrame(figures, index)


def acting_as_instrument(draws: Record, model: Model) -> Bool[np.ndarray, "samples endogenous first_stage_terms"]:
    """Tell, for each draw and first stage, which variables are in it and are no outcome's regressors."""
    first_stages = draws["first_stage_included"]
    outcome = model.space.regressors(by_outcome(draws, "included")).any(2)[..., model.layout.endogenous :]
    outcome = np.pad(outcome, ((0, 0), (0, 0), (0, first_stages.shape[-1] - outcome.shape[-1])))
    return np.concatenate(first_stages & ~outcome[:, :, None])


@memoise
def instruments(posterior: Posterior) -> pd.DataFrame:
    """Tabulate each exogenous variable's probability of acting as an instrument, overall and by first stage."""
    layout = posterior.layout
    acting = acting_as_instrument(posterior.draws, posterior.model)
    index = pd.Index(layout.first_stage_terms, name="variable")
    roles = np.where(index.isin(layout.names.instruments), "instrument", "control")
    table = pd.DataFrame({"role": roles, "probability": acting.any(1).mean(0)}, index=index)
    for name, share in zip(layout.names.endogenous, acting.mean(0), strict=True):
        table[f"for {name}"] = share
    return table.sort_values(["role", "probability"], ascending=False, kind="stable")


def theories(posterior: Posterior) -> pd.DataFrame:
    """Tabulate the prior and posterior probability that each theory has a variable in each equation."""
    layout = posterior.layout
    rows = {}
    if not posterior.settings.prior.theories:
        raise InputError("The prior names no theories. Fit with ivb.Prior(theories={'name': [variables]}).")
    sources = [by_term(draws, "included") for draws in (prior_draws(posterior), posterior.draws)]
    for theory, variables in posterior.settings.prior.theories:
        members = np.array(layout.columns)[layout.mask(variables)]
        for equation in layout.equations:
            mask = [name == equation and variable in members for name, variable in terms(layout)]
            if any(mask):
                rows[equation, theory] = [included[..., mask].any(-1).mean() for included in sources]
    index = pd.MultiIndex.from_tuples(rows, names=["equation", "theory"])
    return pd.DataFrame(list(rows.values()), index=index, columns=["prior", "posterior"])


def acceptance(posterior: Posterior) -> pd.Series:
    """Return each Metropolis move's acceptance rate.

    A move that was never proposed is left out, as are all in fits saved before format 4.
    """
    rates = {}
    if "proposed" in posterior.draws:
        proposed, accepted = (posterior.draws[name].sum((0, 1)) for name in ("proposed", "accepted"))
        counts = zip(metropolis_moves(posterior.model), accepted, proposed, strict=True)
        rates = {move: hits / tries for move, hits, tries in counts if tries}
    return pd.Series(rates, dtype=float, name="acceptance").rename_axis("move")


def _series(draws: Record, kind: str) -> np.ndarray:
    """Return the pooled draws of "coef" or "included", with a contiguous row for each term."""
    values = by_term(draws, kind)
    return np.ascontiguousarray(values.reshape(-1, values.shape[-1]).T)
