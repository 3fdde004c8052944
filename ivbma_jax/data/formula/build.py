"""Build a `Dataset` from a formula and a frame."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ivbma_jax.data import choices
from ivbma_jax.data.checks import limits
from ivbma_jax.data.checks.clusters import check_clusters, check_ways
from ivbma_jax.data.checks.dependence import ROUNDING, TOLERANCE
from ivbma_jax.data.checks.redundancy import prune
from ivbma_jax.data.checks.values import check_exposure, check_names, check_values, check_weights, listing
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.encoding import Encoding
from ivbma_jax.data.encoding.factors import Factor
from ivbma_jax.data.encoding.panel import Panel
from ivbma_jax.data.encoding.terms import Term, design
from ivbma_jax.data.encoding.variables import learn_variables, take_rows
from ivbma_jax.data.formula import judges
from ivbma_jax.data.formula.coding import code_roles, name_columns
from ivbma_jax.data.formula.groupings import Groupings, label_notes, lag_notes
from ivbma_jax.data.formula.learning import Learnt, bind_factor, learn, learn_ranks, preview
from ivbma_jax.data.formula.roles import CONTROL, ENDOGENOUS, INSTRUMENT, OUTCOME, Roles, check_roles
from ivbma_jax.data.formula.syntax import Parsed, parse
from ivbma_jax.data.frames.frame import Frame
from ivbma_jax.data.frames.levels import text_code_notes
from ivbma_jax.data.frames.values import Column
from ivbma_jax.data.names import INTERCEPT, Names
from ivbma_jax.data.reduction import reduce_rows
from ivbma_jax.data.rows import responses, split_roles
from ivbma_jax.errors import InputError


def from_formula(
    formula: str,
    data: Any,
    *,
    absorb: str | Sequence[str] | None = (),
    weights: str | None = None,
    context: Mapping[str, Any] | None = None,
    cluster: str | Sequence[str] | None = None,
    robust: bool = False,
    exposure: str | None = None,
    leave_out: str | Sequence[str] | None = (),
    panel: Sequence[str] | None = None,
    families: Mapping[str, Any] | None = None,
) -> Dataset:
    """Evaluate `outcomes ~ controls + [endogenous ~ instruments]` on a frame, and check the result.

    Args:
        formula: it is evaluated as Python, so it must come from the user.
        data: a pandas, polars or Arrow frame, or a mapping of columns.
        absorb: the groupings whose fixed effects are removed from every variable, beside any after a '|'.
            A grouping is a column, a named level of the index, or several of those crossed, as in "a^b".
        weights: the column of precision weights.
        context: functions and constants that the formula may use.
        cluster: one or two groupings, within whose levels errors may be correlated.
        robust: whether the errors' variance may differ from row to row.
        exposure: the column to which the mean of every count is proportional.
        leave_out: categorical instruments to replace by their leave-out value. Those with very many levels always are.
        panel: the unit, which is a grouping, and the time. Lags, leads and differences then stay within units.
        families: by response. A multinomial one becomes a 0/1 column for each category but its base.

    Returns:
        The complete rows, less fixed effects and redundant columns, with notes on anything doubtful.

    Raises:
        InputError: if the formula or the data cannot be used.
    """
    parsed, frame = parse(formula), Frame(data)
    for option, column in (("weights", weights), ("exposure", exposure)):
        if not isinstance(column, str | None):
            raise InputError(f"{option} must be the name of a column. Add the values to the data, and name them.")
    absorbed = Groupings.of(frame, absorb, parsed.absorbed)
    clustered = Groupings.of(frame, cluster)
    check_ways(len(clustered.parts))
    # Fixed effects span the constant, and so take the intercept's place.
    intercept = parsed.intercept and not absorbed.parts
    has_constant = parsed.intercept or bool(absorbed.parts)
    placing = None if panel is None else Panel.learn(frame, panel)
    panel_lags = placing.functions(frame) if placing else {}
    roles, factors, used_context = _bind(parsed, frame, context or {}, has_constant, panel_lags)
    functions = panel_lags | used_context
    notes = parsed.no_effect_notes + check_roles(roles, factors)

    numbers = {name: frame.numbers(name) for name in (weights, exposure) if name is not None}
    bases = _bases(roles, factors, frame, functions, families)
    judge_terms = judges.choose_terms(roles[INSTRUMENT], factors, frame, functions, leave_out)
    roles = {**roles, INSTRUMENT: [term for term in roles[INSTRUMENT] if term not in judge_terms]}
    uncoded = factors.keys() - {name for terms in roles.values() for term in terms for name in term}
    learnt = learn(factors, frame, absorbed.categories | clustered.categories | numbers, functions, bases, uncoded)
    for name in choices.requested(families, "ordered").keys() & factors:
        notes += learn_ranks(factors[name], frame, learnt.keep)
    absorbed, clustered = absorbed.take(learnt.keep), clustered.take(learnt.keep)
    row_weights = None if weights is None else numbers[weights][learnt.keep]
    row_exposures = None if exposure is None else numbers[exposure][learnt.keep]
    if row_weights is not None:
        check_weights(row_weights, str(weights))
    if row_exposures is not None:
        check_exposure(row_exposures, str(exposure))
    notes += learnt.notes + _ratio_notes(parsed, factors) + label_notes(frame, placing, absorbed, clustered)
    notes += _text_code_notes(roles, factors, frame, families)
    notes += lag_notes(factors, frame, placing, absorbed, clustered)

    terms, names, matrix = _design(roles, factors, learnt, has_constant)
    encoding = Encoding(
        factors,
        terms,
        weights,
        absorbed.levels,
        effects=None,
        context=used_context,
        trusted=True,
        crossed=absorbed.crossed,
        exposure=exposure,
        panel=placing,
    )
    if judge_terms:
        x, exogenous, y = np.split(matrix, [len(names.endogenous), -len(names.outcomes)], axis=1)
        fixed_effects = absorbed.codes or ({INTERCEPT: np.zeros(len(matrix), int)} if intercept else {})
        found = judges.leave_out(judge_terms, learnt.values, x, exogenous, fixed_effects, clustered.codes, row_weights)
        names = judges.with_leave_out_names(names, judge_terms)
        matrix = np.hstack([x, exogenous, found.columns, y])
        encoding = replace(encoding, judges=found.judges, leave_out_columns=names.instruments[-x.shape[1] :])
        notes.append(found.note)
    check_names(names, intercept)
    regressors = dict(zip(names.ordered[: -len(names.outcomes)], matrix.T, strict=False))
    notes += check_clusters(clustered.codes, regressors, row_weights, list(absorbed.codes.values()))
    observed = responses(matrix, names) if absorbed.parts else None
    effects, rank, swallowed = _absorb(matrix, names, absorbed, row_weights)

    reduction = reduce_rows([matrix], row_weights, rank)
    kept_names, redundancy_notes = prune(reduction, names, intercept, list(absorbed.parts), swallowed)
    kept = np.isin(names.ordered, kept_names.ordered)
    if not kept.all():
        matrix = matrix[:, kept]
        effects = None if effects is None else effects[:, kept]
        reduction = reduce_rows([matrix], row_weights, rank)
    return Dataset(
        **split_roles(matrix, kept_names),
        names=kept_names,
        intercept=intercept,
        reduction=reduction,
        weights=row_weights,
        absorbed=tuple(absorbed.parts),
        absorbed_rank=rank,
        dropped=len(learnt.keep) - len(matrix),
        index=None if learnt.keep.all() else np.flatnonzero(learnt.keep),
        notes=(*notes, *redundancy_notes),
        encoding=replace(encoding, effects=effects),
        formula=formula,
        groups=absorbed.stacked(),
        observed=observed,
        clusters=clustered.stacked(),
        clustered=tuple(clustered.parts),
        robust=bool(robust),
        exposure=row_exposures,
        variables=_variables(roles, encoding, kept_names, frame, learnt.keep, functions),
    )


def _bind(
    parsed: Parsed, frame: Frame, context: Mapping[str, Any], has_constant: bool, panel_lags: Mapping[str, Any]
) -> tuple[Roles, dict[str, Factor], dict[str, Any]]:
    """Match the formula to the frame. Return each role's terms, their factors, and what those use from `context`."""
    written = {
        INSTRUMENT: parsed.instruments,
        CONTROL: parsed.controls,
        ENDOGENOUS: parsed.endogenous,
        OUTCOME: parsed.outcomes,
    }
    terms = [term for role in written.values() for term in role]
    symbols = dict.fromkeys(symbol for term in terms for symbol in term)
    main_effects = {term[0] for term in terms if len(term) == 1}
    limits.check_width(len(symbols))
    used: dict[str, Any] = {}
    factors = {
        symbol.text: bind_factor(symbol, frame, context, used, has_constant and symbol in main_effects, panel_lags)
        for symbol in symbols
    }
    roles = {role: [tuple(symbol.text for symbol in term) for term in written[role]] for role in written}
    return roles, factors, used


