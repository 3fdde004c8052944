"""An unordered response as a 0/1 column for each of its categories but the base."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Real

from ivbma_jax.data.checks import limits
from ivbma_jax.data.checks import values as checks
from ivbma_jax.data.names import Choice, Names
from ivbma_jax.errors import InputError, nearest

if TYPE_CHECKING:
    from ivbma_jax.data.frames.values import Categories

Bases = Mapping[str, str | None]  # each unordered response, and the base that was asked for
FEW_ROWS = 5


def requested(families: Any, kind: str = "multinomial") -> Bases:
    """The responses with this kind of family, and what follows its colon. The model checks the families."""
    given = families.items() if isinstance(families, Mapping) else ()
    texts = {name: str(getattr(family, "text", family)).partition(":") for name, family in given}
    return {name: base.strip() or None for name, (own, _, base) in texts.items() if own == kind}


def to_expand(responses: Iterable[str], bases: Bases, values: Callable[[str], Any]) -> Bases:
    """One side's unordered responses, less the 0/1 columns that already form a choice together."""
    own = [name for name in responses if name in bases]
    ready = [name for name in own if len(own) > 1 and bases[name] is None and _is_indicator(values(name))]
    return {name: bases[name] for name in own if len(ready) < 2 or name not in ready}


def _is_indicator(values: Any) -> bool:
    return isinstance(values, np.ndarray) and bool(np.isin(values[~np.isnan(values)], (0, 1)).all())


def choose(
    name: str, given: "Categories", keep: Bool[np.ndarray, " rows"], base: str | None
) -> tuple[Choice, list[str]]:
    """Check a response's categories in the rows kept, and put the base first. Also return notes on them."""
    _check_count(name, given.take(keep).levels)
    check_filled(name, given, keep)
    counts = dict(zip(given.levels, np.bincount(given.codes[keep]).tolist(), strict=True))
    base = max(counts, key=counts.__getitem__) if base is None else _find(name, base, given.levels)
    others = tuple(level for level in given.levels if level != base)
    return (name, (base, *others), tuple(f"{name}[{level}]" for level in others)), _notes(name, counts)


def check_filled(name: str, given: "Categories", keep: Bool[np.ndarray, " rows"]) -> None:
    """Refuse a response with a category that none of the rows kept is in."""
    for code in np.setdiff1d(np.arange(len(given.levels)), given.codes[keep]):
        if code in given.codes:
            raise InputError(
                f"Every row in the category {given.levels[code]!r} of {name!r} has a missing value, which leaves that "
                "category empty. Fill those values in, merge it with another category, or remove its rows."
            )
        raise InputError(
            f"No row of {name!r} is in its category {given.levels[code]!r}. Take the empty category out of the "
            "column's type, as pandas does with .cat.remove_unused_categories()."
        )


def _check_count(name: str, levels: Sequence[str]) -> None:
    if len(levels) < 3:
        remedy = f"Make it 0 or 1, as I({name} == {_literal(levels[-1])}) does, and give that the family 'probit'."
        raise InputError(
            f"A multinomial needs three categories or more, and {name!r} holds only {checks.listing(levels)}. "
            + (remedy if len(levels) == 2 else "Choose a variable that varies.")
        )
    if len(levels) > limits.MAX_CATEGORIES:
        raise InputError(
            f"{name!r} has {len(levels):,} categories, such as {levels[0]!r} and {levels[-1]!r}, and a multinomial "
            f"takes {limits.MAX_CATEGORIES} at most, since each is an equation. Merge some, or choose another family."
        )


def _literal(level: str) -> str:
    return level if level.lstrip("-").isdigit() or level in ("True", "False") else repr(level)


def _find(name: str, base: str, levels: tuple[str, ...]) -> str:
    from ivbma_jax.data.frames.values import as_number, label

    for spelling in (label(base), label(as_number(base))):
        if spelling in levels:
            return spelling
    raise InputError(f"{name!r} has no category {base!r} to be the base. {nearest(base, levels)}")


def _notes(name: str, counts: Mapping[str, int]) -> list[str]:
    from ivbma_jax.data.frames.values import as_number

    numbers = np.array([as_number(level) for level in counts])
    notes = checks.check_values([numbers], [name]) if np.isfinite(numbers).all() else []
    if rare := [level for level, count in counts.items() if count < FEW_ROWS]:
        notes.append(
            f"{name!r} has fewer than {FEW_ROWS} rows in {checks.listing(rare)}, where its equations rest mostly on "
            "the prior. Merge rare categories with others."
        )
    return notes


def check_same_choices(names: Sequence[Names], kind: str) -> None:
    """Refuse data sets whose coefficients are to be set side by side, if their categories or bases differ."""
    for index, own in enumerate(names):
        for (name, first, _), (_, categories, _) in zip(names[0].choices, own.choices, strict=False):
            if categories != first:
                raise InputError(
                    f"{kind} {index} has the categories {checks.listing(categories)} of {name!r}, the base first, and "
                    f"the first has {checks.listing(first)}. Give all of them every category, and name the base, as "
                    f"in {'multinomial:' + first[0]!r}."
                )


def indicators(values: "Categories", choice: Choice) -> Float[np.ndarray, "rows columns"]:
    """A choice's columns, with NaN in the rows that have no category."""
    name, categories, columns = choice
    coding = np.vstack([np.eye(len(categories))[:, 1:], np.full(len(columns), np.nan)])
    return coding[values.recode(categories, name).codes]


def codes(values: "Categories") -> Real[np.ndarray, " rows"]:
    """Numbers to stand for the categories until the complete rows are known."""
    return np.where(values.codes < 0, np.nan, values.codes)
