"""Categorical instruments with too many levels for columns, such as judges. They enter by their leave-out value."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ivbma_jax.data.checks import limits
from ivbma_jax.data.checks.values import listing
from ivbma_jax.data.encoding.factors import Factor, Values
from ivbma_jax.data.encoding.judges import Judges
from ivbma_jax.data.formula.learning import preview
from ivbma_jax.data.frames.frame import Frame
from ivbma_jax.data.frames.values import Categories
from ivbma_jax.data.names import Names
from ivbma_jax.data.projections.leave_out import HatMatrix, leave_out_fit, other_levels
from ivbma_jax.errors import InputError, nearest

Product = tuple[str, ...]  # a term, as the names of its factors
Codes = Int[np.ndarray, " rows"]
Matrix = Float[np.ndarray, "rows columns"]

_NEGLIGIBLE = 1e-9


class LeaveOut(NamedTuple):
    """The columns that stand for the judges, what new data need of them, and a note for the user."""

    columns: Float[np.ndarray, "rows endogenous"]
    judges: list[Judges]
    note: str


def choose_terms(
    instruments: Sequence[Product],
    factors: Mapping[str, Factor],
    frame: Frame,
    context: Mapping[str, Any],
    asked: str | Iterable[str] | None,
) -> list[Product]:
    """Pick the instruments to replace by a leave-out value: those asked for, and those with too many levels."""
    names = {name for term in instruments for name in term if _may_be_categorical(factors[name], frame)}
    found = {name: preview(factors[name], frame, context) for name in names}
    levels = {name: len(values.levels) for name, values in found.items() if isinstance(values, Categories)}
    categorical = [term for term in instruments if all(name in levels for name in term)]
    spellings = {
        spelling.replace(" ", ""): term
        for term in instruments
        for spelling in (":".join(source for name in term for source in factors[name].sources), ":".join(term))
    }
    chosen = [term for term in categorical if math.prod(levels[name] for name in term) > limits.MAX_LEVELS]
    for name in [asked] if isinstance(asked, str) else asked or ():
        if (term := spellings.get(str(name).replace(" ", ""))) is None:
            known = [":".join(term) for term in instruments]
            raise InputError(f"leave_out names {name!r}, which is not an instrument. {nearest(str(name), known)}")
        if term not in categorical:
            raise InputError(f"leave_out names {name!r}, which holds numbers. If they are labels, write C({name}).")
        chosen.append(term)
    return [term for term in instruments if term in chosen]


def with_leave_out_names(names: Names, terms: Sequence[Product]) -> Names:
    """Add the name of a leave-out instrument for each endogenous variable. Together they are one term."""
    term = " + ".join(":".join(term) for term in terms)
    suffixes = [f"[{name}]" for name in names.endogenous] if len(names.endogenous) > 1 else [""]
    columns = tuple(f"leave_out({term}){suffix}" for suffix in suffixes)
    return replace(names, instruments=(*names.instruments, *columns), terms=(*names.terms, (term, columns)))


def leave_out(
    terms: Sequence[Product],
    values: Mapping[str, Values],
    x: Matrix,
    exogenous: Matrix,
    absorbed: Mapping[str, Codes],
    clusters: Mapping[str, Codes],
    weights: Float[np.ndarray, " rows"] | None,
) -> LeaveOut:
    """Compute what the judges predict of each endogenous variable, net of the other columns and the fixed effects."""
    from ivbma_jax.data.projections.absorb import remove_effects

    judges = {":".join(term): Categories.crossed([values[name] for name in term]) for term in terms}  # type: ignore[misc]
    codes = {name: categories.codes for name, categories in judges.items()}
    way = _way_to_leave_out(codes.values(), clusters)
    short, short_residuals = _regress(x, exogenous, absorbed, weights)
    long, long_residuals = _regress(x, exogenous, {**absorbed, **codes}, weights)
    columns = leave_out_fit(short, long, short_residuals, long_residuals, clusters[way] if way else None)
    if (np.abs(columns).max(0) <= 1e-6 * np.abs(short_residuals).max(0)).any():
        raise InputError(
            f"The instrument {listing(judges)} predicts nothing for a row that is left out: each level has one row, "
            "or the controls and fixed effects determine it. Use a category whose levels have several rows each."
        )
    if weights is not None:
        columns /= np.sqrt(weights)[:, None]

    # A new row gets its judges' average values, which are their fixed effects in these columns.
    effects = remove_effects(columns.copy(), np.column_stack(list(codes.values())), weights, judges)
    by_term = np.split(effects, np.cumsum([len(categories.levels) for categories in judges.values()])[:-1])
    stored = [
        Judges(list(term), list(categories.levels), averages.tolist())
        for term, categories, averages in zip(terms, judges.values(), by_term, strict=True)
    ]
    return LeaveOut(columns, stored, _note(judges, way, clusters))


def _may_be_categorical(factor: Factor, frame: Frame) -> bool:
    return factor.code is not None or frame.series(factor.sources[0]).dtype.kind not in "biuf"


def _way_to_leave_out(judges: Iterable[Codes], clusters: Mapping[str, Codes]) -> str | None:
    """Find the coarsest way of clustering in which most rows' judges also have cases in other clusters."""

    def is_crossed(judge: Codes, cluster: Codes) -> bool:
        one_cluster = np.zeros(judge.max() + 1, cluster.dtype)  # any one in which the judge has a case
        one_cluster[judge] = cluster
        has_other_clusters = np.bincount(judge, one_cluster[judge] != cluster) > 0
        return has_other_clusters[judge].mean() > 0.5

    judges = list(judges)
    ways = [name for name, cluster in clusters.items() if all(is_crossed(judge, cluster) for judge in judges)]
    return min(ways, key=lambda name: clusters[name].max(), default=None)


def _regress(
    x: Matrix, exogenous: Matrix, factors: Mapping[str, Codes], weights: Float[np.ndarray, " rows"] | None
) -> tuple[HatMatrix, Matrix]:
    """Regress x on the factors and the exogenous columns. Return the hat matrix and the weighted residuals."""
    from ivbma_jax.data.projections.absorb import remove_effects

    matrix, groups = np.hstack([x, exogenous]), np.column_stack(list(factors.values())) if factors else None
    root = np.ones((len(x), 1)) if weights is None else np.sqrt(weights)[:, None]
    lengths = np.linalg.norm(exogenous * root, axis=0)
    if groups is not None:
        limits.check_memory(2 * other_levels(groups), other_levels(groups))
        remove_effects(matrix, groups, weights, factors)
    residuals, columns = np.split(matrix * root, [x.shape[1]], axis=1)
    basis, singular, _ = np.linalg.svd(columns / np.where(lengths > 0, lengths, 1), full_matrices=False)
    basis = basis[:, singular > _NEGLIGIBLE]
    return HatMatrix(groups, weights, basis.__getitem__), residuals - basis @ (basis.T @ residuals)


def _note(judges: Mapping[str, Categories], way: str | None, clusters: Mapping[str, Codes]) -> str:
    """Tell the user that the judges enter through a leave-out value, and what was left out."""
    count = sum(len(categories.levels) for categories in judges.values())
    left_out = f"its cluster of {way!r}" if way else "that row"
    note = (
        f"The instrument {listing(judges)} has {count:,} levels, and enters through its leave-out value: what it "
        f"predicts for each row from a first stage without {left_out}, net of the controls and fixed effects (UJIVE)."
    )
    if others := [name for name in clusters if name != way]:
        note += (
            f" Whole clusters of {listing(others)} are not left out, so errors that are correlated within them would "
            "bias the effect."
        )
    return note
