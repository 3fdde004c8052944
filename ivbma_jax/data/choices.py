"""Code an unordered (multinomial) response as a 0/1 column for each of its categories but the base."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Real

from ivbma_jax.data.checks import limits
from ivbma_jax.data.checks.values import check_values, listing
from ivbma_jax.data.names import Choice, Names
from ivbma_jax.errors import InputError, nearest

if TYPE_CHECKING:
    from ivbma_jax.data.frames.values import Categories

Bases = Mapping[str, str | None]  # each unordered response, and the base that was asked for
FEW_ROWS = 5


def requested(families: Any, kind: str = "multinomial") -> Bases:
    """Find the responses with this kind of family, each with what follows the family's colon, such as its base.

    The families are not checked here: the model does that.
    """
    if not isinstance(families, Mapping):
        return {}
    found = {}
    for response, family in families.items():
        family_name, _, base = str(getattr(family, "text", family)).partition(":")
        if family_name == kind:
            found[response] = base.strip() or None
    return found


def to_expand(responses: Iterable[str], bases: Bases, values: Callable[[str], Any]) -> Bases:
    """Pick the responses that need coding. Two or more 0/1 columns already form a choice together, and need none."""
    unordered = [name for name in responses if name in bases]
    already_coded = [
        name for name in unordered if len(unordered) > 1 and bases[name] is None and _is_indicator(values(name))
    ]
    return {name: bases[name] for name in unordered if len(already_coded) < 2 or name not in already_coded}


def _is_indicator(values: Any) -> bool:
    return isinstance(values, np.ndarray) and bool(np.isin(values[~np.isnan(values)], (0, 1)).all())


def choose(
    name: str, given: "Categories", keep: Bool[np.ndarray, " rows"], base: str | None
) -> tuple[Choice, list[str]]:
    """Check a response's categories in the rows kept, and settle its base.

    Returns:
        The `Choice`, with the base as its first category, and notes on rare categories.
    """
    _check_count(name, given.take(keep).levels)
    check_filled(name, given, keep)
    counts = dict(zip(given.levels, np.bincount(given.codes[keep]).tolist(), strict=True))
    base = max(counts, key=counts.__getitem__) if base is None else _find_base(name, base, given.levels)
    others = tuple(level for level in given.levels if level != base)
    return (name, (base, *others), tuple(f"{name}[{level}]" for level in others)), _category_notes(name, counts)


def check_filled(name: str, given: "Categories", keep: Bool[np.ndarray, " rows"]) -> None:
    """Refuse a response that has an empty category in the rows kept."""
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
    """Refuse too few or too many categories."""
    if len(levels) < 3:
        remedy = f"Make it 0 or 1, as I({name} == {_as_python(levels[-1])}) does, and give that the family 'probit'."
        raise InputError(
            f"A multinomial needs three categories or more, and {name!r} holds only {listing(levels)}. "
            + (remedy if len(levels) == 2 else "Choose a variable that varies.")
        )
    if len(levels) > limits.MAX_CATEGORIES:
        raise InputError(
            f"{name!r} has {len(levels):,} categories, such as {levels[0]!r} and {levels[-1]!r}, and a multinomial "
            f"takes {limits.MAX_CATEGORIES} at most, since each is an equation. Merge some, or choose another family."
        )


def _as_python(level: str) -> str:
    """Write a level as it would stand in a formula."""
    return level if level.lstrip("-").isdigit() or level in ("True", "False") else repr(level)


def _find_base(name: str, base: str, levels: tuple[str, ...]) -> str:
    """Return the level that the user's base names, whether as text or as a number."""
    from ivbma_jax.data.frames.values import as_number, label

    for spelling in (label(base), label(as_number(base))):
        if spelling in levels:
            return spelling
    raise InputError(f"{name!r} has no category {base!r} to be the base. {nearest(base, levels)}")


def _category_notes(name: str, counts: Mapping[str, int]) -> list[str]:
    """Note categories that are rare, or that look like codes for missing."""
    from ivbma_jax.data.frames.values import as_number

    numbers = np.array([as_number(level) for level in counts])
    notes = check_values([numbers], [name]) if np.isfinite(numbers).all() else []
    if rare := [level for level, count in counts.items() if count < FEW_ROWS]:
        notes.append(
            f"{name!r} has fewer than {FEW_ROWS} rows in {listing(rare)}, where its equations rest mostly on "
            "the prior. Merge rare categories with others."
        )
    return notes


def check_same_choices(names: Sequence[Names], kind: str) -> None:
    """Refuse data sets whose coefficients are to be set side by side, if their categories or bases differ."""
    for index, other in enumerate(names):
        for (name, first, _), (_, categories, _) in zip(names[0].choices, other.choices, strict=False):
            if categories != first:
                raise InputError(
                    f"{kind} {index} has the categories {listing(categories)} of {name!r}, the base first, and "
                    f"the first has {listing(first)}. Give all of them every category, and name the base, as "
                    f"in {'multinomial:' + first[0]!r}."
                )


def indicators(values: "Categories", choice: Choice) -> Float[np.ndarray, "rows columns"]:
    """Return a choice's 0/1 columns, with NaN in the rows that have no category."""
    name, categories, columns = choice
    coding = np.vstack([np.eye(len(categories))[:, 1:], np.full(len(columns), np.nan)])
    return coding[values.recode(categories, name).codes]


def codes(values: "Categories") -> Real[np.ndarray, " rows"]:
    """Return numbers that stand for the categories until the complete rows are known."""
    return np.where(values.codes < 0, np.nan, values.codes)
