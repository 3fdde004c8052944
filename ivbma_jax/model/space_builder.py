"""From the names in a `Prior` to the masks and weights of a `ModelSpace`."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ..errors import InputError, nearest
from .layout import Layout
from .linalg import is_known, namespace
from .prior import Prior
from .space import Choices, ModelSpace

# NumPy arrays, which `Model` converts along with its other leaves.
Masks = Bool[Any, "equations columns"]


def build_space(prior: Prior, layout: Layout, average: bool) -> ModelSpace:
    """Resolve the prior over models. With `average` false, everything that can be in is always in."""
    names = layout.names
    term = _terms(prior, layout)
    together = term[:, None] == term[None]
    parents = _parents(prior, layout, together)
    possible, forced = _possible_and_forced(prior, layout)
    tied = layout.mask(names.controls) & (not prior.controls_as_instruments)
    tied |= layout.is_intercept & (not prior.controls_as_instruments)

    # What goes with an impossible column is impossible, and what a forced column needs is forced.
    banned = _candidates(prior, layout) & ~possible
    for _ in range(3):
        banned[1:] |= banned[0] & tied
        banned |= banned @ (together | parents).T & possible
    possible &= ~banned
    forced = _closure(forced, possible, together | parents, tied)
    if (forced & ~possible).any():
        clash = layout.columns[np.nonzero(forced & ~possible)[1][0]]
        raise InputError(f"The prior forces {clash!r} both in and out. Check always and variable_inclusion.")
    if not average:
        forced = possible.copy()
        forced[0] &= ~layout.mask(names.instruments)

    free = possible & ~forced
    counted = free & ~(free @ np.triu(together, 1))
    caps = np.array([_concrete(cap) for cap in layout.by_equation(prior.max_size, len(term), "max_size")])
    anchor = _closure(
        forced | _seats(layout, free, forced, tied, together | parents), possible, together | parents, tied
    )
    for equation in np.nonzero((anchor & counted).sum(1) > caps)[0]:
        raise InputError(f"max_size leaves no identified model for {layout.equations[equation]!r}. Raise it.")

    labels, sizes = np.unique(term, return_counts=True)
    groups = (term == labels[sizes > 1, None]) & free[:, None]
    probability = _probabilities(prior, layout, counted, together)
    xp = namespace(prior)
    theories, theory_weight = _theories(prior, layout, free, counted, together, probability)
    choices = Choices(
        free=free,
        counted=counted,
        log_odds=xp.where(counted, xp.log(probability) - xp.log1p(-probability), 0.0),
        size_weight=_size_weight(prior, counted, probability, caps),
        groups=groups if groups.any() else None,
        parents=parents & possible[:, None] if parents.any() else None,
        theories=theories,
        theory_weight=theory_weight,
    )
    can_unidentify = bool((free[0] & possible[1:].any(0) & ~tied).any())
    return ModelSpace(choices, forced, anchor, tied, can_unidentify, bool(free.any()))


def _concrete(value: Any) -> Any:
    if not is_known(value):
        raise InputError("max_size changes which models exist, so it cannot be traced. Pass a Python int.")
    return value


def _candidates(prior: Prior, layout: Layout) -> Masks:
    """The columns that each equation has by its role."""
    names = layout.names
    instruments = layout.mask(names.instruments)
    doubted = prior.doubtful_instruments
    doubtful = instruments & doubted if isinstance(doubted, bool) else layout.mask(doubted, "doubtful_instruments")
    for column in np.nonzero(doubtful & ~instruments)[0]:
        raise InputError(f"doubtful_instruments names {layout.columns[column]!r}, which is not an instrument.")
    return np.array([~instruments | doubtful, *[~layout.mask(names.endogenous)] * layout.endogenous])


def _possible_and_forced(prior: Prior, layout: Layout) -> tuple[Masks, Masks]:
    possible = _candidates(prior, layout)
    forced = possible & (layout.mask(prior.always, "always") | layout.is_intercept & (not prior.select_intercept))
    forced[0] &= ~layout.mask(layout.names.instruments)
    forced[0] |= layout.mask(layout.names.endogenous) & (not prior.select_endogenous)
    for equation, columns, probability in _variable_probabilities(prior, layout):
        if is_known(probability) and float(probability) == 1:
            forced[equation] |= columns & possible[equation]
        elif is_known(probability) and float(probability) == 0:
            possible[equation] &= ~columns
    return possible, forced


def _variable_probabilities(prior: Prior, layout: Layout) -> list[tuple[int, Bool[np.ndarray, " columns"], Any]]:
    return [
        (equation, layout.mask([name], "variable_inclusion"), probability)
        for name, value in (prior.variable_inclusion or {}).items()
        for equation, probability in enumerate(layout.by_equation(value, None, "variable_inclusion"))
        if probability is not None
    ]


def _terms(prior: Prior, layout: Layout) -> Int[np.ndarray, " columns"]:
    """A label for each column, shared by those that move together."""
    term = np.arange(len(layout.columns))
    formula_terms = [columns for _, columns in layout.names.terms if len(columns) > 1]
    for members in (*formula_terms, *dict(prior.groups).values()):
        labels = term[layout.mask(members, "groups")]
        term[np.isin(term, labels)] = labels.min(initial=len(term))
    return term


def _parents(prior: Prior, layout: Layout, together: np.ndarray) -> Bool[np.ndarray, "columns columns"]:
    parents = np.zeros_like(together)
    if prior.heredity:
        for child, lower in layout.names.parents:
            parents |= np.outer(layout.mask([child]), layout.mask(lower))
    return parents & ~together


def _closure(included: Masks, possible: Masks, needs: np.ndarray, tied: np.ndarray) -> Masks:
    """The smallest model that holds `included` and all that it needs."""
    while True:
        grown = included | (included @ needs & possible)
        grown[0] |= grown[1:].any(0) & tied
        if (grown == included).all():
            return included
        included = grown


def _seats(layout: Layout, free: Masks, forced: Masks, tied: np.ndarray, needs: np.ndarray) -> Masks:
    """An instrument of its own for each first stage, preferring those that need least."""
    usable = (free | forced)[1:] & ~forced[0] & ~tied
    order = np.lexsort((-np.arange(len(tied)), needs.sum(1), ~forced[1:].any(0)))
    owner: dict[int, int] = {}

    def seat(stage: int, tried: set[int]) -> bool:
        for column in sorted(order[usable[stage, order]], key=lambda column: column in owner):
            if column not in tried:
                tried.add(column)
                if column not in owner or seat(owner[column], tried):
                    owner[column] = stage
                    return True
        return False

    for stage, name in enumerate(layout.names.endogenous):
        if not seat(stage, set()):
            raise InputError(
                f"No model is identified: {name!r} is left without an instrument of its own "
                f"({layout.endogenous} endogenous, {usable.any(0).sum()} usable as instruments). "
                "Add instruments in the brackets, or treat fewer variables as endogenous."
            )
    seats = np.zeros_like(free)
    seats[1 + np.array(list(owner.values())), list(owner)] = True
    return seats


def _probabilities(
    prior: Prior, layout: Layout, counted: Masks, together: np.ndarray
) -> Float[np.ndarray, "equations columns"]:
    """Each column's inclusion probability before any rule or size prior acts on it."""
    xp = namespace(prior)
    shares = layout.by_equation(prior.equation_inclusion, prior.inclusion, "equation_inclusion")
    for equation, size in enumerate(layout.by_equation(prior.expected_size, None, "expected_size")):
        candidates = int(counted[equation].sum())
        if size is None or candidates == 0:
            continue
        if is_known(size) and float(size) >= candidates:
            raise InputError(
                f"expected_size={size} is not below the {candidates} candidates of "
                f"{layout.equations[equation]!r}. Lower it, or give a mapping by equation."
            )
        shares[equation] = size / candidates
    rows = [share * np.ones(len(together)) for share in shares]
    for equation, columns, probability in _variable_probabilities(prior, layout):
        rows[equation] = xp.where(columns @ together & counted[equation], probability, rows[equation])
    return xp.stack(rows)


