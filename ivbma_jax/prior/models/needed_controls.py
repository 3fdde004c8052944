"""Double selection (Belloni, Chernozhukov and Hansen, 2014): a control that predicts the instruments stays in.

A control that moves an instrument much and the outcome little has a small t in the outcome equation, and would be
dropped. But leaving it out shifts the effect by several standard errors. So each first stage's index Z δ̂ is regressed
on the controls, and the controls that it needs are kept in every equation. The outcome plays no part in that choice.

Everything here runs in NumPy, or in JAX if the data are traced.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ivbma_jax.equations.layout import Layout
from ivbma_jax.equations.units import Units
from ivbma_jax.numerics.arrays import namespace, with_known_leaves_in_numpy
from ivbma_jax.numerics.linalg import partial_out, solve
from ivbma_jax.prior.models.inclusion import stated_probabilities
from ivbma_jax.prior.models.space import ModelSpace
from ivbma_jax.prior.prior import Prior

Columns = Bool[Array, " columns"]

_RIDGE_IF_WIDE = 1e-3  # on the correlation matrix, when least squares does not exist
_MOST_OF_THE_ROWS = 0.5  # the selection stops at so many columns for each row


class _Path(NamedTuple):
    """Forward selection after some steps.

    Attributes:
        residual: the cross-products of the controls and, last, the index, given the chosen controls.
        criterion: twice the log Bayes factor of the chosen controls, by BIC, less the cost of having searched.
        best: the chosen controls at the step where that was highest, at `best_criterion`.
    """

    residual: Float[Array, "size size"]
    chosen: Bool[Array, " controls"]
    steps: Float[Array, ""]
    criterion: Float[Array, ""]
    best: Bool[Array, " controls"]
    best_criterion: Float[Array, ""]


def keep_needed_controls(space: ModelSpace, prior: Prior, layout: Layout, units: Units) -> ModelSpace:
    """Change the prior over models, so that the controls which the instruments need are in every equation.

    Whatever the user has stated wins, and the controls that it keeps from the rule are marked as `overruled`.
    """
    forced = np.asarray(space.forced)
    possible = np.asarray(space.choices.free) | forced
    always = forced.all(0)
    controls = layout.mask(layout.names.controls) | (layout.is_intercept & prior.select_intercept)
    instruments = layout.mask(layout.names.instruments) & possible[layout.outcomes :].any(0)
    if not (prior.keep_needed_controls and (controls & ~always).any() and instruments.any()):
        return space
    units = with_known_leaves_in_numpy(jax.lax.stop_gradient(units))
    selected = _select(units, layout, controls, instruments, controls & always, np.asarray(space.term))
    needs = _needs(space)
    wanted = (selected @ needs) & controls & ~always

    # The rule gives way for a control if the user has doubted or banned it, or anything that it needs.
    doubted = _stated(prior, layout) & ~always
    banned = ~possible.all(0)
    needed = wanted & ~(needs @ (doubted | banned)) & (not prior.controls_as_instruments)
    needed &= _has_room(needed, space, prior, layout)

    xp = namespace((selected, prior))
    choices = space.choices
    choices = dataclasses.replace(
        choices,
        free=choices.free & ~needed[None],
        counted=choices.counted & ~needed[None],
        log_odds=xp.where(needed[None], 0, choices.log_odds),
        groups=None if choices.groups is None else choices.groups & ~needed[None, None],
    )
    return dataclasses.replace(
        space,
        choices=choices,
        forced=space.forced | needed[None],
        anchors=space.anchors | needed[None, None],
        needed=needed,
        overruled=wanted & ~needed,
    )


def instrument_indices(
    gram: Float[Array, "columns columns"], count: Any, instruments: Bool[np.ndarray, " columns"], endogenous: int
) -> Float[Array, "columns endogenous"]:
    """Compute each first stage's least squares coefficients on the instruments, with zeros elsewhere."""
    xp, r = namespace(gram), endogenous
    tiny = float(np.finfo(gram.dtype).eps) ** 0.75
    ridge = count * xp.where(len(gram) - r >= count, _RIDGE_IF_WIDE, tiny).astype(gram.dtype)
    coef = solve(gram[r:, r:] + ridge * xp.eye(len(gram) - r, dtype=gram.dtype), gram[r:, :r])
    return xp.pad(coef, ((r, 0), (0, 0))) * instruments[:, None]


def _select(
    units: Units,
    layout: Layout,
    controls: Bool[np.ndarray, " columns"],
    instruments: Bool[np.ndarray, " columns"],
    always: Bool[np.ndarray, " columns"],
    term: Int[np.ndarray, " columns"],
) -> Columns:
    """Select the controls that any first stage's index needs, beside those that are always in."""
    xp, gram, places = namespace(units), units.gram, np.flatnonzero(controls)
    indices = instrument_indices(gram, units.count, instruments, layout.endogenous)
    to_controls = np.eye(len(controls), dtype=gram.dtype)[:, places]

    def select(index: Array, design_effects: Array) -> Array:
        combination = xp.hstack([to_controls, index[:, None]])
        products = combination.T @ gram @ combination
        return _forward_selection(products, always[places], term[places], units.count, design_effects[places])

    chosen: Any
    if xp is np:
        chosen = np.stack([select(*of_stage) for of_stage in zip(indices.T, units.design_effects, strict=True)])
    else:
        chosen = jax.vmap(select)(indices.T, units.design_effects)
    return (to_controls > 0) @ chosen.any(0)


