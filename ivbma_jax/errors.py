"""The errors and warnings that users can catch."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The data, the formula or an option cannot be used. The message names the cause and the remedy."""


class SamplingError(ArithmeticError):
    """A chain left the finite numbers, so there is no posterior to report."""


class DataWarning(UserWarning):
    """The data can be fitted, but something in them deserves a look."""


class ConvergenceWarning(UserWarning):
    """The draws cannot be trusted as they stand. The message says what to change."""


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known names closest to a misspelt one, or lists the first few."""
    known = list(known)
    folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(name.casefold(), folded, n=3)
    if close:
        return f"Did you mean {' or '.join(repr(folded[match]) for match in close)}?"
    return f"Choose from {', '.join(map(repr, known[:12]))}{', ...' if len(known) > 12 else '.'}"
