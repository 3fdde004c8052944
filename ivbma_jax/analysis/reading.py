"""Readings: what a statistic or a check means, in a few sentences for the user."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple


class Reading(NamedTuple):
    """A finding in words.

    Attributes:
        text: the sentences. Advice and Python get clauses of their own after the finding, since tables leave them out.
        worrying: whether it casts doubt on the answer, and so is shown as a warning.
    """

    text: str
    worrying: bool = False


Parts = dict[str, tuple[Any, list[Reading]]]  # the figures and the readings of each part of the diagnostics


def merged(by_outcome: Mapping[str, Sequence[Reading]]) -> list[Reading]:
    """Merge several outcomes' readings, so that each appears once.

    Those that hold for all the outcomes come first. The others follow, each after the names of its outcomes.
    """
    outcomes_of: dict[Reading, list[str]] = {}
    for outcome, readings in by_outcome.items():
        for reading in dict.fromkeys(readings):
            outcomes_of.setdefault(reading, []).append(outcome)
    common, specific = [], []
    for reading, outcomes in outcomes_of.items():
        if len(outcomes) == len(by_outcome):
            common.append(reading)
        else:
            specific.append(reading._replace(text=f"({listing(outcomes)}) {reading.text}"))
    return common + specific


def listing(names: Iterable[str], most: int = 6) -> str:
    """Join the first `most` names with commas, and count the rest."""
    names = list(names)
    text = ", ".join(names[:most])
    if len(names) > most:
        text += f" and {len(names) - most} more"
    return text


def p_text(p: float) -> str:
    """Write a p-value for a sentence."""
    return "p < 0.0001" if p < 1e-4 else f"p = {p:.2g}"
