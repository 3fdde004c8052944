"""IVBMA as a BlackJAX sampling algorithm. Needs the `blackjax` extra."""

from typing import Any

from blackjax.base import SamplingAlgorithm
from jaxtyping import PRNGKeyArray

from ivbma_jax.errors import InputError
from ivbma_jax.model.model import Model
from ivbma_jax.model.state import Info, State
from ivbma_jax.sampler.step import init, step


def sampling_algorithm(model: Model) -> SamplingAlgorithm:
    """Wrap a model's `init` and `step` as a BlackJAX sampling algorithm.

    Args:
        model: the data and the prior.

    Returns:
        An algorithm with two functions. `init(position, rng_key)` returns the position if it is a `State`, and
        otherwise draws a random start. `step(rng_key, state)` returns the next `State` and an `Info`.

    Raises:
        InputError: from the algorithm's `init`, if it is given neither a `State` nor a key.

    Example:
        ```python
        algorithm = sampling_algorithm(model)
        state = algorithm.init(None, jax.random.key(0))
        state, info = algorithm.step(jax.random.key(1), state)
        ```
    """

    def init_fn(position: Any = None, rng_key: PRNGKeyArray | None = None) -> State:
        if isinstance(position, State):
            return position
        if rng_key is None:
            raise InputError("Give init an ivb.State, or rng_key= to draw a random one.")
        return init(rng_key, model)

    def step_fn(rng_key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        return step(rng_key, state, model)

    return SamplingAlgorithm(init_fn, step_fn)  # type: ignore[arg-type]