def _size_weight(
    prior: Prior, counted: Masks, probability: np.ndarray, caps: np.ndarray
) -> Float[Any, "equations sizes"] | None:
    """What a beta-binomial prior and a cap add to independent inclusions."""
    if prior.size_prior == "binomial" and prior.max_size is None:
        return None
    xp = namespace(prior)
    size = np.arange(counted.shape[1] + 2)
    weight = xp.zeros((len(counted), len(size)))
    if prior.size_prior == "beta-binomial":  # Beta(1, b) with the same mean, as in Ley and Steel (2009)
        candidates = counted.sum(1, keepdims=True)
        mean = (probability * counted).sum(1, keepdims=True) / np.maximum(candidates, 1)
        b = 1 / xp.where(candidates > 0, mean, 0.5) - 1
        steps = xp.log(np.maximum(size, 1) / (b + np.maximum(candidates - size, 0))) + xp.log(b)
        weight = xp.cumsum(steps, axis=1)
    return xp.where(size <= caps[:, None], weight, -np.inf)


def _theories(
    prior: Prior, layout: Layout, free: Masks, counted: Masks, together: np.ndarray, probability: np.ndarray
) -> tuple[Any, Any]:
    """The weight on "at least one is in" that gives each theory its stated prior probability."""
    members = {name: layout.mask(variables, f"The theory {name!r}") for name, variables in prior.theories}
    if not prior.theory_inclusion:
        return None, None
    for name in prior.theory_inclusion.keys() - members:
        raise InputError(f"theory_inclusion names {name!r}, which is no theory. {nearest(name, members)}")
    xp = namespace(prior)
    theories = np.array([members[name] @ together for name in prior.theory_inclusion]) & free[:, None]
    stated = xp.stack(list(prior.theory_inclusion.values()))
    log_none = xp.where(theories & counted[:, None], xp.log1p(-xp.where(counted, probability, 0))[:, None], 0).sum(2)
    log_none = xp.where(theories.any(2), log_none, -1.0)
    return theories, xp.log(stated / (1 - stated))[None] - xp.log(xp.expm1(-log_none))
