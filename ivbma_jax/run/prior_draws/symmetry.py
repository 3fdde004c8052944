"""What the prior over models gains from terms that it treats alike: exact draws, and precise probabilities."""

import numpy as np
from jaxtyping import Array, Bool, Float

from ivbma_jax.prior.models.space import ModelSpace

ByColumn = Float[np.ndarray, "equations columns"]


def exchangeable_sized_terms(space: ModelSpace) -> Bool[np.ndarray, "equations columns"]:
    """Mark the terms that count towards an equation's size, if they have the same odds and none is a tied control.

    The default prior's instruments are such terms. Importance weights would do for one first stage, but their
    efficiency falls geometrically with the number of those.
    """
    choices = space.choices
    if choices.sized is None:
        return np.zeros(space.forced.shape, bool)
    sized, log_odds = np.asarray(choices.sized), np.asarray(choices.log_odds)
    is_tied = _whole_terms(space, space.tied)
    share_odds = np.array([len(np.unique(odds[terms])) == 1 for odds, terms in zip(log_odds, sized, strict=True)])
    return sized & (share_odds & ~(sized & is_tied).any(1))[:, None]


def draw_by_size(
    space: ModelSpace, equation: int, draws: int, random: np.random.Generator
) -> tuple[Bool[np.ndarray, "draws terms"], Float[np.ndarray, " draws"]]:
    """Draw how many of an equation's exchangeable terms are in, by stratified sampling, and then which, uniformly.

    Returns:
        The terms, and the log weight of their number in the prior on size.
    """
    choices = space.choices
    assert choices.sized is not None and choices.size_weight is not None
    sized = np.asarray(choices.sized[equation])
    count, log_odds = sized.sum(), np.asarray(choices.log_odds[equation])[sized][0]
    sizes = np.arange(count + 1)
    size_weight = np.asarray(choices.size_weight[equation], float)[sizes]
    log_binomials = np.append(0, np.log((count - sizes[:-1]) / sizes[1:]).cumsum())
    log_chances = log_binomials + sizes * log_odds + size_weight
    if equation >= space.outcomes and not _has_other_instruments(space, equation):
        log_chances[0] = -np.inf  # it would not be identified
    cumulative = np.exp(log_chances - log_chances.max()).cumsum()
    levels = (random.permutation(draws) + random.random(draws)) / draws
    drawn = np.searchsorted(cumulative, levels * cumulative[-1], side="right")
    return random.permuted(sizes[:-1] < drawn[:, None], axis=1), size_weight[drawn]


def _has_other_instruments(space: ModelSpace, equation: int) -> bool:
    """Tell whether a first stage can rest on a column that does not count towards its size."""
    assert space.choices.sized is not None
    is_sized = _whole_terms(space, space.choices.sized[equation])
    return bool(((space.forced | space.choices.free)[equation] & ~is_sized & ~space.tied).any())


def _whole_terms(space: ModelSpace, columns: Bool[Array, " columns"]) -> Bool[np.ndarray, " columns"]:
    """Widen a mask of columns to all those that move with them."""
    return np.isin(space.term, np.asarray(space.term)[np.asarray(columns)])


def averaged_over_like_columns(probabilities: ByColumn, space: ModelSpace) -> ByColumn:
    """Average estimated inclusion probabilities over each set of columns that the prior cannot tell apart."""
    choices = space.choices
    is_linked = np.zeros(len(space.tied), bool)
    for links in (choices.groups, choices.theories, choices.parents):
        if links is not None:
            is_linked |= np.asarray(links).any((0, 1))
    if choices.parents is not None:
        is_linked |= np.asarray(choices.parents).any((0, 2))
    own_number = is_linked * np.arange(1, len(is_linked) + 1)
    traits = (own_number, space.tied, space.forced, space.plausible, choices.free, choices.log_odds, choices.sized)
    table = np.vstack([trait for trait in traits if trait is not None]).T
    kind = np.unique(table, axis=0, return_inverse=True)[1].ravel()
    return np.array([(np.bincount(kind, row) / np.bincount(kind))[kind] for row in probabilities])
