"""From the states of a user's own chains to a `Posterior`."""

import contextlib
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.reduction import reduce_rows
from ivbma_jax.data.rows import split_roles
from ivbma_jax.errors import ConvergenceWarning, InputError, SamplingError
from ivbma_jax.model.build import prior_fields
from ivbma_jax.model.model import Model
from ivbma_jax.model.origin import Origin
from ivbma_jax.model.state import Acceptance, Info, State
from ivbma_jax.prior.prior import Prior
from ivbma_jax.run.compiled.loop import Record, record
from ivbma_jax.run.posterior import Posterior, by_term
from ivbma_jax.run.prior_draws.prior_draws import prepare_prior
from ivbma_jax.run.settings import Settings
from ivbma_jax.sampler.acceptance import metropolis_moves
from ivbma_jax.sampler.step import init

# How far arrays that were computed twice may differ, relative to their largest entry. One may have been in float32.
_DATA_TOLERANCE, _PRIOR_TOLERANCE = 1e-6, 1e-3
_LEAST_TO_COMPARE = 1000  # draws in all, from which to judge whether the first two axes are swapped


def posterior_of(states: State, model: Model, infos: Info | None, starts: int | None) -> Posterior:
    """Pair the states with the data and the settings that `fit` would have had. `Fit.from_states` has the details."""
    if not isinstance(model, Model) or model.columns.design.ndim != 2:
        raise InputError(
            "model must be one ivb.Model. Take one from a stack with jax.tree.map(lambda a: a[i], models)."
        )
    origin, doubles = model.origin, model.astype(np.float64, np)
    with jax.enable_x64(True):
        chains, length = _check_shapes(states, infos, doubles)
        draws = _draws(states, infos, doubles)
    _check_values(draws)

    likelihood = model.likelihood
    families = zip(model.layout.equations, likelihood.families, likelihood.is_latent, strict=True)
    settings = Settings.parse(
        prior=_stated_prior(origin, doubles),
        average=model.average,
        kernel=model.kernel,
        families={name: family for name, family, is_latent in families if is_latent} or None,
        errors=likelihood.errors,
        components=likelihood.components,
        approximate=likelihood.is_approximate and not (origin.data and (origin.data.robust or origin.data.clustered)),
        chains=chains,
        starts=chains if starts is None else starts,
        dtype=draws["error_cov"].dtype,
    )
    data, rebuilt = _data_and_model(origin, doubles, settings)
    # Of the last states only the fixed effects are kept, for prediction. No chain goes on from the rest.
    last = {} if states.effects is None else {"effects_totals": np.array(states.effects.totals[:, -1])}
    posterior = Posterior(data, settings, rebuilt, draws, (settings.schedule.iterations(length), last))
    prepare_prior([posterior])
    return posterior


def _check_shapes(states: State, infos: Info | None, model: Model) -> tuple[int, int]:
    """Check that the states are this model's, stacked by (chain, draw). Return the lengths of those two axes."""
    if not isinstance(states, State) or not isinstance(infos, Info | None):
        raise InputError("Give from_states one stacked ivb.State, and any stacked ivb.Info as infos=.")
    leading = np.shape(states.error_cov)[:-2]
    if len(leading) != 2 or 0 in leading:
        raise InputError(
            f"The states must be stacked by (chain, draw), and their leading axes are {leading}. For a single chain, "
            "pass jax.tree.map(lambda leaf: leaf[None], states)."
        )
    one = jax.eval_shape(init, jax.random.key(0), model)
    wanted = {name: (*leading, *leaf.shape) for name, leaf in one.named_leaves().items()}
    found = {name: np.shape(leaf) for name, leaf in states.named_leaves().items()}
    for name in wanted | found:
        if found.get(name) != wanted.get(name):
            raise InputError(
                f"The states' {name} has the shape {found.get(name)}, where this model's has {wanted.get(name)}. "
                "Pass whole states, with the model that they were drawn from."
            )
    if infos is not None and np.shape(infos.outcome_probability) != wanted["outcome_coef"]:
        raise InputError(
            f"infos must be stacked by (chain, draw) as the states are, {leading}. Discard the same steps."
        )
    return leading[0], leading[1]


def _draws(states: State, infos: Info | None, model: Model) -> Record:
    """Record the states as a fit's chains do. Without infos, an inclusion stands in for its conditional probability."""

    def without_info(state: State) -> Record:
        acceptance = dict.fromkeys(metropolis_moves(model), Acceptance.total([]))
        info = Info(state.outcome_included, state.first_stage_included, jnp.int32(0), jnp.bool(True), acceptance)
        return {name: kept for name, kept in record(state, info, model).items() if name not in ("proposed", "accepted")}

    function: Any = without_info if infos is None else functools.partial(record, model=model)
    arguments = (states,) if infos is None else (states, infos)
    draws = jax.tree.map(np.array, jax.jit(jax.vmap(jax.vmap(function)))(*arguments))
    if infos is None:
        draws["flips"][:, 1:] = np.diff(by_term(draws, "included"), axis=1).sum(-1)
    return draws


