"""A fit as labelled xarray groups, which the saved file holds and ArviZ reads."""

import numpy as np
import xarray as xr

from ..data.rows import split_observed
from ..model.layout import Layout
from .loop import Record
from .posterior import Posterior

_OUTCOME, _FIRST_STAGE, _ERRORS = (
    ("outcome_term",),
    ("endogenous", "first_stage_term"),
    ("equation", "other_equation"),
)
_POSTERIOR = {
    "outcome_coef": _OUTCOME,
    "outcome_included": _OUTCOME,
    "first_stage_coef": _FIRST_STAGE,
    "first_stage_included": _FIRST_STAGE,
    "error_cov": _ERRORS,
    "g": ("equation",),
    "instrument_scale": ("endogenous",),
}
_SAMPLE_STATS = {
    "outcome_probability": _OUTCOME,
    "first_stage_probability": _FIRST_STAGE,
    "flips": (),
}


def outcome_axis(layout: Layout) -> tuple[str, ...]:
    """Only a fit with several outcome equations has this dimension."""
    return ("outcome",) if layout.outcomes > 1 else ()


def labelled(posterior: Posterior, draws: Record, dimensions: dict[str, tuple[str, ...]] | None = None) -> xr.Dataset:
    """Those of the draws that `dimensions` names. Masks become int8, since ArviZ 1 fails on booleans."""
    layout, likelihood = posterior.layout, posterior.model.likelihood
    variables = {
        name: (
            ("chain", "draw", *(outcome_axis(layout) if extra == _OUTCOME else ()), *extra),
            draws[name].view(np.int8) if draws[name].dtype == bool else draws[name],
        )
        for name, extra in (
            dimensions or _POSTERIOR | _SAMPLE_STATS | likelihood.parameters | likelihood.statistics
        ).items()
        if name in draws
    }
    labels = {
        "outcome": layout.names.outcomes,
        "outcome_term": layout.outcome_terms,
        "first_stage_term": layout.first_stage_terms,
        "endogenous": layout.names.endogenous,
        "equation": layout.equations,
        "other_equation": layout.equations,
    }
    dataset = xr.Dataset(variables, attrs={"inference_library": "ivbma-jax"})
    return dataset.assign_coords(
        {name: list(labels.get(str(name), range(size))) for name, size in dataset.sizes.items()}
    )


def groups(posterior: Posterior) -> dict[str, xr.Dataset]:
    data, draws, outcome = posterior.data, posterior.draws, outcome_axis(posterior.layout)
    sizes = {
        "outcome_size": (("chain", "draw", *outcome), draws["outcome_included"].sum(-1, dtype=np.int32)),
        "first_stage_size": (
            ("chain", "draw", "endogenous"),
            draws["first_stage_included"].sum(-1, dtype=np.int32),
        ),
    }
    observations = {"observation": np.arange(len(data.y)) if data.index is None else data.index}
    labels = {"endogenous": list(data.names.endogenous)} | {axis: list(data.names.outcomes) for axis in outcome}
    y, x = (data.y, data.x) if data.observed is None else split_observed(data.observed, data.names)
    observed = {"y": (("observation", *outcome), y), "x": (("observation", "endogenous"), x)}
    likelihood = posterior.model.likelihood
    parameters = _POSTERIOR | likelihood.parameters
    others = {
        name: tuple(f"{name}_{axis}" for axis in range(values.ndim - 2))
        for name, values in draws.items()
        if name not in parameters
    }
    return {
        "posterior": labelled(posterior, draws, parameters),
        "sample_stats": labelled(posterior, draws, others | _SAMPLE_STATS | likelihood.statistics).assign(sizes),
        "observed_data": xr.Dataset(observed, {**observations, **labels}),
    }
