"""What ArviZ gets beyond the saved groups, and the container that it expects."""

from typing import Any

import numpy as np
import xarray as xr

from ivbma_jax.run.posterior import Posterior
from ivbma_jax.run.saving.labelled import outcome_axis


def pointwise_groups(posterior: Posterior, **wanted: bool) -> dict[str, xr.Dataset]:
    """Those of `log_likelihood` and `posterior_predictive` that are wanted. They are never saved."""
    from ivbma_jax.analysis.prediction.predict import pointwise, row_index
    from ivbma_jax.analysis.prediction.replicates import endogenous_log_likelihood, replicate_endogenous

    if any(wanted.values()):
        posterior.data.require_rows(" and ".join(filter(wanted.get, wanted)))
    chains, draws = map(np.arange, posterior.shape)
    labels = {"chain": chains, "draw": draws, "observation": row_index(posterior.data).to_numpy()}
    outcomes = {axis: list(posterior.layout.names.outcomes) for axis in outcome_axis(posterior.layout)}
    axes = {"log_likelihood": labels, "posterior_predictive": labels | outcomes}  # a row has one joint density
    found = {
        group: xr.Dataset({"y": (tuple(axes[group]), pointwise(posterior, group))}, axes[group])
        for group, is_wanted in wanted.items()
        if is_wanted
    }
    if "posterior_predictive" in found:  # ArviZ's checks expect a replicate of everything in `observed_data`
        labels["endogenous"] = list(posterior.layout.names.endogenous)
        found["posterior_predictive"]["x"] = xr.DataArray(replicate_endogenous(posterior), labels, tuple(labels))
        if "log_likelihood" in found:
            # `loo_pit` looks x up here too. As a coordinate it is found, while `loo` still sees y alone.
            found["log_likelihood"].coords["x"] = xr.DataArray(
                endogenous_log_likelihood(posterior), labels, tuple(labels)
            )
    return found


def wrap(datasets: dict[str, xr.Dataset]) -> Any:
    """An `InferenceData` under ArviZ 0, or a `DataTree` under ArviZ 1."""
    from importlib.metadata import version

    if not version("arviz").startswith("0."):
        return xr.DataTree.from_dict(datasets)
    import arviz

    return arviz.InferenceData(**datasets)  # type: ignore[arg-type, unused-ignore]
