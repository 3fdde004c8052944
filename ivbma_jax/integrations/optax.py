"""Empirical Bayes: tune the prior by stochastic gradient ascent on the marginal likelihood.

By Fisher's identity the gradient of the log marginal likelihood is the posterior mean of the gradient of the
joint log density. The rules give the prior over models a normaliser with no closed form; the same identity
gives its gradient as a mean over the prior, so a second set of chains runs on no data.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from ivbma_jax.errors import InputError, SamplingError, nearest
from ivbma_jax.model.density import log_density
from ivbma_jax.model.model import Model
from ivbma_jax.model.state import State
from ivbma_jax.prior.prior import Prior, as_prior
from ivbma_jax.run.settings import whole_number
from ivbma_jax.sampler.step import init, step

# Each field's map from the real line, and back.
_LINKS: dict[str, Any] = {
    "slab_scale": (jnp.exp, jnp.log),
    "inclusion": (jax.nn.sigmoid, jax.scipy.special.logit),
}
_BOUND = 12.0  # on that line, which keeps a probability off 0 and 1 in float32
_WARMUP = 50


class Tuning(NamedTuple):
    """What `empirical_bayes` returns.

    Attributes:
        prior: with each tuned field at its average over the last quarter of the updates.
        history: each tuned field before every update. A field that still drifts has not converged.
        gradients: the estimates of the log marginal likelihood's gradient there, in the logarithm of
            `slab_scale` and the logit of `inclusion`.
    """

    prior: Prior
    history: dict[str, Float[np.ndarray, " updates"]]
    gradients: dict[str, Float[np.ndarray, " updates"]]


def empirical_bayes(
    key: PRNGKeyArray,
    model: Model,
    prior: str | Prior,
    *,
    tune: Sequence[str] = ("slab_scale", "inclusion"),
    optimizer: optax.GradientTransformation | None = None,
    updates: int = 600,
    chains: int = 16,
) -> Tuning:
    """The prior whose tuned fields maximise the marginal likelihood of the model's data.

    Args:
        prior: the starting point, and the source of every other field.
        optimizer: by default Adam, with a rate that falls from 0.1.
        chains: each takes one step per update, and their gradients are averaged.
    """
    prior, tune = as_prior(prior), (tune,) if isinstance(tune, str) else tune
    for name in set(tune) - set(_LINKS):
        raise InputError(f"empirical_bayes cannot tune {name!r}. {nearest(name, _LINKS)}")
    if "inclusion" in tune and (prior.expected_size is not None or not model.space.has_moves):
        raise InputError("inclusion has no effect beside expected_size or average=False. Pass tune=['slab_scale'].")
    updates, chains = whole_number("updates", updates, 4), whole_number("chains", chains, 1)
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.1, updates, alpha=0.1))

    def constrain(free: dict[str, Array]) -> dict[str, Array]:
        return {name: _LINKS[name][0](value) for name, value in free.items()}

    def models(free: dict[str, Array], model: Model) -> tuple[Model, Model]:
        tuned = model.with_prior(prior.replace(**constrain(free)))
        return tuned, tuned.without_evidence()

    def objective(free: dict[str, Array], states: list[State], model: Model) -> Array:
        """Its gradient, though not its value, is that of the log marginal likelihood."""
        # The slab's normaliser is known, so the prior's chains need only speak for the inclusions.
        fixed_slab = {
            name: value if name == "inclusion" else jax.lax.stop_gradient(value) for name, value in free.items()
        }
        density = jax.vmap(log_density, (0, None))
        return (density(states[0], models(free, model)[0]) - density(states[1], models(fixed_slab, model)[1])).mean()

    def update(model: Model, carry: tuple, inputs: tuple[PRNGKeyArray, Array]) -> tuple[tuple, tuple]:
        (free, optimizer_state, states), (key, index) = carry, inputs
        sets = zip(jax.random.split(key, (2, chains)), states, models(free, model), strict=True)
        states = [jax.vmap(step, (0, 0, None))(*arguments)[0] for arguments in sets]
        gradient = jax.grad(objective)(free, states, model)
        change, moved = optimizer.update(jax.tree.map(jnp.negative, gradient), optimizer_state, free)
        new = jax.tree.map(lambda value: value.clip(-_BOUND, _BOUND), optax.apply_updates(free, change))
        kept = jax.tree.map(functools.partial(jnp.where, index >= 0), (new, moved), (free, optimizer_state))
        return (*kept, states), (free, gradient)

    @jax.jit
    def run(key: PRNGKeyArray, model: Model) -> tuple[dict, dict, dict]:
        free = {name: _LINKS[name][1](jnp.asarray(getattr(prior, name), model.dtype)) for name in tune}
        start_key, run_key = jax.random.split(key)
        sets = zip(jax.random.split(start_key, (2, chains)), models(free, model), strict=True)
        start = (free, optimizer.init(free), [jax.vmap(init, (0, None))(*arguments) for arguments in sets])
        inputs = (jax.random.split(run_key, _WARMUP + updates), jnp.arange(-_WARMUP, updates))
        path, gradients = jax.tree.map(
            lambda values: values[_WARMUP:], jax.lax.scan(functools.partial(update, model), start, inputs)[1]
        )
        return (
            constrain(jax.tree.map(lambda values: values[-(updates // 4) :].mean(), path)),
            constrain(path),
            gradients,
        )

    best, history, gradients = jax.tree.map(np.asarray, run(key, model))
    if not np.isfinite(list(gradients.values())).all():
        raise SamplingError("A gradient was not finite. Lower the optimizer's rate, or build the model in float64.")
    return Tuning(prior.replace(**{name: float(value) for name, value in best.items()}), history, gradients)