def _check_values(draws: Record) -> None:
    """Refuse chains that have broken down or are copies, and warn if the axes seem to be (draw, chain)."""
    for name, values in draws.items():
        if not np.isfinite(values).all():
            chain, draw = np.argwhere(~np.isfinite(values))[0, :2]
            raise SamplingError(
                f"{name} holds NaN or infinity in chain {chain}, from draw {draw}. Look for extreme values or nearly "
                "collinear columns, and build the model in float64."
            )
    coef = by_term(draws, "coef")
    chains, length = coef.shape[:2]
    if len(np.unique(coef[:, -1], axis=0)) < chains and (coef[:, -1] != coef[:, 0]).any(-1).all():
        raise InputError("Some chains are copies of each other. Give every chain its own keys, from jax.random.split.")
    if chains > length > 1 and chains * length >= _LEAST_TO_COMPARE:
        # Independent chains are on opposite sides of a median half of the time, and successive draws less often.
        is_above = coef > np.median(coef, axis=(0, 1))
        between_chains, between_draws = (np.diff(is_above, axis=axis).mean((0, 1)) for axis in (0, 1))
        if (between_chains < between_draws - 4 / np.sqrt(chains * (length - 1))).any():
            warnings.warn(
                f"The {chains:,} chains of {length:,} draws look like {length:,} chains of {chains:,}, which would "
                "void the verdict. Put the chains first: jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), states).",
                ConvergenceWarning,
                stacklevel=4,
            )


def _stated_prior(origin: Origin, model: Model) -> Prior:
    """Return the origin's prior, after checking that it gives the model's arrays."""
    if (prior := origin.prior) is not None:
        with contextlib.suppress(InputError):  # another model's prior may not even suit this one
            parts = prior_fields(prior, model.layout, model.likelihood, model.units, model.average, model.kernel)
            names = ("space", "slab", "error_prior")
            if _agree([parts[name] for name in names], [getattr(model, name) for name in names], _PRIOR_TOLERANCE):
                return prior
    raise InputError(
        "This model no longer knows its Prior, which was traced or has been changed since. Pass "
        "model.with_prior(prior), with the prior that the fit should report."
    )


def _data_and_model(origin: Origin, model: Model, settings: Settings) -> tuple[Dataset, Model]:
    """Return the origin's data if they give the model's arrays, and otherwise its rows, with `fit`'s model of them."""
    if origin.data is not None and origin.data.names == model.layout.names:
        with contextlib.suppress(InputError):
            rebuilt = settings.model(origin.data)
            parts = [(each.columns, each.units, each.likelihood) for each in (rebuilt, model)]
            if _agree(parts[0], parts[1], _DATA_TOLERANCE):
                return origin.data, rebuilt
    likelihood = model.likelihood
    has_levels = model.absorbed or any(layer.absorbs for layer in likelihood.layers)
    if model.rows is None or has_levels or likelihood.fixes_covariance:
        raise InputError(
            "This model no longer knows the rows, clusters or fixed effects that it was built from, as happens to one "
            "that comes out of jit or a stack. Pass the one that Model.from_formula returned."
        )
    data = _dataset_of_rows(model)
    return data, settings.model(data)


def _dataset_of_rows(model: Model) -> Dataset:
    """Make a data set of a model's rows, less those whose weight is zero."""
    layout, rows = model.layout, np.asarray(model.rows)
    weights = np.ones(len(rows)) if model.weights is None else np.asarray(model.weights)
    present = np.flatnonzero(weights)
    blocks = split_roles(np.delete(rows[present], np.flatnonzero(layout.is_intercept), axis=1), layout.names)
    kept_weights = None if (weights[present] == 1).all() else weights[present]
    exposure = model.likelihood.exposure
    return Dataset(
        **blocks,
        names=layout.names,
        intercept=layout.intercept,
        reduction=reduce_rows([blocks[role] for role in "xwzy"], kept_weights),
        weights=kept_weights,
        index=None if len(present) == len(rows) else present,
        exposure=None if exposure is None else np.asarray(exposure)[present],
    )


def _agree(one: Any, other: Any, tolerance: float) -> bool:
    """Tell whether two PyTrees have one structure and, up to rounding, the same arrays."""

    def are_close(a: Any, b: Any) -> bool:
        a, b = np.asarray(a, float), np.asarray(b, float)
        largest = np.abs(a[np.isfinite(a)]).max(initial=0)
        return a.shape == b.shape and np.allclose(a, b, rtol=0, atol=tolerance * largest)

    structures = {jax.tree.structure(one), jax.tree.structure(other)}
    return len(structures) == 1 and all(map(are_close, jax.tree.leaves(one), jax.tree.leaves(other)))
