"""Results that are computed once for a fit or a data set, and kept with it."""

import functools
from collections.abc import Callable
from typing import TypeVar

Argument = TypeVar("Argument")
Result = TypeVar("Result")


def memoise(function: Callable[[Argument], Result]) -> Callable[[Argument], Result]:
    """Cache a function's result on its immutable argument, as `functools.cached_property` does for a method.

    Callers must not change the result.
    """
    key = f"_{function.__module__}.{function.__qualname__}"

    @functools.wraps(function)
    def memoised(argument: Argument) -> Result:
        if key not in vars(argument):
            vars(argument)[key] = function(argument)
        return vars(argument)[key]

    return memoised
