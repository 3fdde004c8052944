"""The reduced form: how each instrument moves the outcome, through the endogenous variables and directly."""

import numpy as np
import pandas as pd

from ivbma_jax.analysis.classical.reduced_form import instrument_coefficients
from ivbma_jax.analysis.draws.outcomes import single_equation
from ivbma_jax.analysis.memo import memoise
from ivbma_jax.analysis.reading import listing
from ivbma_jax.errors import InputError
from ivbma_jax.run.posterior import Posterior


@memoise
def reduced_form(posterior: Posterior) -> tuple[pd.DataFrame, list[str]]:
    """Tabulate the reduced form as `Fit.reduced_form` describes it, with notes on the columns that are left out."""
    posterior.data.require_rows("reduced_form")
    layout, names = posterior.layout, posterior.layout.names
    if not names.instruments:
        raise InputError("The formula names no instruments, so there is no reduced form to give.")
    is_latent = posterior.model.likelihood.is_latent[layout.outcomes :]
    latent = names.responses(np.array(names.endogenous)[is_latent].tolist())
    tables = {}
    for outcome in names.outcomes:
        single = single_equation(posterior, outcome)
        columns = {} if latent else _implied(single)
        if found := instrument_coefficients(single.data):
            columns["ols"], columns["ols_se"] = found[outcome]
        tables[outcome] = pd.DataFrame(columns, list(names.instruments))
    table = pd.concat(tables, names=["equation", "variable"])
    notes = []
    if latent:
        notes.append(f"The posterior has no linear reduced form, since the first stage of {listing(latent)} is latent.")
    if "ols" not in table:
        notes.append(
            "The reduced form has no OLS estimate: the rows are too few, or the instruments are collinear or nested in "
            "the clusters."
        )
    return table, notes


def _implied(posterior: Posterior) -> dict[str, np.ndarray]:
    """Summarise each instrument's first-stage coefficients times the effects, plus any direct effect."""
    layout = posterior.layout
    count = len(layout.names.instruments)
    outcome = posterior.pooled("outcome_coef").astype(float)
    draws = np.einsum("sj,sjk->sk", outcome[:, : layout.endogenous], posterior.pooled("first_stage_coef")[..., -count:])
    if layout.doubtful:
        draws += outcome[:, -count:]
    low, high = np.quantile(draws, (0.025, 0.975), axis=0) + 0.0  # adding zero turns -0.0 into 0.0
    return {"mean": draws.mean(0), "sd": draws.std(0), "q2.5": low, "q97.5": high}
