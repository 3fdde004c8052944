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
from ivbma_jax.options import whole_number
from ivbma_jax.prior.prior import Prior, as_prior
from ivbma_jax.sampler.step import init, step

# The optimiser works on the real line. These map each field of the prior from it, and to it.
_CONSTRAIN: dict[str, Any] = {"slab_scale": jnp.exp, "inclusion": jax.nn.sigmoid}
_UNCONSTRAIN: dict[str, Any] = {"slab_scale": jnp.log, "inclusion": jax.scipy.special.logit}
_BOUND = 12.0  # on that line, which keeps a probability off 0 and 1 in float32
_WARMUP = 50  # steps of the chains before the first update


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
    """Tune fields of the prior to maximise the marginal likelihood of the model's data.

    Args:
        key: a JAX random key.
        model: the data, as from `Model.from_arrays`.
        prior: the starting point, and the source of every field that is not tuned.
        tune: the fields to tune: "slab_scale", "inclusion" or both.
        optimizer: an Optax optimiser. The default is Adam, with a rate that falls from 0.1.
        updates: the number of gradient steps.
        chains: the number of persistent chains. Each takes one step per update, and their gradients are averaged.

    Returns:
        A `Tuning`, with the tuned prior and the path to it. Check that the path has levelled off.

    Raises:
        InputError: if a field cannot be tuned, or would have no effect.
        SamplingError: if a gradient is not finite.

    Example:
        ```python
        tuning = empirical_bayes(jax.random.key(0), model, "default", tune=["slab_scale"])
        fit = ivb.fit_arrays(y, X, Z, W, prior=tuning.prior)
        ```
    """
    prior, tune = as_prior(prior), (tune,) if isinstance(tune, str) else tune
    for name in set(tune) - set(_CONSTRAIN):
        raise InputError(f"empirical_bayes cannot tune {name!r}. {nearest(name, _CONSTRAIN)}")
    if "inclusion" in tune and (prior.expected_size is not None or not model.space.has_moves):
        raise InputError("inclusion has no effect beside expected_size or average=False. Pass tune=['slab_scale'].")
    updates, chains = whole_number("updates", updates, 4), whole_number("chains", chains, 1)
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.1, updates, alpha=0.1))

    def constrain(unconstrained: dict[str, Array]) -> dict[str, Array]:
        return {name: _CONSTRAIN[name](value) for name, value in unconstrained.items()}

    def models(unconstrained: dict[str, Array], model: Model) -> tuple[Model, Model]:
        """Return the models of the two sets of chains: the posterior's, and the prior's."""
        tuned = model.with_prior(prior.replace(**constrain(unconstrained)))
        return tuned, tuned.without_evidence()

    def objective(unconstrained: dict[str, Array], states: list[State], model: Model) -> Array:
        """Return a value whose gradient estimates that of the log marginal likelihood."""
        # The slab's normaliser is known, so the prior's chains need only speak for the inclusions.
        fixed_slab = {
            name: value if name == "inclusion" else jax.lax.stop_gradient(value)
            for name, value in unconstrained.items()
        }
        density = jax.vmap(log_density, (0, None))
        posterior_states, prior_states = states
        with_data = density(posterior_states, models(unconstrained, model)[0])
        without_data = density(prior_states, models(fixed_slab, model)[1])
        return (with_data - without_data).mean()

    def update(model: Model, carry: tuple, inputs: tuple[PRNGKeyArray, Array]) -> tuple[tuple, tuple]:
        """Advance both sets of chains, and take one gradient step. A negative `index` is a step of warm-up."""
        (unconstrained, optimizer_state, states), (key, index) = carry, inputs
        sets = zip(jax.random.split(key, (2, chains)), states, models(unconstrained, model), strict=True)
        states = [jax.vmap(step, (0, 0, None))(*arguments)[0] for arguments in sets]
        gradient = jax.grad(objective)(unconstrained, states, model)
        change, new_optimizer_state = optimizer.update(
            jax.tree.map(jnp.negative, gradient), optimizer_state, unconstrained
        )
        new = jax.tree.map(lambda value: value.clip(-_BOUND, _BOUND), optax.apply_updates(unconstrained, change))
        kept = jax.tree.map(
            functools.partial(jnp.where, index >= 0), (new, new_optimizer_state), (unconstrained, optimizer_state)
        )
        return (*kept, states), (unconstrained, gradient)

    @jax.jit
    def run(key: PRNGKeyArray, model: Model) -> tuple[dict, dict, dict]:
        unconstrained = {name: _UNCONSTRAIN[name](jnp.asarray(getattr(prior, name), model.dtype)) for name in tune}
        start_key, run_key = jax.random.split(key)
        sets = zip(jax.random.split(start_key, (2, chains)), models(unconstrained, model), strict=True)
        start = (
            unconstrained,
            optimizer.init(unconstrained),
            [jax.vmap(init, (0, None))(*arguments) for arguments in sets],
        )
        inputs = (jax.random.split(run_key, _WARMUP + updates), jnp.arange(-_WARMUP, updates))
        _, recorded = jax.lax.scan(functools.partial(update, model), start, inputs)
        path, gradients = jax.tree.map(lambda values: values[_WARMUP:], recorded)
        last_quarter_mean = jax.tree.map(lambda values: values[-(updates // 4) :].mean(), path)
        return constrain(last_quarter_mean), constrain(path), gradients

    best, history, gradients = jax.tree.map(np.asarray, run(key, model))
    if not np.isfinite(list(gradients.values())).all():
        raise SamplingError("A gradient was not finite. Lower the optimizer's rate, or build the model in float64.")
    return Tuning(prior.replace(**{name: float(value) for name, value in best.items()}), history, gradients)
