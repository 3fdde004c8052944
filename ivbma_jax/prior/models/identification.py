"""The identification rule: every endogenous variable needs an instrument of its own.

`edges[j, k]` says that column k is in first stage j and not in the outcome equation. A model is
identified when this bipartite graph has a matching that covers every first stage.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from ivbma_jax.numerics.xla.indexing import first, positions, take

# Up to here, testing all 2^r subsets at once is quicker than searching for paths.
_MOST_FOR_SUBSETS, _MOST_FOR_SUBSETS_WITH_FIXED_TRIPS = 3, 4


def match(
    edges: Bool[Array, "stages columns"], fixed_trips: bool = False
) -> tuple[Bool[Array, ""], Bool[Array, " columns"]]:
    """Whether every first stage can be matched and, if so, the columns that no matching can do without.

    With `fixed_trips` every loop makes the most trips that it could need.
    """
    if len(edges) == 0:
        return jnp.array(True), jnp.zeros(edges.shape[1], bool)
    if len(edges) <= (_MOST_FOR_SUBSETS_WITH_FIXED_TRIPS if fixed_trips else _MOST_FOR_SUBSETS):
        return _by_subsets(edges)
    return _by_paths(edges, fixed_trips)


def match_each(
    outcomes: Bool[Array, "outcomes columns"], stages: Bool[Array, "stages columns"], fixed_trips: bool = False
) -> tuple[Bool[Array, " outcomes"], Bool[Array, "outcomes columns"]]:
    """`match` for each outcome's mask."""
    if len(outcomes) == 1:
        return jax.tree.map(lambda part: part[None], match(stages & ~outcomes, fixed_trips))
    return lax.map(
        lambda outcome: match(stages & ~outcome[None], fixed_trips), outcomes, batch_size=0 if fixed_trips else None
    )


def _by_subsets(edges: Bool[Array, "stages columns"]) -> tuple[Bool[Array, ""], Bool[Array, " columns"]]:
    """Hall's theorem: any s stages must reach s columns, and if they reach just s they need them all."""
    subsets = np.array(list(itertools.product([False, True], repeat=len(edges)))[1:])
    reached = functools.reduce(
        jnp.logical_or, (has[:, None] & row[None] for has, row in zip(subsets.T, edges, strict=True))
    )
    spare = reached.sum(1, dtype=np.int32) - subsets.sum(1, dtype=np.int32)
    return (spare >= 0).all(), functools.reduce(jnp.logical_or, reached & (spare == 0)[:, None])


def _by_paths(
    edges: Bool[Array, "stages columns"], fixed_trips: bool
) -> tuple[Bool[Array, ""], Bool[Array, " columns"]]:
    """Augmenting paths. `owner[k]` is the stage that holds column k, or -1."""
    stages, columns = edges.shape

    def loop(unfinished: Callable, body: Callable, start: Any) -> Any:
        def trip(_: Array, old: Any) -> Any:
            return jax.tree.map(lambda *both: jnp.where(unfinished(old), *both), body(old), old)

        return lax.fori_loop(0, stages, trip, start) if fixed_trips else lax.while_loop(unfinished, body, start)

    def freeable(owner: Int[Array, " columns"], wanted: Array) -> tuple[Array, Array]:
        """Columns that can be vacated, and where each one's owner would go; stops at a `wanted` one."""
        held = owner[None] == positions(stages)[:, None]

        def widen(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            free, refuge, _ = search
            option = jnp.where(edges & free[None], positions(columns)[None], columns).min(1)
            offered = jnp.where(held, option[:, None], columns).min(0)
            new = ~free & (offered < columns)
            return free | new, jnp.where(new, offered, refuge), new.any() & ~(new & wanted).any()

        start = (owner < 0, jnp.zeros_like(owner), ~((owner < 0) & wanted).any())
        return loop(lambda search: search[2], widen, start)[:2]

    def seat(owner: Array, stage: Array) -> tuple[Array, Array]:
        free, refuge = freeable(owner, take(edges, stage))
        vacant = take(edges, stage) & (owner < 0)
        column = first(jnp.where(vacant.any(), vacant, take(edges, stage) & free))

        def displace(move: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            owner, stage, column = move
            return (
                jnp.where(positions(columns) == column, stage, owner),
                take(owner, column),
                take(refuge, column),
            )

        start = (owner, jnp.where(column < columns, stage, -1), column)
        return loop(lambda move: move[1] >= 0, displace, start)[0], column < columns

    owner, seated = lax.scan(seat, jnp.full(columns, -1, np.int32), positions(stages))
    return seated.all(), ~freeable(owner, jnp.zeros(columns, bool))[0]
