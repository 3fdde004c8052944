"""The prior over models: which masks are allowed, and how much each weighs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ivbma_jax.numerics.xla.indexing import positions, take
from ivbma_jax.prior.models.identification import match_each

Count = Callable[[Bool[Array, " columns"]], Int[Array, ""]]


class Choices(eqx.Module):
    """The prior over one equation's mask. A part that is not in use is None and costs nothing.

    A set of columns that move together is counted and weighed once, at its first column.

    Attributes:
        free: columns that may come and go.
        counted: the first column of each free term.
        log_odds: prior log odds of inclusion, zero where not counted.
        sized: the first column of each term that counts towards the size.
        size_weight: log weight of each size; -inf past a cap.
        groups: the columns of each term that has several.
        parents: `parents[k]` must be in whenever column k is.
        theories: sets of columns that add `theory_weight` once, if any member is in.
    """

    free: Bool[Array, "*equations columns"]
    counted: Bool[Array, "*equations columns"]
    log_odds: Float[Array, "*equations columns"]
    sized: Bool[Array, "*equations columns"] | None = None
    size_weight: Float[Array, "*equations sizes"] | None = None
    groups: Bool[Array, "*equations groups columns"] | None = None
    parents: Bool[Array, "*equations columns columns"] | None = None
    theories: Bool[Array, "*equations theories columns"] | None = None
    theory_weight: Float[Array, "*equations theories"] | None = None

    @property
    def single(self) -> Bool[Array, " columns"]:
        """The free columns that move on their own."""
        return self.free if self.groups is None else self.free & ~self.groups.any(0)

    def window(self, start: int, stop: int, extra: int = 0) -> "Choices":
        """Restrict the choices to a run of the columns, followed by `extra` ones that are not free."""

        def cut(array: Any, axes: int = 1) -> Any:
            if array is None:
                return None
            inside = array[(..., *[slice(start, stop)] * axes)]
            return jnp.pad(inside, [(0, 0)] * (array.ndim - axes) + [(0, extra)] * axes)

        names = ("free", "counted", "log_odds", "sized", "groups", "theories")
        per_column = {name: cut(getattr(self, name)) for name in names}
        return dataclasses.replace(self, parents=cut(self.parents, 2), **per_column)

    def log_weight(self, included: Bool[Array, " columns"]) -> Float[Array, ""]:
        """Return the log prior of a mask, up to a constant."""
        weight = jnp.where(included, self.log_odds, 0).sum()
        if self.size_weight is not None and self.sized is not None:
            weight += take(self.size_weight, (included & self.sized).sum())
        if self.theories is not None and self.theory_weight is not None:
            weight += jnp.where((self.theories & included[None]).any(1), self.theory_weight, 0).sum()
        if self.parents is not None:
            orphaned = included & (self.parents & ~included[None]).any(1)
            weight = jnp.where(orphaned.any(), -jnp.inf, weight)
        return weight

    def flip_log_odds(self, included: Bool[Array, " columns"], count: Count | None = None) -> Float[Array, " columns"]:
        """Return for each single column the prior log odds of its inclusion, given the rest of the mask.

        `count`, if given, is a quicker way to count the members of a set that the mask includes.
        """
        odds = self.log_odds
        if self.size_weight is not None and self.sized is not None:
            size = count(self.sized) if count else (included & self.sized).sum(dtype=jnp.int32)
            below, here, above = (take(self.size_weight, jnp.maximum(size + step, 0)) for step in (-1, 0, 1))
            odds += jnp.where(self.sized, jnp.where(included, here - below, above - here), 0)
        if self.theories is not None and self.theory_weight is not None:
            members_in = (self.theories & included[None]).sum(1, keepdims=True)
            another_is_in = members_in > included[None].astype(int)
            odds += jnp.where(self.theories & ~another_is_in, self.theory_weight[:, None], 0).sum(0)
        if self.parents is not None:
            lacks_parent = (self.parents & ~included[None]).any(1)
            has_child = (self.parents & included[:, None]).any(0)
            odds = jnp.where(lacks_parent, -jnp.inf, odds)
            odds = jnp.where(has_child, jnp.inf, odds)
        return odds


class ModelSpace(eqx.Module):
    """The prior over all masks at once: the equations' `Choices`, and the rules that tie them together.

    Attributes:
        choices: every equation's, stacked, over the whole design.
        forced: columns that are always in.
        anchors: small allowed models that rest on different instruments, from which starting models grow.
        tied: controls that must be in every outcome's equation whenever they are in a first stage.
        term: for each column, the first of those that it moves with.
        doubtful: instruments that may enter the outcome equation.
        needed: controls that are forced because they predict the instruments.
        overruled: controls that predict the instruments, and that the user's prior keeps from being forced.
        is_multimodal: whether groups, a cap or several outcomes make separate modes likely.
        most_jumps: the largest share of iterations in which a jump between modes is worth its cost.
        outcome_can_unidentify: whether adding to the outcome equation can use up an instrument.
        has_moves: false if only one model is allowed.
        outcomes: how many of the equations are outcomes'.
        plausible: for each outcome, the instruments whose direct effect has a stated prior. They are in its equation,
            and serve as instruments all the same. None if there are none.
    """

    choices: Choices
    forced: Bool[Array, "equations columns"]
    anchors: Bool[Array, "anchors equations columns"]
    tied: Bool[Array, " columns"]
    term: Int[Array, " columns"]
    doubtful: Bool[Array, " columns"]
    needed: Bool[Array, " columns"]
    overruled: Bool[Array, " columns"]
    is_multimodal: Bool[Array, ""]
    most_jumps: Float[Array, ""]
    outcome_can_unidentify: bool = eqx.field(static=True)
    has_moves: bool = eqx.field(static=True)
    outcomes: int = eqx.field(static=True, default=1)
    plausible: Bool[Array, "outcomes columns"] | None = None

    def regressors(self, included: Bool[Any, "*batch equations columns"]) -> Bool[Any, "*batch outcomes columns"]:
        """Mark the columns that each outcome's equation includes, and that therefore cannot be its instruments."""
        outcomes = included[..., : self.outcomes, :]
        return outcomes if self.plausible is None else outcomes & ~self.plausible

    @property
    def leads_term(self) -> Bool[Array, " columns"]:
        """The first column of each term."""
        return self.term == positions(len(self.term))

    def of(self, equation: Int[Array, ""] | int, locked: Bool[Array, " columns"] | None = None) -> Choices:
        """Return one equation's choices, with the `locked` columns no longer free."""
        choices = jax.tree.map(lambda stacked: take(stacked, equation), self.choices)
        return choices if locked is None else dataclasses.replace(choices, free=choices.free & ~locked)

    def log_weight(
        self, included: Bool[Array, "equations columns"], identified: bool = False, fixed_trips: bool = False
    ) -> Float[Array, ""]:
        """Return the log prior of a model up to a constant, or -inf if a rule forbids it.

        `identified` vouches for the identification rule, which is then not checked. `fixed_trips` is as in `match`.
        """
        outcomes, stages = self.regressors(included), included[self.outcomes :]
        allowed = identified or match_each(outcomes, stages, fixed_trips)[0].all()
        barred_from_stages = self.tied & ~outcomes.all(0)
        allowed &= ~(stages & barred_from_stages[None]).any()
        allowed &= ((included == self.forced) | self.choices.free).all()
        if (groups := self.choices.groups) is not None:
            split = (groups & included[:, None]).any(2) & (groups & ~included[:, None]).any(2)
            allowed &= ~split.any()
        weight = eqx.filter_vmap(Choices.log_weight)(self.choices, included).sum()
        return jnp.where(allowed, weight, -np.inf)
