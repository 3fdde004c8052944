"""Results that are worked out once for a fit or a data set, and kept with it."""

import functools
from collections.abc import Callable
from typing import TypeVar

Owner = TypeVar("Owner")
Result = TypeVar("Result")


def memoise(function: Callable[[Owner], Result]) -> Callable[[Owner], Result]:
    """`functools.cached_property` for a function of an immutable object. Callers must not change the result."""
    key = f"_{function.__module__}.{function.__qualname__}"

    @functools.wraps(function)
    def remembered(owner: Owner) -> Result:
        if key not in vars(owner):
            vars(owner)[key] = function(owner)
        return vars(owner)[key]

    return remembered
