"""A fit as labelled xarray groups, which the saved file holds and ArviZ reads."""

import numpy as np
import xarray as xr

from ivbma_jax.data.rows import split_observed
from ivbma_jax.equations.layout import Layout
from ivbma_jax.run.compiled.loop import Record
from ivbma_jax.run.posterior import OUTCOME_AXES, PARAMETER_AXES, STATISTIC_AXES, Posterior
from ivbma_jax.sampler.acceptance import metropolis_moves


def outcome_axis(layout: Layout) -> tuple[str, ...]:
    """Name the outcomes' dimension, which only a fit with several outcome equations has."""
    return ("outcome",) if layout.outcomes > 1 else ()


def labelled(posterior: Posterior, draws: Record, dimensions: dict[str, tuple[str, ...]]) -> xr.Dataset:
    """Label those of the draws that `dimensions` names. Masks become int8, since ArviZ 1 fails on booleans."""
    layout = posterior.layout
    variables = {}
    for name, axes in dimensions.items():
        if name not in draws:
            continue
        if axes == OUTCOME_AXES:
            axes = (*outcome_axis(layout), *axes)
        values = draws[name].view(np.int8) if draws[name].dtype == bool else draws[name]
        variables[name] = (("chain", "draw", *axes), values)
    labels = {
        "outcome": layout.names.outcomes,
        "outcome_term": layout.outcome_terms,
        "first_stage_term": layout.first_stage_terms,
        "endogenous": layout.names.endogenous,
        "equation": layout.equations,
        "other_equation": layout.equations,
        "move": metropolis_moves(posterior.model),
    }
    dataset = xr.Dataset(variables, attrs={"inference_library": "ivbma-jax"})
    return dataset.assign_coords(
        {name: list(labels.get(str(name), range(size))) for name, size in dataset.sizes.items()}
    )


def groups(posterior: Posterior) -> dict[str, xr.Dataset]:
    """Build ArviZ's groups "posterior", "sample_stats" and "observed_data"."""
    data, draws, outcome = posterior.data, posterior.draws, outcome_axis(posterior.layout)
    derived = {
        "outcome_size": (("chain", "draw", *outcome), draws["outcome_included"].sum(-1, dtype=np.int32)),
        "first_stage_size": (
            ("chain", "draw", "endogenous"),
            draws["first_stage_included"].sum(-1, dtype=np.int32),
        ),
    }
    if "proposed" in draws:
        rate = np.divide(
            draws["accepted"],
            draws["proposed"],
            out=np.full(draws["proposed"].shape, np.nan, np.float32),
            where=draws["proposed"] > 0,
        )
        derived["acceptance_rate"] = (("chain", "draw", "move"), rate)
    observations = {"observation": np.arange(len(data.y)) if data.index is None else data.index}
    labels = {"endogenous": list(data.names.endogenous)} | {axis: list(data.names.outcomes) for axis in outcome}
    y, x = (data.y, data.x) if data.observed is None else split_observed(data.observed, data.names)
    observed = {"y": (("observation", *outcome), y), "x": (("observation", "endogenous"), x)}
    likelihood = posterior.model.likelihood
    parameters = PARAMETER_AXES | likelihood.parameters
    others = {
        name: tuple(f"{name}_{axis}" for axis in range(values.ndim - 2))
        for name, values in draws.items()
        if name not in parameters
    }
    return {
        "posterior": labelled(posterior, draws, parameters),
        "sample_stats": labelled(posterior, draws, others | STATISTIC_AXES | likelihood.statistics).assign(derived),
        "observed_data": xr.Dataset(observed, {**observations, **labels}),
    }
