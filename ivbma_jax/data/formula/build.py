"""A `Dataset` from a formula and a frame."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ivbma_jax.data import choices
from ivbma_jax.data.checks import limits
from ivbma_jax.data.checks import values as checks
from ivbma_jax.data.checks.clusters import check_clusters, check_ways
from ivbma_jax.data.checks.dependence import ROUNDING, TOLERANCE
from ivbma_jax.data.checks.redundancy import prune
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.encoding import Encoding
from ivbma_jax.data.encoding.factors import Factor
from ivbma_jax.data.encoding.terms import Term, design
from ivbma_jax.data.formula import judges
from ivbma_jax.data.formula.coding import code_roles, name_columns
from ivbma_jax.data.formula.learning import Learnt, bind_factor, learn, learn_ranks, preview
from ivbma_jax.data.formula.roles import CONTROL, ENDOGENOUS, INSTRUMENT, OUTCOME, Roles, check_roles
from ivbma_jax.data.formula.syntax import Parsed, parse
from ivbma_jax.data.frames import levels
from ivbma_jax.data.frames.frame import Frame
from ivbma_jax.data.frames.values import Categories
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
        families: by response. A multinomial one becomes a 0/1 column for each category but its base.
    """
    parsed, frame = parse(formula), Frame(data)
    for option, column in (("weights", weights), ("exposure", exposure)):
        if not isinstance(column, str | None):
            raise InputError(f"{option} must be the name of a column. Add the values to the data, and name them.")
    absorbed, clustered = _Groupings.of(frame, absorb, parsed.absorbed), _Groupings.of(frame, cluster)
    check_ways(len(clustered.parts))
    intercept, has_constant = parsed.intercept and not absorbed.parts, parsed.intercept or bool(absorbed.parts)
    roles, factors, used = _bind(parsed, frame, context or {}, has_constant)
    notes = parsed.idle + check_roles(roles, factors)

    numbers = {name: frame.numbers(name) for name in (weights, exposure) if name is not None}
    bases = _bases(roles, factors, frame, used, families)
    left_out = judges.choose_terms(roles[INSTRUMENT], factors, frame, used, leave_out)
    roles = {**roles, INSTRUMENT: [term for term in roles[INSTRUMENT] if term not in left_out]}
    uncoded = factors.keys() - {name for terms in roles.values() for term in terms for name in term}
    learnt = learn(factors, frame, absorbed.categories | clustered.categories | numbers, used, bases, uncoded)
    for name in choices.requested(families, "ordered").keys() & factors:
        learn_ranks(factors[name], frame, learnt.keep)
    absorbed, clustered = absorbed.take(learnt.keep), clustered.take(learnt.keep)
    precision, exposed = (None if name is None else numbers[name][learnt.keep] for name in (weights, exposure))
    if precision is not None:
        checks.check_weights(precision, str(weights))
    if exposed is not None:
        checks.check_exposure(exposed, str(exposure))
    notes += learnt.notes + _ratio_notes(parsed, factors) + _label_notes(frame, absorbed, clustered)

    terms, names, matrix = _design(roles, factors, learnt, has_constant)
    encoding = Encoding(factors, terms, weights, absorbed.levels, None, used, True, absorbed.crossed, exposure)
    if left_out:
        x, exogenous, y = np.split(matrix, [len(names.endogenous), -len(names.outcomes)], axis=1)
        held = absorbed.codes or ({INTERCEPT: np.zeros(len(matrix), int)} if intercept else {})
        found = judges.leave_out(left_out, learnt.values, x, exogenous, held, clustered.codes, precision)
        names, matrix = judges.with_leave_out_names(names, left_out), np.hstack([x, exogenous, found.columns, y])
        encoding = replace(encoding, judges=found.judges, leave_out_columns=names.instruments[-x.shape[1] :])
        notes.append(found.note)
    checks.check_names(names, intercept)
    regressors = dict(zip(names.ordered[: -len(names.outcomes)], matrix.T, strict=False))
    notes += check_clusters(clustered.codes, regressors, precision, list(absorbed.codes.values()))
    observed = responses(matrix, names) if absorbed.parts else None
    effects, rank, swallowed = _absorb(matrix, names, absorbed, precision)

    reduction = reduce_rows([matrix], precision, rank)
    left, pruning = prune(reduction, names, intercept, list(absorbed.parts), swallowed)
    if not (kept := np.isin(names.ordered, left.ordered)).all():
        matrix, effects = matrix[:, kept], None if effects is None else effects[:, kept]
        reduction = reduce_rows([matrix], precision, rank)
    return Dataset(
        **split_roles(matrix, left),
        names=left,
        intercept=intercept,
        reduction=reduction,
        weights=precision,
        absorbed=tuple(absorbed.parts),
        absorbed_rank=rank,
        dropped=len(learnt.keep) - len(matrix),
        index=None if learnt.keep.all() else np.flatnonzero(learnt.keep),
        notes=(*notes, *pruning),
        encoding=replace(encoding, effects=effects),
        formula=formula,
        groups=absorbed.stacked(),
        observed=observed,
        clusters=clustered.stacked(),
        clustered=tuple(clustered.parts),
        robust=bool(robust),
        exposure=exposed,
    )


