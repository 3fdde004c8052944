"""A finding in words."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple


class Reading(NamedTuple):
    """Its text, up to the first colon or full stop, must stand alone as a note under a table."""

    text: str
    worrying: bool = False


def merged(by_outcome: Mapping[str, Sequence[Reading]]) -> list[Reading]:
    """Each reading once: first those that hold for all the outcomes, then the others after their outcomes' names."""
    holders: dict[Reading, list[str]] = {}
    for outcome, readings in by_outcome.items():
        for reading in dict.fromkeys(readings):
            holders.setdefault(reading, []).append(outcome)
    return [
        reading if len(names) == len(by_outcome) else reading._replace(text=f"({listing(names)}) {reading.text}")
        for reading, names in sorted(holders.items(), key=lambda item: len(item[1]) < len(by_outcome))
    ]


def listing(names: Iterable[str], most: int = 6) -> str:
    names = list(names)
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)
