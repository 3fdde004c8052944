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
from ivbma_jax.numerics.xla.loops import bounded_while

# Up to here, testing all 2^r subsets at once is quicker than searching for paths.
_MOST_FOR_SUBSETS, _MOST_FOR_SUBSETS_WITH_FIXED_TRIPS = 3, 4


def match(
    edges: Bool[Array, "stages columns"], fixed_trips: bool = False
) -> tuple[Bool[Array, ""], Bool[Array, " columns"]]:
    """Tell whether every first stage can be matched and, if so, which columns no matching can do without.

    With `fixed_trips` every loop makes the most trips that it could need.
    """
    if len(edges) == 0:
        return jnp.array(True), jnp.zeros(edges.shape[1], bool)
    if has_few_subsets(len(edges), fixed_trips):
        return _by_subsets(edges)
    if fixed_trips:
        return _by_paths(edges, fixed_trips)
    nothing_needed = (jnp.array(True), jnp.zeros(edges.shape[1], bool))
    return lax.cond(_has_columns_to_spare(edges), lambda: nothing_needed, lambda: _by_paths(edges, fixed_trips))


def match_each(
    outcomes: Bool[Array, "outcomes columns"], stages: Bool[Array, "stages columns"], fixed_trips: bool = False
) -> tuple[Bool[Array, " outcomes"], Bool[Array, "outcomes columns"]]:
    """Apply `match` to the instruments that each outcome's mask leaves."""
    if len(outcomes) == 1:
        return jax.tree.map(lambda part: part[None], match(stages & ~outcomes, fixed_trips))
    return lax.map(
        lambda outcome: match(stages & ~outcome[None], fixed_trips), outcomes, batch_size=0 if fixed_trips else None
    )


def has_few_subsets(stages: int, fixed_trips: bool) -> bool:
    """Tell whether to test every subset of so many first stages, and not to search for paths."""
    return stages <= (_MOST_FOR_SUBSETS_WITH_FIXED_TRIPS if fixed_trips else _MOST_FOR_SUBSETS)


def reach_of_subsets(edges: Bool[Array, "stages columns"]) -> tuple[Bool[Array, "sets columns"], Int[Array, " sets"]]:
    """Return the columns that each subset of the stages reaches, and by how many those outnumber its stages."""
    subsets = np.array(list(itertools.product([False, True], repeat=len(edges)))[1:])
    reached = functools.reduce(
        jnp.logical_or, (has[:, None] & row[None] for has, row in zip(subsets.T, edges, strict=True))
    )
    return reached, reached.sum(1, dtype=np.int32) - subsets.sum(1, dtype=np.int32)


def _by_subsets(edges: Bool[Array, "stages columns"]) -> tuple[Bool[Array, ""], Bool[Array, " columns"]]:
    """Match by Hall's theorem: any s stages must reach s columns, and if they reach just s they need them all."""
    reached, spare = reach_of_subsets(edges)
    return (spare >= 0).all(), functools.reduce(jnp.logical_or, reached & (spare == 0)[:, None])


def _has_columns_to_spare(edges: Bool[Array, "stages columns"]) -> Bool[Array, ""]:
    """Tell whether, for every s, any s stages include one with more than s columns. No search is then needed."""
    sizes = 1 + positions(len(edges))
    return ((edges.sum(1, dtype=np.int32)[None] <= sizes[:, None]).sum(1) < sizes).all()


def _by_paths(
    edges: Bool[Array, "stages columns"], fixed_trips: bool
) -> tuple[Bool[Array, ""], Bool[Array, " columns"]]:
    """Match by augmenting paths. `matching[k]` is the stage that column k is matched to, or -1."""
    stages, columns = edges.shape

    def loop(unfinished: Callable, body: Callable, start: Any) -> Any:
        return bounded_while(unfinished, body, start, stages if fixed_trips else None)

    def search(matching: Int[Array, " columns"], wanted: Array) -> tuple[Array, Array]:
        """Find the columns that can be freed, and the column to which each one's stage would then move.

        The search is breadth first, from the unmatched columns, and stops once it reaches a `wanted` one.
        """
        is_matched_to = matching[None] == positions(stages)[:, None]

        def widen(so_far: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            can_be_freed, next_column, _ = so_far
            option_by_stage = jnp.where(edges & can_be_freed[None], positions(columns)[None], columns).min(1)
            option = jnp.where(is_matched_to, option_by_stage[:, None], columns).min(0)
            is_new = ~can_be_freed & (option < columns)
            goes_on = is_new.any() & ~(is_new & wanted).any()
            return can_be_freed | is_new, jnp.where(is_new, option, next_column), goes_on

        is_unmatched = matching < 0
        start = (is_unmatched, jnp.zeros_like(matching), ~(is_unmatched & wanted).any())
        return loop(lambda so_far: so_far[2], widen, start)[:2]

    def augment(matching: Array, stage: Array) -> tuple[Array, Array]:
        """Match one more stage, by moving others along a path if need be, and tell whether that was possible."""
        neighbours = take(edges, stage)
        can_be_freed, next_column = search(matching, neighbours)
        unmatched = neighbours & (matching < 0)
        column = first(jnp.where(unmatched.any(), unmatched, neighbours & can_be_freed))
        is_found = column < columns

        def displace(move: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            matching, stage, column = move
            displaced = take(matching, column)
            return jnp.where(positions(columns) == column, stage, matching), displaced, take(next_column, column)

        start = (matching, jnp.where(is_found, stage, -1), column)
        return loop(lambda move: move[1] >= 0, displace, start)[0], is_found

    matching, is_matched = lax.scan(augment, jnp.full(columns, -1, np.int32), positions(stages))
    can_be_freed, _ = search(matching, jnp.zeros(columns, bool))
    return is_matched.all(), ~can_be_freed