def _bases(
    roles: Roles, factors: Mapping[str, Factor], frame: Frame, context: Mapping[str, Any], families: Any
) -> choices.Bases:
    """Find the multinomial responses to expand into their categories, each with the base that was asked for."""
    asked = choices.requested(families)
    bases: dict[str, str | None] = {}
    for role in (OUTCOME, ENDOGENOUS):
        alone = [term[0] for term in roles[role] if len(term) == 1]
        bases.update(choices.to_expand(alone, asked, lambda name: preview(factors[name], frame, context)))
    return bases


def _design(
    roles: Roles, factors: Mapping[str, Factor], learnt: Learnt, has_constant: bool
) -> tuple[list[Term], Names, Float[np.ndarray, "rows columns"]]:
    """Code the terms, and return them with their columns' names and values."""
    coded = code_roles(roles, factors, has_constant, learnt.choices)
    terms = [term for role in coded.values() for term in role]
    rows, width = int(learnt.keep.sum()), sum(term.width(factors) for term in terms)
    limits.check_width(width)
    limits.check_memory(rows, width)
    names = name_columns(coded, roles, factors, learnt.choices)
    matrix = design(terms, factors, learnt.values, rows)
    check_values([matrix], names.ordered)
    return terms, names, matrix


def _absorb(
    matrix: Float[np.ndarray, "rows columns"],
    names: Names,
    absorbed: Groupings,
    weights: Float[np.ndarray, " rows"] | None,
) -> tuple[Float[np.ndarray, "levels columns"] | None, int, list[str]]:
    """Remove any fixed effects in place. Return them, their rank, and the columns that they explain entirely."""
    if (groups := absorbed.stacked()) is None:
        return None, 0, []
    from ivbma_jax.data.projections.absorb import dummy_rank, remove_effects

    rank = dummy_rank(groups)
    if len(matrix) - rank < 2:
        raise InputError(
            f"Absorbing {listing(absorbed.parts)} takes {rank} degrees of freedom from {len(matrix)} rows, "
            "which leaves too few. Absorb only columns whose levels have several rows each."
        )
    noise = TOLERANCE * np.ptp(matrix, axis=0) / 100 + 4 * ROUNDING * np.abs(matrix).max(axis=0)
    effects = remove_effects(matrix, groups, weights, absorbed.parts)
    varies = np.abs(matrix).max(axis=0) > noise
    return effects, rank, [name for name, kept in zip(names.ordered, varies, strict=True) if not kept]


