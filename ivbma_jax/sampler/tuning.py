"""How much work an iteration does under each schedule. None of these numbers changes the posterior."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ivbma_jax.model.model import Model


class Effort(NamedTuple):
    """The number of each optional move in one iteration.

    Attributes:
        swaps: in each equation, after its scan.
        pair_flips: for each set of equations that flips together.
        makes_all: whether those are made whenever their table is at hand, or only at their rates.
    """

    swaps: int
    pair_flips: int
    makes_all: bool


# A lone chain pays only for the moves that it makes. A batch pays for a cheap move if any chain might make it.
SEQUENTIAL_EFFORT = Effort(swaps=2, pair_flips=3, makes_all=False)
LOCK_STEP_EFFORT = Effort(swaps=1, pair_flips=1, makes_all=True)

# A jump costs about three iterations. Doubtful instruments, groups and caps are what usually split a posterior into
# modes, and only the jump moves several outcomes at once.
_JUMP_RATE, _JUMP_RATE_IF_MULTIMODAL, _JUMP_RATE_IF_DOUBTFUL = 0.06, 0.5, 1.0
_LEAST_SWAP_RATE = 0.1


def jump_rate(model: Model) -> Float[Array, ""] | float:
    """Return the share of iterations in which a chain on a CPU tries a jump."""
    if model.likelihood.needs_rows:  # beside reading the rows, it is free
        return 1.0
    space = model.space
    usual = jnp.where(space.is_multimodal, _JUMP_RATE_IF_MULTIMODAL, _JUMP_RATE)
    rate = jnp.where(space.doubtful.any(), _JUMP_RATE_IF_DOUBTFUL, usual).astype(model.dtype)
    return jnp.minimum(rate, space.most_jumps)


def swap_rate(model: Model) -> Float[Array, ""]:
    """Return the share of an equation's updates in which a lone chain makes swaps.

    They cross between columns that stand in for one another, or between doubtful instruments.
    """
    rate = ((2 * model.units.collinearity) ** 2).clip(_LEAST_SWAP_RATE, 1)
    return jnp.where(model.space.doubtful.any() | model.space.is_multimodal, 1, rate)
