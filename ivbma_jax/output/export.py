"""What ArviZ gets beyond the saved groups, and the container that it expects."""

from typing import Any

import numpy as np
import xarray as xr

from ivbma_jax.run.posterior import Posterior
from ivbma_jax.run.saving.labelled import outcome_axis


def pointwise_groups(posterior: Posterior, log_likelihood: bool, posterior_predictive: bool) -> dict[str, xr.Dataset]:
    """Compute whichever of these two groups are asked for. They are never saved."""
    from ivbma_jax.analysis.prediction.predict import pointwise, row_index
    from ivbma_jax.analysis.prediction.replicates import endogenous_log_likelihood, replicate_endogenous

    asked = {"log_likelihood": log_likelihood, "posterior_predictive": posterior_predictive}
    wanted = [group for group, is_wanted in asked.items() if is_wanted]
    if wanted:
        posterior.data.require_rows(" and ".join(wanted))
    layout = posterior.layout
    chains, draws = posterior.shape
    of_rows = {
        "chain": np.arange(chains),
        "draw": np.arange(draws),
        "observation": row_index(posterior.data).to_numpy(),
    }
    of_outcomes = of_rows | {axis: list(layout.names.outcomes) for axis in outcome_axis(layout)}
    of_endogenous = of_rows | {"endogenous": list(layout.names.endogenous)}

    groups = {}
    for group in wanted:
        coords = of_rows if group == "log_likelihood" else of_outcomes  # a row has one joint density
        groups[group] = xr.Dataset({"y": (tuple(coords), pointwise(posterior, group))}, coords)
    if posterior_predictive:  # ArviZ's checks expect a replicate of everything in `observed_data`
        replicates = replicate_endogenous(posterior)
        groups["posterior_predictive"]["x"] = xr.DataArray(replicates, of_endogenous, tuple(of_endogenous))
    if posterior_predictive and log_likelihood:
        # `loo_pit` looks x up here too. As a coordinate it is found, while `loo` still sees y alone.
        densities = endogenous_log_likelihood(posterior)
        groups["log_likelihood"].coords["x"] = xr.DataArray(densities, of_endogenous, tuple(of_endogenous))
    return groups


def wrap(datasets: dict[str, xr.Dataset]) -> Any:
    """Put the groups in an `InferenceData` under ArviZ 0, or a `DataTree` under ArviZ 1."""
    from importlib.metadata import version

    if not version("arviz").startswith("0."):
        return xr.DataTree.from_dict(datasets)
    import arviz

    return arviz.InferenceData(**datasets)  # type: ignore[arg-type, unused-ignore]
