"""Lags, leads and differences: the functions that a formula calls, and how to find them in its code."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from ivbma_jax.data.encoding.allowlist import has_column

# For a number of periods, the position of each row's predecessor by so many. It is -1 where there is none.
Predecessors = Callable[[int], Int[np.ndarray, " rows"]]

FUNCTIONS = ("lag", "lead", "diff", "pct_change")
_METHODS = {"shift": "lag", "diff": "diff", "pct_change": "pct_change"}  # of pandas, with the function for each
_RUNNING = ("rolling", "expanding", "ewm", "cumsum", "cumprod", "cummin", "cummax", "ffill", "bfill", "roll")


def lag_functions(predecessors: Predecessors | None = None) -> dict[str, Callable[..., pd.Series]]:
    """Make the `FUNCTIONS`. By default a row's predecessor is the row above it."""

    def lag(values: Any, offset: int = 1) -> pd.Series:
        series = pd.Series(values)
        if offset != int(offset):
            raise ValueError(f"{offset} is not a whole number of periods")
        if predecessors is None:
            return series.shift(int(offset))
        return series.reset_index(drop=True).reindex(predecessors(int(offset))).set_axis(series.index)

    return {
        "lag": lag,
        "lead": lambda values, offset=1: lag(values, -offset),
        "diff": lambda values, offset=1: values - lag(values, offset),
        "pct_change": lambda values, offset=1: values / lag(values, offset) - 1,
    }


def outermost_lags(node: ast.AST) -> list[ast.Call]:
    """Find the lags, leads and differences in some code, without those that lie inside another."""
    if isinstance(node, ast.Call) and has_column(node) and (_function(node) or _method(node) in _METHODS):
        return [node]
    return [call for child in ast.iter_child_nodes(node) for call in outermost_lags(child)]


def with_functions(code: str) -> str:
    """Rewrite `x.shift(k)`, `x.diff(k)` and `x.pct_change(k)` as the `FUNCTIONS`, which can follow a panel."""

    class Rewriter(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.expr:
            self.generic_visit(node)
            match node:
                case ast.Call(ast.Attribute(values, method), args, words) if method in _METHODS:
                    offsets = [*args, *(word.value for word in words)]
                    is_simple = len(offsets) <= 1 and all(word.arg == "periods" for word in words)
                    if is_simple and has_column(values) and not _is_grouped(node):
                        return ast.Call(ast.Name(_METHODS[method], ast.Load()), [values, *offsets], [])
            return node

    return ast.unparse(Rewriter().visit(ast.parse(code, mode="eval")))


def ignores_panel(code: str, is_named: bool) -> bool:
    """Tell whether some code would take values from the wrong rows of a panel.

    If the panel `is_named`, that is whatever goes by the order of the rows. If it is not, code that groups the rows
    is trusted to have them in order.
    """
    calls = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call) and has_column(node)]
    by_position = [call for call in calls if _method(call) in (*_METHODS, *_RUNNING)]
    if is_named:
        return bool(by_position)
    return any(map(_function, calls)) or not all(map(_is_grouped, by_position))


def _function(call: ast.Call) -> bool:
    return isinstance(call.func, ast.Name) and call.func.id in FUNCTIONS


def _method(call: ast.AST) -> str | None:
    return call.func.attr if isinstance(call, ast.Call) and isinstance(call.func, ast.Attribute) else None


def _is_grouped(call: ast.Call) -> bool:
    """Tell whether a method is called on grouped rows, as in `x.groupby(firm).shift()`."""
    return isinstance(call.func, ast.Attribute) and _method(call.func.value) == "groupby"
