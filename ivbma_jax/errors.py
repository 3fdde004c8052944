"""The errors and warnings that users can catch."""

import difflib
from collections.abc import Iterable

_MOST_LISTED = 12


class InputError(ValueError):
    """The data, the formula, an option or a file cannot be used. The message names the cause and the remedy.

    It is a `ValueError`.

    Example:
        ```python
        try:
            fit = ivb.fit(formula, data)
        except ivb.InputError as error:
            print(error)
        ```
    """


class SamplingError(ArithmeticError):
    """A computation broke down: a chain left the finite numbers, or a predictive quantile could not be found.

    There is then no result to report. It is an `ArithmeticError`.
    """


class DataWarning(UserWarning):
    """The data can be fitted, but something in them or in the result deserves a look.

    Dropped rows, a separated response and an effect that a few rows decide are examples. Those that are issued when a
    fit is made stay in `Fit.notes`.

    Example:
        ```python
        import warnings

        warnings.simplefilter("error", ivb.DataWarning)  # stop at the first
        ```
    """


class ConvergenceWarning(UserWarning):
    """The draws cannot be trusted as they stand, or a run ended short of its target.

    The message says what to change, and `Fit.convergence` has the figures.

    Example:
        ```python
        import warnings

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ivb.ConvergenceWarning)
            trial = ivb.fit(formula, data, draws=100)
        ```
    """


def nearest(name: str, known: Iterable[str]) -> str:
    """Write a sentence that offers the known names closest to a misspelt one, or else lists the first few."""
    known = list(known)
    folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(name.casefold(), folded, n=3)
    if close:
        return f"Did you mean {' or '.join(repr(folded[match]) for match in close)}?"
    ending = ", ..." if len(known) > _MOST_LISTED else "."
    return f"Choose from {', '.join(map(repr, known[:_MOST_LISTED]))}{ending}"
