"""IVBMA as a BlackJAX sampling algorithm. Needs the `blackjax` extra."""

from typing import Any

from blackjax.base import SamplingAlgorithm
from jaxtyping import PRNGKeyArray

from ivbma_jax.errors import InputError
from ivbma_jax.model.model import Model
from ivbma_jax.model.state import Info, State
from ivbma_jax.sampler.step import init, step


def sampling_algorithm(model: Model) -> SamplingAlgorithm:
    """The model's `init` and `step`. A position that is not a `State` asks for a random start."""

    def init_fn(position: Any = None, rng_key: PRNGKeyArray | None = None) -> State:
        if isinstance(position, State):
            return position
        if rng_key is None:
            raise InputError("Give init an ivb.State, or rng_key= to draw a random one.")
        return init(rng_key, model)

    def step_fn(rng_key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        return step(rng_key, state, model)

    return SamplingAlgorithm(init_fn, step_fn)  # type: ignore[arg-type]
