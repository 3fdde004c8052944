"""The doubts that need no draws, and that nobody should have to wait for."""

from collections.abc import Iterator
from dataclasses import replace

from ivbma_jax.analysis.cautions.approximation import few_events
from ivbma_jax.analysis.cautions.exposure import logged_exposure
from ivbma_jax.analysis.classical.full import full_model
from ivbma_jax.analysis.classical.sandwich import nested_ways
from ivbma_jax.analysis.classical.strength import deciding_f, strength
from ivbma_jax.analysis.separation import separations
from ivbma_jax.data.checks.values import listing
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.model.model import Model


def before_sampling(data: Dataset, model: Model) -> list[str]:
    """Warn of separated or rare responses, of instruments that are nested in the clusters, and of a logged exposure."""
    return [
        *separations(data, model),
        *few_events(data, model),
        *_nested_instruments(data),
        *logged_exposure(data, model),
    ]


def _nested_instruments(data: Dataset) -> Iterator[str]:
    """Warn if the clustered figures mean nothing because the instruments are nested in the clusters."""
    if data.clusters is None or not data.names.endogenous:
        return
    full = full_model(data.of_outcomes([data.names.outcome]))
    if ways := nested_ways(full):
        unclustered = replace(full.data, clusters=None, clustered=(), robust=False)
        table = strength(full._replace(data=unclustered))
        plain_f = "" if table is None else f" For independent errors the F is {deciding_f(table).min():.1f}."
        yield (
            f"The instruments are nested in the clusters of {listing(ways)}, or nearly: a cluster's residuals cannot "
            f"show how uncertain its own instruments are, so the clustered F and these intervals mean nothing.{plain_f}"
            " If cases are assigned one by one, use robust=True. Otherwise cluster on the unit of assignment, or give "
            "a categorical instrument to leave_out=."
        )
