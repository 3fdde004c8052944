"""The chains of `fit_sites`: the pooled step, batched over sites and chains and advanced chunk by chunk."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from ivbma_jax.errors import SamplingError
from ivbma_jax.model.model import Model
from ivbma_jax.model.state import State
from ivbma_jax.run.settings import Settings
from ivbma_jax.sampler.pooling import Hyperprior, Population, pooled_step
from ivbma_jax.sampler.step import init

_CHUNK = 50  # iterations

Position = tuple[State, Population]


class PooledChains:
    """Chains that can be run on. Each iteration's key is folded from its number.

    Attributes:
        iteration: how many iterations each chain has made.
    """

    def __init__(self, models: Model, prior: Hyperprior, settings: Settings, labels: list[Any]) -> None:
        self._models, self._prior, self._settings, self._labels = models, prior, settings, labels
        self._seeds = np.random.SeedSequence(settings.seed).generate_state(2 * settings.chains).reshape(-1, 2)
        self._position: Position | None = None
        self._kept: list[dict[str, np.ndarray]] = []
        self._sums: dict[str, Any] = {}
        self.iteration = self._draws = 0

    def run(self, draws: int) -> Iterator[int]:
        """Go on until each chain has at least this many draws, and yield the iteration count after each chunk.

        Raises:
            SamplingError: if a chain leaves the finite numbers.
        """
        while self._draws < draws:
            with jax.enable_x64(True):
                position = self._position or _start(self._seeds, self._models, self._prior)
                self._position, records = _advance(self._seeds, position, self.iteration, self._models, self._prior)
            self._keep(jax.tree.map(np.asarray, records))
            yield self.iteration

    def draws(self, count: int) -> dict[str, np.ndarray]:
        """Return each chain's first draws, by name."""
        return {name: np.concatenate([part[name] for part in self._kept], 1)[:, :count] for name in self._kept[0]}

    @property
    def probabilities(self) -> dict[str, np.ndarray]:
        """Each site's `pip` of every term, and `P(exogenous)` of each endogenous variable if the prior allows that."""
        return {name: total / self._draws for name, total in self._sums.items()}

    def _keep(self, records: dict[str, Any]) -> None:
        if not (finite := records.pop("finite").all((0, 1))).all():
            raise SamplingError(
                f"The chains left the finite numbers at the site {self._labels[finite.argmin()]!r}. Look there for "
                "extreme values and nearly collinear columns."
            )
        past_warmup = self.iteration + 1 + np.arange(_CHUNK) - self._settings.warmup
        is_due = (past_warmup > 0) & (past_warmup % self._settings.thin == 0)
        for name, values in records.pop("averaged").items():
            self._sums[name] = self._sums.get(name, 0) + values[:, is_due].mean(0, dtype=float).sum(0)
        self._kept.append({name: values[:, is_due] for name, values in records.items()})
        self._draws += int(is_due.sum())
        self.iteration += _CHUNK


def _key(seed: Array, iteration: Any) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), iteration)


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, None, None))
def _start(seed: Array, models: Model, prior: Hyperprior) -> Position:
    """Start a chain with a random model at each site, and with a population that is random too."""
    site_key, key = jax.random.split(_key(seed, jnp.int32(-1)))
    states = jax.vmap(init)(jax.random.split(site_key, len(models.columns.count)), models)
    for_mean, for_sd = jax.random.normal(key, (2, len(prior.centre)))
    mean = prior.centre + jnp.minimum(prior.width, prior.sd_scale) * for_mean
    return states, Population(mean, prior.sd_scale * jnp.exp(for_sd))


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, 0, None, None, None))
def _advance(
    seed: Array, position: Position, first: Int[Array, ""], models: Model, prior: Hyperprior
) -> tuple[Position, dict[str, Any]]:
    """Run a chain for one chunk."""

    def iterate(position: Position, iteration: Int[Array, ""]) -> tuple[Position, dict[str, Any]]:
        key, new_site_key = jax.random.split(_key(seed, iteration))
        states, (mean, sd), info = pooled_step(key, *position, models, prior)
        probabilities = [info.outcome_probability, info.first_stage_probability.reshape(len(info.finite), -1)]
        averaged = {"pip": jnp.hstack(probabilities).astype(jnp.float32)}
        if models.error_prior.allows_exogeneity:
            averaged["P(exogenous)"] = states.error_cov[:, 0, 1:] == 0
        record = {
            "population_mean": mean,
            "population_sd": sd,
            "effect": states.outcome_coef[:, : len(mean)],
            "new_site_effect": mean + sd * jax.random.normal(new_site_key, mean.shape),
            "averaged": averaged,
            "finite": info.finite & jnp.isfinite(states.outcome_coef).all(1),
        }
        return (states, Population(mean, sd)), record

    return jax.lax.scan(iterate, position, first + jnp.arange(_CHUNK, dtype=jnp.int32))
