"""Loops whose length is known in advance. An accelerator waits for the host on every trip of any other."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


def bounded_while(unfinished: Callable, body: Callable, start: Any, trips: int | None) -> Any:
    """Apply `body` while `unfinished` holds. Given `trips`, make exactly so many, and discard the needless ones."""
    if trips is None:
        return lax.while_loop(unfinished, body, start)

    def trip(_: Array, old: Any) -> Any:
        return jax.tree.map(lambda *both: jnp.where(unfinished(old), *both), body(old), old)

    return lax.fori_loop(0, trips, trip, start)