def _variables(
    roles: Roles,
    encoding: Encoding,
    names: Names,
    frame: Frame,
    keep: Bool[np.ndarray, " rows"],
    context: Mapping[str, Any],
) -> dict[str, Column]:
    """Gather what `Dataset.variables` holds."""
    used = dict.fromkeys(name for role in roles if role != OUTCOME for term in roles[role] for name in term)
    factors = [encoding.factors[name] for name in used]
    columns = set(names.ordered)
    needed = [factor for factor in factors if factor.code or factor.levels is not None or factor.name not in columns]
    variables = learn_variables(needed, frame, keep, context)
    if (panel := encoding.panel) and not any(panel.unit_name in factor.sources for factor in factors):
        variables |= take_rows({panel.unit_name: panel.units(frame)}, keep)
    return variables


def _text_code_notes(roles: Roles, factors: Mapping[str, Factor], frame: Frame, families: Any) -> list[str]:
    """Note each regressor that is a column of text, written bare and without a family, and is used as a number."""
    names = dict.fromkeys(name for role in roles if role != OUTCOME for term in roles[role] for name in term)
    bare = [factors[name] for name in names if factors[name].code is None and name not in (families or ())]
    columns = [factor.sources[0] for factor in bare if factor.levels is None]
    return [note for name in columns for note in text_code_notes(name, frame.series(name), frame.values(name))]


def _ratio_notes(parsed: Parsed, factors: Mapping[str, Factor]) -> list[str]:
    """Note each `a/b` between numbers, which was probably meant as a ratio."""
    return [
        f"In a formula, {a}/{b} means {a} + {a}:{b}. For the ratio, write I({a} / {b})."
        for a, b in parsed.nested
        if all(name in factors and factors[name].levels is None for name in (a, b))
    ]
