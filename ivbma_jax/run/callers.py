"""Where a warning should point."""

import inspect


def user_stacklevel() -> int:
    """Return the `stacklevel` at which the caller's warning points to the nearest line outside this package."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "ivbma_jax":
        frame, level = frame.f_back, level + 1
    return level