def _forward_selection(
    products: Float[Array, "size size"],
    always: Bool[np.ndarray, " controls"],
    term: Int[np.ndarray, " controls"],
    count: Float[Array, ""],
    design_effects: Float[Array, " controls"],
) -> Bool[Array, " controls"]:
    """Add whole terms, the best first, and return the set along the way that the extended BIC prefers.

    A column costs log n, and k of p terms cost 2 log (p choose k) more (Chen and Chen, 2008). The path goes on past a
    term that does not pay, since many small predictors may pay together. Under clustering, a term's gain is divided
    by its design effect.
    """
    xp, dtype = namespace(products), products.dtype
    tiny = float(np.finfo(dtype).eps) ** 0.6
    lengths = xp.sqrt(xp.maximum(xp.diagonal(products), np.finfo(dtype).tiny))
    products = products / xp.outer(lengths, lengths) + tiny * xp.eye(len(products), dtype=dtype)
    members = np.unique(term[~always])[:, None] == term[None]
    widths = members.sum(1).astype(dtype)
    term_effects = members.astype(dtype) @ design_effects / widths
    least_residual = partial_out(products, np.append(np.ones_like(always), False))[-1, -1].clip(tiny)

    def advance(path: _Path) -> _Path:
        size = path.chosen.sum().astype(dtype)
        partial_r_squared = _explained(path.residual, members, tiny) / path.residual[-1, -1].clip(tiny)
        residual_df = (count - size - widths - 1).clip(0)
        gains = -residual_df * xp.log1p(-partial_r_squared.clip(0, 1 - tiny)) / term_effects
        is_chosen = (members & path.chosen[None]).any(1)
        is_open = ~is_chosen & (size - always.sum() + widths <= _MOST_OF_THE_ROWS * count)
        gains = xp.where(is_open, gains - widths * xp.log(count), -np.inf)
        added = xp.asarray(members)[gains.argmax()] & is_open.any()
        criterion = path.criterion + gains.max() - 2 * xp.log((len(members) - path.steps) / (path.steps + 1))
        chosen = path.chosen | added
        return _Path(
            residual=partial_out(path.residual, xp.append(added, False)),
            chosen=chosen,
            steps=path.steps + 1,
            criterion=criterion,
            best=xp.where(criterion > path.best_criterion, chosen, path.best),
            best_criterion=xp.maximum(criterion, path.best_criterion),
        )

    def can_improve(path: _Path) -> Any:
        """Tell whether all the remaining controls together could make up for what the path has lost."""
        most_gained = count * xp.log(path.residual[-1, -1].clip(tiny) / least_residual)
        most_refunded = 2 * path.steps * np.log(len(members)).astype(dtype)
        return (path.steps < len(members)) & (path.criterion + most_gained + most_refunded > path.best_criterion)

    zero, start = xp.zeros((), dtype), xp.asarray(always)
    path = _Path(partial_out(products, np.append(always, False)), start, zero, zero, start, zero)
    if xp is not np:
        return jax.lax.while_loop(can_improve, advance, path).best
    while can_improve(path):
        path = advance(path)
    return path.best


def _explained(
    residual: Float[Array, "size size"], members: Bool[np.ndarray, "terms controls"], tiny: float
) -> Float[Array, " terms"]:
    """Compute what each term would take from the index's residual sum of squares."""
    xp, cross = namespace(residual), residual[:-1, -1]
    explained = (cross**2 / xp.diagonal(residual)[:-1].clip(tiny))[members.argmax(1)]
    for place in np.flatnonzero(members.sum(1) > 1):
        columns = np.flatnonzero(members[place])
        block = residual[np.ix_(columns, columns)] + tiny * xp.eye(len(columns), dtype=residual.dtype)
        explained = xp.where(np.arange(len(members)) == place, cross[columns] @ solve(block, cross[columns]), explained)
    return explained


def _needs(space: ModelSpace) -> Bool[np.ndarray, "columns columns"]:
    """Mark in row k the columns that must be in when column k is: its term's and, under heredity, its parents'."""
    term, parents = np.asarray(space.term), space.choices.parents
    together = term[:, None] == term[None]
    if parents is None:
        return together
    return together | (together @ np.asarray(parents).any(0) @ together)


def _stated(prior: Prior, layout: Layout) -> Bool[np.ndarray, " columns"]:
    """Mark the columns that the user has given a probability below 1, singly or as part of a theory."""
    stated = layout.mask([name for theory in prior.theory_inclusion or () for name in dict(prior.theories)[theory]])
    for _, columns, probability in stated_probabilities(prior, layout):
        stated |= columns & (isinstance(probability, jax.core.Tracer) or float(probability) < 1)
    return stated


def _has_room(needed: Columns, space: ModelSpace, prior: Prior, layout: Layout) -> Any:
    """Tell whether `max_size` has room for these controls and the instruments, and `expected_size` for the controls."""
    xp, counted = namespace((needed, prior)), space.choices.counted
    caps, expected = (
        xp.stack([1.0 * size for size in layout.by_equation(getattr(prior, name), np.inf, name)])
        for name in ("max_size", "expected_size")
    )
    smallest_models = ((space.anchors | needed[None, None]) & counted[None]).sum(2).max(0)
    return ((smallest_models <= caps) & ((needed[None] & counted).sum(1) <= expected)).all()
