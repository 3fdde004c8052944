"""What a table says of its variants besides the estimates: their names, their alleles, and which to keep.

The columns are recognised by their usual names, such as those of TwoSampleMR's harmonised table.
"""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ivbma_jax.data.checks.values import listing
from ivbma_jax.data.frames.frame import Frame
from ivbma_jax.data.frames.values import as_number, label
from ivbma_jax.data.names import Names
from ivbma_jax.errors import InputError

KEEP, NAMES = "mr_keep", "SNP"
_STUDIES = ("id.exposure", "id.outcome")
_NAME_COLUMN = re.compile(r"(snp|rs|variant|marker)s?[ ._]?(id|name)?", re.IGNORECASE)
_EFFECT_ALLELE = re.compile(r"(?<![a-z])(?<!non[ ._-])(effect[ ._]?allele|ea|a1)(?![a-z\d])", re.IGNORECASE)
_OTHER_ALLELE = re.compile(r"(?<![a-z])((other|non[ ._-]?effect)[ ._]?allele|oa|nea|a2)(?![a-z\d])", re.IGNORECASE)
_OTHER_STRAND = str.maketrans("ACGT", "TGCA")


def rows_to_keep(frame: Frame) -> tuple[Bool[np.ndarray, " given"], list[str]]:
    """Mark the rows that the column mr_keep does not rule out, and note any that it does."""
    keep = np.ones(len(frame), bool)
    if (name := frame.find(KEEP)) is None or (marks := frame.peek(name)) is None:
        return keep, []
    numbers = np.array([0 if pd.isna(mark) else as_number(label(mark)) for mark in marks])
    if not np.isin(numbers, (0, 1)).all():
        return keep, [f"{name!r} holds more than TRUE and FALSE, so it is ignored. Remove the rows that it rules out."]
    keep = numbers == 1
    note = f"Left out {(~keep).sum()} of {len(keep)} variants, for which {name!r} is not TRUE."
    return keep, [] if keep.all() else [f"{note} To fit them, remove that column."]


def variant_names(frame: Frame, variants: str | None, keep: Bool[np.ndarray, " given"]) -> list[str]:
    """Name every row from a column, or else from an index of text, or else Z1, Z2, .... Check the rows to `keep`."""
    if variants is not None:
        given = frame.series(variants)
    elif frame.index is not None and frame.index.inferred_type == "string":
        given = frame.index.to_series()
    else:
        return list(Names.numbered(1, len(frame), 0).instruments)
    source, labels = "The index" if variants is None else repr(variants), [str(name) for name in given]
    if given[keep].isna().any():
        raise InputError(f"{source} gives some variant no name. Name every one.")
    if repeated := _repeated(np.array(labels)[keep].tolist()):
        remedy = _several_studies(frame, keep) or "Give each variant one row."
        raise InputError(f"{source} repeats {listing(repeated)}. {remedy}")
    return labels


def repetition_notes(
    frame: Frame, used: Bool[np.ndarray, " given"], numbers: np.ndarray, labels: Sequence[str]
) -> list[str]:
    """Note rows that belong to several studies, or are one variant: by a column of names, or by all their numbers."""
    if studies := _several_studies(frame, used):
        return [studies]
    advice = "A variant that is counted twice makes the interval too narrow. Give each variant one row."
    for name in filter(_NAME_COLUMN.fullmatch, frame.columns):
        if (column := frame.peek(name)) is not None and (repeated := _repeated(column[used].dropna().map(label))):
            return [f"{name!r} repeats {listing(repeated)}. {advice}"]
    magnitudes = pd.DataFrame(np.abs(numbers))  # the copy may count the other allele
    # Numbers that are rounded to two digits coincide by chance.
    is_precise = magnitudes.map(lambda value: float(f"{value:.2g}") != value).sum(axis=1) >= 2
    copies = [labels[row] for row in np.flatnonzero(magnitudes.duplicated(keep=False) & is_precise).tolist()]
    return [f"{listing(copies)} repeat each other's estimates and standard errors. {advice}"] if copies else []


def _repeated(names: Sequence[str] | pd.Series) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]


def _several_studies(frame: Frame, rows: Bool[np.ndarray, " given"]) -> str:
    """Say so if a harmonised table stacks several exposures or outcomes. Otherwise the text is empty."""
    for name in _STUDIES:
        if (column := frame.peek(name)) is not None and len(studies := column[rows].dropna().unique()) > 1:
            return (
                f"The table stacks {len(studies)} studies in {name!r}: {listing(map(str, studies), 4)}. "
                "Select the rows of one exposure and one outcome."
            )
    return ""


def effect_alleles(frame: Frame) -> dict[str, list[str]]:
    """Return, by column, the allele that each row's estimates count. The exposure's column comes first."""
    return _alleles(frame, _EFFECT_ALLELE)


def _alleles(frame: Frame, pattern: re.Pattern[str]) -> dict[str, list[str]]:
    """Read the columns of alleles whose names match. What is missing, or is not made of bases, becomes empty text."""
    found = {}
    for name in sorted(filter(pattern.search, frame.columns), key=lambda name: "exposure" not in name.lower()):
        if (column := frame.peek(name)) is not None:
            texts = (str(allele).strip().upper() for allele in column)
            alleles = ["T" if text == "TRUE" else text for text in texts]  # as R reads a column of T
            alleles = [allele if re.fullmatch("[ACGT]+|[DI]", allele) else "" for allele in alleles]
            if any(alleles):
                found[name] = alleles
    return found


def allele_notes(frame: Frame, used: Bool[np.ndarray, " given"], labels: Sequence[str]) -> list[str]:
    """Note variants whose estimates count different alleles. The same allele on the other strand is no difference."""
    effect = effect_alleles(frame)
    if len(effect) < 2:
        return []
    other = {_OTHER_ALLELE.sub("", name): alleles for name, alleles in _alleles(frame, _OTHER_ALLELE).items()}
    pairs = {
        name: list(zip(alleles, other.get(_EFFECT_ALLELE.sub("", name), [""] * len(alleles)), strict=True))
        for name, alleles in effect.items()
    }
    first, *rest = pairs
    notes = []
    for name in rest:
        unlike = [
            labels[row] for row in np.flatnonzero(used).tolist() if not _agree(pairs[first][row], pairs[name][row])
        ]
        if unlike:
            notes.append(
                f"The alleles in {first!r} and {name!r}, or their other alleles, disagree for {listing(unlike)}. The "
                "estimates are fitted as they stand, so their signs may be wrong. Harmonise them: where the two "
                "alleles are swapped, change the sign of one estimate, and drop any other variant that disagrees."
            )
    return notes


def _agree(first: tuple[str, str], second: tuple[str, str]) -> bool:
    """Say whether two pairs of (effect allele, other allele) are the same, as far as they are known."""
    if all(not a or not b or a == b for a, b in zip(first, second, strict=True)):
        return True
    on_other_strand = tuple(allele.translate(_OTHER_STRAND)[::-1] for allele in second)
    is_palindromic = on_other_strand == second[::-1]  # A/T or C/G, for which that could as well be a swap
    return all(first) and first == on_other_strand and not is_palindromic