class _Groupings(NamedTuple):
    """The fixed effects, or the ways of clustering: by name, the columns that each crosses, and its levels."""

    parts: dict[str, list[str]]
    categories: dict[str, Categories]

    @classmethod
    def of(cls, frame: Frame, given: str | Iterable[str] | None, written: Iterable[str] = ()) -> "_Groupings":
        if hasattr(given, "dtype") and len(given) == len(frame):  # type: ignore[arg-type]
            raise InputError("absorb and cluster take the names of columns. Add the labels to the data, and name them.")
        names = [*written, *([given] if isinstance(given, str) else () if given is None else given)]
        parts = {"^".join(own): own for own in (frame.parts(str(name)) for name in names)}
        return cls(parts, {name: Categories.crossed([*map(frame.categories, own)]) for name, own in parts.items()})

    def take(self, rows: Bool[np.ndarray, " rows"]) -> "_Groupings":
        return self._replace(categories={name: own.take(rows) for name, own in self.categories.items()})

    @property
    def codes(self) -> dict[str, Int[np.ndarray, " rows"]]:
        return {name: own.codes for name, own in self.categories.items()}

    @property
    def levels(self) -> dict[str, list[str]]:
        return {name: list(own.levels) for name, own in self.categories.items()}

    @property
    def crossed(self) -> dict[str, list[str]]:
        return {name: own for name, own in self.parts.items() if len(own) > 1}

    def stacked(self) -> Int[np.ndarray, "rows groupings"] | None:
        return np.column_stack(list(self.codes.values())) if self.parts else None


def _bind(
    parsed: Parsed, frame: Frame, context: Mapping[str, Any], has_constant: bool
) -> tuple[Roles, dict[str, Factor], dict[str, Any]]:
    """Each role's terms, their factors matched to the frame, and what those use from `context`."""
    written = {
        INSTRUMENT: parsed.instruments,
        CONTROL: parsed.controls,
        ENDOGENOUS: parsed.endogenous,
        OUTCOME: parsed.outcomes,
    }
    terms = [term for role in written.values() for term in role]
    symbols, alone = dict.fromkeys(symbol for term in terms for symbol in term), set(terms)
    limits.check_width(len(symbols))
    used: dict[str, Any] = {}
    factors = {s.text: bind_factor(s, frame, context, used, has_constant and (s,) in alone) for s in symbols}
    return {role: [tuple(s.text for s in term) for term in own] for role, own in written.items()}, factors, used


def _bases(
    roles: Roles, factors: Mapping[str, Factor], frame: Frame, context: Mapping[str, Any], families: Any
) -> choices.Bases:
    """The responses to expand into their categories."""
    asked = choices.requested(families)
    bases: dict[str, str | None] = {}
    for role in (OUTCOME, ENDOGENOUS):
        alone = [term[0] for term in roles[role] if len(term) == 1]
        bases.update(choices.to_expand(alone, asked, lambda name: preview(factors[name], frame, context)))
    return bases


def _design(
    roles: Roles, factors: Mapping[str, Factor], learnt: Learnt, has_constant: bool
) -> tuple[list[Term], Names, Float[np.ndarray, "rows columns"]]:
    coded = code_roles(roles, factors, has_constant, learnt.choices)
    terms = [term for role in coded.values() for term in role]
    rows, width = int(learnt.keep.sum()), sum(term.width(factors) for term in terms)
    limits.check_width(width)
    limits.check_memory(rows, width)
    names = name_columns(coded, roles, factors, learnt.choices)
    matrix = design(terms, factors, learnt.values, rows)
    checks.check_values([matrix], names.ordered)
    return terms, names, matrix


def _absorb(
    matrix: Float[np.ndarray, "rows columns"],
    names: Names,
    absorbed: _Groupings,
    weights: Float[np.ndarray, " rows"] | None,
) -> tuple[Float[np.ndarray, "levels columns"] | None, int, list[str]]:
    """Remove any fixed effects in place. Return them, their rank, and the columns of which they leave nothing."""
    if (groups := absorbed.stacked()) is None:
        return None, 0, []
    from ivbma_jax.data.projections.absorb import dummy_rank, remove_effects

    rank = dummy_rank(groups)
    if len(matrix) - rank < 2:
        raise InputError(
            f"Absorbing {checks.listing(absorbed.parts)} takes {rank} degrees of freedom from {len(matrix)} rows, "
            "which leaves too few. Absorb only columns whose levels have several rows each."
        )
    noise = TOLERANCE * np.ptp(matrix, axis=0) / 100 + 4 * ROUNDING * np.abs(matrix).max(axis=0)
    effects = remove_effects(matrix, groups, weights, absorbed.parts)
    varies = np.abs(matrix).max(axis=0) > noise
    return effects, rank, [name for name, kept in zip(names.ordered, varies, strict=True) if not kept]


def _ratio_notes(parsed: Parsed, factors: Mapping[str, Factor]) -> list[str]:
    return [
        f"In a formula, {a}/{b} means {a} + {a}:{b}. For the ratio, write I({a} / {b})."
        for a, b in parsed.nested
        if all(name in factors and factors[name].levels is None for name in (a, b))
    ]


def _label_notes(frame: Frame, *groupings: _Groupings) -> list[str]:
    notes = []
    for name in dict.fromkeys(part for grouping in groupings for own in grouping.parts.values() for part in own):
        notes += frame.label_notes(name) + levels.spelling_notes(name, frame.categories(name))
    return notes
