"""From the names in a `Prior` to the masks and weights of a `ModelSpace`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from ivbma_jax.equations.layout import Layout
from ivbma_jax.errors import InputError
from ivbma_jax.numerics.arrays import is_known, namespace
from ivbma_jax.prior.models.inclusion import Masks, probabilities, size_prior, stated_probabilities
from ivbma_jax.prior.models.space import Choices, ModelSpace
from ivbma_jax.prior.models.theories import theory_weights
from ivbma_jax.prior.prior import Prior
from ivbma_jax.prior.stated import plausibly_exogenous_mask, stated_normals

_ANCHORS = 8


def build_space(prior: Prior, layout: Layout, average: bool, whole_stages: bool = False) -> ModelSpace:
    """Resolve the prior over models. With `average` false, everything that can be in is always in.

    `whole_stages` says the same of the first stages alone.
    """
    xp, m = namespace(prior), layout.outcomes
    term = _terms(prior, layout)
    together = term[:, None] == term[None]
    parents = _parents(prior, layout, together)
    needs = together | parents  # row k holds the columns that must be in when column k is
    tied = (layout.mask(layout.names.controls) | layout.is_intercept) & (not prior.controls_as_instruments)
    free, forced = _free_and_forced(prior, layout, average, whole_stages, needs, tied)
    counted = free & ~(free @ np.triu(together, 1))  # the first column of each free term
    caps = np.array([_concrete(cap) for cap in layout.by_equation(prior.max_size, len(term), "max_size")])
    plausible = plausibly_exogenous_mask(prior, layout)
    anchors = _anchors(layout, free, forced, plausible, tied, needs, lambda model: (model & counted).sum(1) <= caps)

    labels, sizes = np.unique(term, return_counts=True)
    groups = (term == labels[sizes > 1, None]) & free[:, None]
    groups = groups[:, groups.any((0, 2))]
    probability = probabilities(prior, layout, counted, together)
    choices = Choices(
        free=free,
        counted=counted,
        log_odds=xp.where(counted, xp.log(probability) - xp.log1p(-probability), 0.0),
        groups=groups if groups.size else None,
        parents=parents & (free | forced)[:, None] if parents.any() else None,
    )
    sized, size_weight = size_prior(prior, layout, choices, probability, caps)
    choices = dataclasses.replace(choices, sized=sized, size_weight=size_weight)
    doubtful = free[:m].any(0) & layout.mask(layout.names.instruments)
    return ModelSpace(
        choices=theory_weights(prior, layout, choices, together),
        forced=forced,
        anchors=anchors,
        tied=tied,
        term=term.astype(np.int32),
        doubtful=doubtful,
        needed=np.zeros_like(doubtful),
        overruled=np.zeros_like(doubtful),
        is_multimodal=np.asarray(groups.size > 0 or prior.max_size is not None or m > 1),  # type: ignore[arg-type]
        most_jumps=np.ones(()),  # type: ignore[arg-type]
        outcome_can_unidentify=bool((free[:m] & (free | forced)[m:].any(0) & ~tied).any()),
        has_moves=bool(free.any()),
        outcomes=m,
        plausible=plausible if plausible.any() else None,  # type: ignore[arg-type]
    )


def _free_and_forced(
    prior: Prior, layout: Layout, average: bool, whole_stages: bool, needs: np.ndarray, tied: np.ndarray
) -> tuple[Masks, Masks]:
    """Mark the columns that may come and go, and those that are always in.

    A column that needs an impossible one is impossible, and what a forced column needs is forced.
    """
    m = layout.outcomes
    possible, forced = _possible_and_forced(prior, layout)
    banned = _candidates(prior, layout) & ~possible
    if banned.any():
        for _ in range(3):
            banned[m:] |= banned[:m].any(0) & tied
            banned |= (banned @ needs.T) & possible
    possible &= ~banned
    if whole_stages:
        forced[m:] |= possible[m:]
    forced = _closure(forced, possible, needs, tied, m)
    if (forced & ~possible).any():
        clash = layout.columns[np.nonzero(forced & ~possible)[1][0]]
        raise InputError(
            f"The prior forces {clash!r} both in and out. Check always, coefficients and variable_inclusion."
        )
    if not average:
        forced = possible.copy()
        forced[:m] &= ~layout.mask(layout.names.instruments) | plausibly_exogenous_mask(prior, layout)
    return possible & ~forced, forced


def _concrete(value: Any) -> Any:
    if not is_known(value):
        raise InputError("max_size changes which models exist, so it cannot be traced. Pass a Python int.")
    return value


def _candidates(prior: Prior, layout: Layout) -> Masks:
    """Mark the columns that each equation may have, by their roles."""
    names = layout.names
    instruments = layout.mask(names.instruments)
    doubted = prior.doubtful_instruments
    doubtful = instruments & doubted if isinstance(doubted, bool) else layout.mask(doubted, "doubtful_instruments")
    for column in np.nonzero(doubtful & ~instruments)[0]:
        raise InputError(f"doubtful_instruments names {layout.columns[column]!r}, which is not an instrument.")
    of_outcomes = ~instruments | doubtful | plausibly_exogenous_mask(prior, layout)
    return np.vstack([of_outcomes, np.tile(~layout.mask(names.endogenous), (layout.endogenous, 1))])


def _possible_and_forced(prior: Prior, layout: Layout) -> tuple[Masks, Masks]:
    """Mark the columns that the prior allows and those that it forces, before one implies another."""
    possible = _candidates(prior, layout)
    always = layout.mask(prior.always, "always")
    if not prior.select_intercept:
        always |= layout.is_intercept
    forced = possible & always
    forced[: layout.outcomes] &= ~layout.mask(layout.names.instruments)
    if not prior.select_endogenous:
        forced[: layout.outcomes] |= layout.mask(layout.names.endogenous)
    for place in stated_normals(prior.coefficients, layout):
        forced[place] = True
    for equation, columns, probability in stated_probabilities(prior, layout):
        if is_known(probability) and float(probability) == 1:
            forced[equation] |= columns & possible[equation]
        elif is_known(probability) and float(probability) == 0:
            possible[equation] &= ~columns
    return possible, forced


def _terms(prior: Prior, layout: Layout) -> Int[Any, " columns"]:
    """Label each column by the first of the columns that it moves with."""
    term = np.arange(len(layout.columns))
    apart = prior.separate_levels
    separate = np.full(len(term), apart) if isinstance(apart, bool) else layout.mask(apart, "separate_levels")
    several = [np.array(columns) for _, columns in layout.names.terms if len(columns) > 1]
    loose = np.array(layout.columns)[separate]
    formula_terms = [columns[~np.isin(columns, loose)].tolist() for columns in several]
    for members in (*formula_terms, *dict(prior.groups).values()):
        labels = term[layout.mask(members, "groups")]
        term[np.isin(term, labels)] = labels.min(initial=len(term))
    return term


def _parents(prior: Prior, layout: Layout, together: np.ndarray) -> Bool[np.ndarray, "columns columns"]:
    """Mark in row k the main effects that heredity requires beside column k."""
    parents = np.zeros_like(together)
    if prior.heredity:
        for child, lower in layout.names.parents:
            parents |= np.outer(layout.mask([child]), layout.mask(lower))
    return parents & ~together


def _closure(included: Masks, possible: Masks, needs: np.ndarray, tied: np.ndarray, outcomes: int) -> Masks:
    """Find the smallest model that holds `included` and all that it needs."""
    while True:
        grown = included | (included @ needs & possible)
        grown[:outcomes] |= grown[outcomes:].any(0) & tied
        if (grown == included).all():
            return included
        included = grown


def _anchors(
    layout: Layout,
    free: Masks,
    forced: Masks,
    plausible: Bool[np.ndarray, "outcomes columns"],
    tied: np.ndarray,
    needs: np.ndarray,
    fits: Callable[[Masks], np.ndarray],
) -> Bool[Any, "anchors equations columns"]:
    """Find small identified models that rest on different instruments. `fits` checks each equation's size."""
    m = layout.outcomes
    usable = (free | forced)[m:] & ~tied & (~forced[:m] | plausible)[:, None]
    # Prefer the instruments that are forced, then those that bring in the fewest other columns, and then the last.
    order = np.lexsort((-np.arange(len(tied)), needs.sum(1), ~forced[m:].any(0)))

    def smallest_model(order: np.ndarray) -> Masks:
        by_outcome = zip(layout.names.outcomes, usable, strict=True)
        matchings = [_matching(layout, instruments, order, name) for name, instruments in by_outcome]
        return _closure(forced | np.any(matchings, 0), free | forced, needs, tied, m)

    anchors = [smallest_model(order)]
    for equation in np.nonzero(~fits(anchors[0]))[0]:
        raise InputError(f"max_size leaves no identified model for {layout.equations[equation]!r}. Raise it.")
    # The other anchors each give preference to other instruments.
    is_instrument = usable.any((0, 1)) & layout.mask(layout.names.instruments)
    instruments = order[is_instrument[order]]
    for shift in np.unique(np.arange(_ANCHORS) * len(instruments) // _ANCHORS)[1:]:
        anchor = smallest_model(np.append(np.roll(instruments, -shift), order))
        if fits(anchor).all():
            anchors.append(anchor)
    return np.stack([anchors[index % len(anchors)] for index in range(_ANCHORS)])


def _matching(
    layout: Layout, usable: Bool[np.ndarray, "stages columns"], order: Int[np.ndarray, " choices"], outcome: str
) -> Masks:
    """Match each first stage to an instrument of its own by augmenting paths, preferring the earliest in `order`."""
    stage_of: dict[int, int] = {}

    def augment(stage: int, tried: set[int]) -> bool:
        for column in sorted(order[usable[stage, order]].tolist(), key=lambda column: column in stage_of):
            if column not in tried:
                tried.add(column)
                if column not in stage_of or augment(stage_of[column], tried):
                    stage_of[column] = stage
                    return True
        return False

    for stage, name in enumerate(layout.names.endogenous):
        if not augment(stage, set()):
            whose = f" of {outcome!r}" if layout.outcomes > 1 else ""
            raise InputError(
                f"No model{whose} is identified: {name!r} is left without an instrument of its own "
                f"({layout.endogenous} endogenous, {usable.any(0).sum()} usable as instruments). "
                "Add instruments in the brackets, or treat fewer variables as endogenous."
            )
    matched = np.zeros((len(layout.equations), len(layout.columns)), bool)
    matched[layout.outcomes + np.array(list(stage_of.values()), int), list(stage_of)] = True
    return matched
