"""Earlier releases' names for the arguments of `ivb.Censored`'s methods, which keep working."""

import functools
import importlib
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Kind = TypeVar("Kind", bound=type)
_RENAMED = {"own": "parameters", "bell": "distribution"}


def with_released_names(kind: Kind) -> Kind:
    """Let a family's methods take the old keywords too, and give it the old static method `named`."""
    for name, method in inspect.getmembers(kind, inspect.isfunction):
        if renamed := {old: new for old, new in _RENAMED.items() if new in inspect.signature(method).parameters}:
            setattr(kind, name, _accepting(method, renamed))
    kind.named = staticmethod(_named)  # type: ignore[attr-defined]
    return kind


def _named(given: Any) -> Any:
    return importlib.import_module("ivbma_jax.likelihood.families.table").family_named(given)


def _accepting(method: Callable, renamed: dict[str, str]) -> Callable:
    @functools.wraps(method)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return method(*arguments, **{renamed.get(name, name): value for name, value in keywords.items()})

    signature = inspect.signature(method)
    old = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in renamed]
    call.__signature__ = signature.replace(parameters=[*signature.parameters.values(), *old])  # type: ignore[attr-defined]
    return call
