"""Independent draws from the prior over models, in NumPy.

Terms are proposed independently, with the one rule that ties equations together built in. Those that a prior on the
model's size counts are drawn exactly if they are exchangeable (`symmetry.py`). If not, their log odds first get a
random shift, so that every size is reached. The other rules and weights enter by importance resampling, which is exact
and, unless they move the prior far, quick.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ivbma_jax.model.model import Model
from ivbma_jax.prior.models.space import ModelSpace
from ivbma_jax.run.prior_draws.symmetry import averaged_over_like_columns, draw_by_size, exchangeable_sized_terms

Models = Bool[np.ndarray, "draws equations columns"]

_DRAWS, _LEAST_DRAWS = 8192, 1024  # effective ones; a wide model gets fewer
_PILOT = 512
_LEAST_EFFICIENCY = 1 / 16
_MOST_ENTRIES = 2**24  # in all the proposals
_SHIFTS = np.linspace(-8, 8, 129)
_ROUNDS = 3  # of learning the shifts' probabilities


class Proposal(NamedTuple):
    """How many models to propose, how many of those to keep, and each equation's probability of each shift."""

    draws: int
    kept: int
    shifts: Float[np.ndarray, " shifts"]
    chances: Float[np.ndarray, "equations shifts"]


def find_proposal(model: Model) -> Proposal | None:
    """Tune a proposal on pilot draws. Return None if draws would take too long, or the data exclude some models."""
    space, random = model.space, np.random.default_rng(0)
    needs_shifts = space.choices.sized is not None and (space.choices.sized & ~exchangeable_sized_terms(space)).any()
    shifts = _SHIFTS if needs_shifts else np.zeros(1)
    even = np.full((len(space.forced), len(shifts)), 1 / len(shifts))
    if not space.has_moves:
        return Proposal(1, 1, shifts, even)
    if model.slab.scales_with_error and _has_collinear_models(model):
        return None
    # Heavy weights could fall on models too rare for a pilot to meet.
    if (theories := space.choices.theory_weight) is not None and np.abs(theories).sum() > -np.log(_LEAST_EFFICIENCY):
        return None
    proposal = Proposal(_PILOT, _PILOT, shifts, even)
    for _ in range(_ROUNDS if len(shifts) > 1 else 0):
        proposal = proposal._replace(chances=0.9 * _propose(space, proposal, random)[2] + 0.1 * even)
    weights = _propose(space, proposal, random)[1]
    efficiency = 1 / (_PILOT * (weights**2).sum()) if weights.any() else 0
    if efficiency < _LEAST_EFFICIENCY:
        return None
    kept = int(np.clip(efficiency * _MOST_ENTRIES / space.forced.size, _LEAST_DRAWS, _DRAWS))
    return proposal._replace(draws=max(int(kept / efficiency), kept), kept=kept)


def draw_models(space: ModelSpace, proposal: Proposal) -> tuple[Models, Float[np.ndarray, "equations columns"]]:
    """Draw models, and estimate each column's inclusion probability from the weights, which is more precise."""
    included, weights, _ = _propose(space, proposal, np.random.default_rng(1))
    chosen = np.searchsorted(weights.cumsum(), (np.arange(proposal.kept) + 0.5) / proposal.kept)
    return included[chosen], averaged_over_like_columns(np.einsum("d,dec->ec", weights, included), space).clip(0, 1)


def _propose(
    space: ModelSpace, proposal: Proposal, random: np.random.Generator
) -> tuple[Models, Float[np.ndarray, " draws"], Float[np.ndarray, "equations shifts"]]:
    """Propose models, and return them with their importance weights and the shifts' probabilities under those."""
    choices, outcomes = space.choices, space.outcomes
    tied, counted, log_odds = map(np.asarray, (space.tied, choices.counted, choices.log_odds))
    leader, by_size = _leaders(space), exchangeable_sized_terms(space)
    tilts = _tilts(space, leader)

    included = np.zeros((proposal.draws, *counted.shape), bool)
    log_weights = np.zeros(proposal.draws)
    origins = []  # for each equation and draw, the probability that each shift produced it
    for equation, chances in enumerate(proposal.chances):
        # A tied term is closed to this equation if an earlier outcome lacks it.
        closed = tied & ~included[:, : min(equation, outcomes)].all(1)
        for column in np.flatnonzero(leader[equation] != np.arange(len(tied))):
            closed[:, leader[equation, column]] |= closed[:, column]
        allowed = counted[equation] & ~closed & ~by_size[equation]
        odds = log_odds[equation] + tilts[equation]
        sized = np.zeros(len(tied), bool) if choices.sized is None else np.asarray(choices.sized[equation])
        if 0 < equation < outcomes:  # a term that an earlier outcome lacks is proposed too, but untilted
            allowed = np.hstack([allowed, counted[equation] & closed])
            odds = np.append(odds, log_odds[equation])
            sized = np.tile(sized, 2)
        terms, by_shift = _draw_terms(allowed, odds, sized, proposal.shifts, chances, random)
        log_weights -= terms[:, : len(tied)] @ tilts[equation]
        terms = terms.reshape(proposal.draws, -1, len(tied)).any(1)
        if by_size[equation].any():
            terms[:, by_size[equation]], size_weights = draw_by_size(space, equation, proposal.draws, random)
            log_weights -= size_weights  # the proposal has these already
        included[:, equation] = (terms[:, leader[equation]] & choices.free[equation]) | space.forced[equation]
        total = np.logaddexp.reduce(by_shift, axis=1)
        log_weights -= total
        origins.append(np.exp(by_shift - total[:, None]))
    log_weights += _other_weights(space, included)
    weights = np.exp(log_weights - max(log_weights.max(), -1e300))
    weights /= max(weights.sum(), 1)
    wanted = weights @ np.array(origins) if weights.any() else proposal.chances
    return included, weights, wanted


def _tilts(space: ModelSpace, leader: Int[np.ndarray, "equations columns"]) -> Float[np.ndarray, "equations columns"]:
    """Compute the log odds that a tied term gains in an outcome's equation, if the earlier outcomes have it.

    Should the later ones take it too, it opens choices in the first stages, and gains their total weight.
    """
    counted, log_odds, outcomes = np.asarray(space.choices.counted), np.asarray(space.choices.log_odds), space.outcomes
    gain = np.where(counted[outcomes:] & space.tied, np.logaddexp(0, log_odds[outcomes:]), 0).sum(0)
    tilts = np.zeros(counted.shape)
    for outcome in reversed(range(outcomes)):
        gain = np.bincount(leader[outcome], gain, len(gain))
        tilts[outcome] = gain * counted[outcome]
        averaged = np.logaddexp(0, log_odds[outcome] + gain) - np.logaddexp(0, log_odds[outcome])
        gain = np.where(counted[outcome], averaged, gain * space.forced[outcome])
    return tilts


def _draw_terms(
    allowed: Bool[np.ndarray, "draws columns"],
    log_odds: Float[np.ndarray, " columns"],
    sized: Bool[np.ndarray, " columns"],
    shifts: Float[np.ndarray, " shifts"],
    chances: Float[np.ndarray, " shifts"],
    random: np.random.Generator,
) -> tuple[Bool[np.ndarray, "draws columns"], Float[np.ndarray, "draws shifts"]]:
    """Draw one equation's terms, by Latin hypercube sampling.

    Returns:
        The terms, and their log probability jointly with each shift, less the sum of their log odds.
    """
    all_terms, used = np.zeros_like(allowed), allowed.any(0)
    allowed, log_odds, sized = allowed[:, used], log_odds[used], sized[used]
    count, columns = allowed.shape
    shifted = log_odds + np.outer(shifts, sized)
    strata = random.permuted(np.tile(np.arange(count, dtype=np.float32), (columns, 1)), axis=1).T
    shift_of_draw = random.choice(len(shifts), count, p=chances)
    limits = (count / (1 + np.exp(-shifted))).astype(np.float32)[shift_of_draw]
    all_terms[:, used] = terms = allowed & (strata + random.random(columns, np.float32) < limits)
    log_normalisers = allowed @ np.logaddexp(0, shifted).T
    return all_terms, np.log(chances) + np.outer((terms & sized).sum(1), shifts) - log_normalisers


def _leaders(space: ModelSpace) -> Int[np.ndarray, "equations columns"]:
    """Find for each column the first of those that move with it."""
    leader = np.broadcast_to(np.arange(len(space.tied)), space.forced.shape)
    if space.choices.groups is None:
        return leader
    groups = np.asarray(space.choices.groups)
    return np.where(groups.any(1), (groups * groups.argmax(2)[..., None]).sum(1), leader)


def _other_weights(space: ModelSpace, included: Models) -> Float[np.ndarray, " draws"]:
    """Add up the log weights of sizes and theories. They are -inf where heredity or identification fails."""
    choices, weights = space.choices, np.zeros(len(included))
    allowed = np.ones(len(included), bool)
    for outcome in range(space.outcomes):
        instruments = included[:, space.outcomes :] & ~space.regressors(included)[:, outcome, None]
        allowed &= _are_matched(instruments) & ~(instruments & space.tied).any((1, 2))
    for equation, masks in enumerate(included.swapaxes(0, 1)):
        if choices.size_weight is not None and choices.sized is not None:
            weights += choices.size_weight[equation][(masks & choices.sized[equation]).sum(1)]
        if choices.theories is not None and choices.theory_weight is not None:
            weights += (masks @ choices.theories[equation].T) @ choices.theory_weight[equation]
        if choices.parents is not None:
            is_required = masks.astype(np.float32) @ choices.parents[equation] > 0
            allowed &= ~(is_required & ~masks).any(1)
    return np.where(allowed, weights, -np.inf)


def _are_matched(edges: Bool[np.ndarray, "draws stages columns"]) -> Bool[np.ndarray, " draws"]:
    """Tell whether every first stage can have an instrument of its own. Counting them settles most draws."""
    stages, columns = edges.shape[1:]
    counts = np.sort(edges.sum(2), axis=1)
    matched = (counts > np.arange(stages)).all(1)
    if len(unclear := np.flatnonzero(~matched & (counts > 0).all(1))):
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import maximum_bipartite_matching

        draw, stage, column = np.array(np.nonzero(edges[unclear]), np.int32)
        places = (draw * stages + stage, draw * columns + column)
        graph = csr_array((np.ones(len(draw), bool), places), (len(unclear) * stages, len(unclear) * columns))
        matched[unclear] = (maximum_bipartite_matching(graph, perm_type="column") >= 0).reshape(-1, stages).all(1)
    return matched


def _has_collinear_models(model: Model) -> bool:
    """Tell whether some models have collinear columns, to which Zellner's prior gives no probability."""
    possible = np.asarray((model.space.forced | model.space.choices.free) & model.slab.covered)
    blocks = (np.asarray(model.slab.gram)[np.ix_(mask, mask)] for mask in np.unique(possible, axis=0) if mask.any())
    return any(np.linalg.matrix_rank(block, hermitian=True) < len(block) for block in blocks)
