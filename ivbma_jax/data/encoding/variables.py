"""A formula's variables: the values in a row from which its factors follow.

They are the source columns and, as in Stata, each lag, lead or difference in its own right. A fit keeps them, so that
an average effect can move a variable together with all that is built from it.
"""

import ast
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Real

from ivbma_jax.data.encoding.allowlist import COLUMN
from ivbma_jax.data.encoding.factors import Factor
from ivbma_jax.data.encoding.lags import outermost_lags
from ivbma_jax.data.frames.frame import Frame
from ivbma_jax.data.frames.values import Categories, Column
from ivbma_jax.errors import InputError

Variables = Mapping[str, Column]


def learn_variables(
    factors: Iterable[Factor], frame: Frame, keep: Bool[np.ndarray, " rows"], context: Mapping[str, Any]
) -> dict[str, Column]:
    """Return these factors' variables in the rows kept. Dates are left out, since no effect is taken for them."""
    found: dict[str, Column] = {}
    for factor in factors:
        inputs = factor.inputs(frame)
        outer, lags = split_lags(factor, context)
        columns = {name: column for name, column in zip(factor.sources, inputs, strict=True) if name in outer.sources}
        for name, lag in lags.items():
            try:
                values = lag.evaluate(inputs, keep, context).values
            except InputError:  # a lag of dates
                continue
            columns[name] = values if isinstance(values, Categories) else values[:, 0]
        for name, column in columns.items():
            # Labels can be read as numbers again, but "01" cannot be had from 1.
            if not isinstance(column, pd.Series) and not isinstance(found.get(name), Categories):
                found[name] = column
    return take_rows(found, keep)


def split_lags(factor: Factor, context: Mapping[str, Any]) -> tuple[Factor, dict[str, Factor]]:
    """Write a factor in terms of its variables. Also return those that are lags, as factors of the same sources."""
    if factor.code is None or not factor.is_lagged:
        return factor, {}
    from ivbma_jax.data.encoding.expressions import stateful_calls  # formulaic is slow to import

    tree = ast.parse(factor.code, mode="eval")
    calls = outermost_lags(tree)
    inside = {node for call in calls for node in ast.walk(call)}
    outer_states = [str(index) for index, call in enumerate(stateful_calls(tree, context)) if call not in inside]
    sources: list[str] = []
    lags: dict[str, Factor] = {}
    orders = dict(factor.orders)

    class Splitter(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> Any:
            if node not in calls and not (isinstance(node, ast.Name) and COLUMN.fullmatch(node.id)):
                return self.generic_visit(node)
            code = ast.unparse(node)
            name = _as_written(code, factor.sources)
            if node in calls:
                lags[name] = Factor(name, factor.sources, code, orders=factor.orders)
                if (source := _as_written(COLUMN.findall(code)[0], factor.sources)) in orders:
                    orders[name] = orders[source]
            if name not in sources:
                sources.append(name)
            return ast.Name(f"_column_{sources.index(name)}", ast.Load())

    code = ast.unparse(Splitter().visit(tree))
    state = {str(new): factor.state.get(old, {}) for new, old in enumerate(outer_states)}
    return replace(factor, sources=sources, code=code, state=state, orders=orders), lags


def _as_written(code: str, sources: list[str]) -> str:
    """Turn code back into about what the user wrote, with the columns' names and without the conversions."""

    class Unwrapper(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            self.generic_visit(node)
            return node.args[0] if ast.unparse(node.func) in ("_number", "_truth") else node

    plain = ast.unparse(Unwrapper().visit(ast.parse(code, mode="eval")))
    return re.sub(r"_column_(\d+)", lambda match: sources[int(match[1])], plain)


def take_rows(variables: Variables, rows: Bool[np.ndarray, " rows"] | Int[np.ndarray, " chosen"]) -> dict[str, Column]:
    """Keep some rows of each variable. A category keeps all its levels."""
    return {
        name: column._replace(codes=column.codes[rows]) if isinstance(column, Categories) else column[rows]
        for name, column in variables.items()
    }


def to_storage(variables: Variables) -> tuple[list[Any], dict[str, Real[np.ndarray, " rows"]]]:
    """Convert variables to a list of their names and levels, and numbered arrays."""
    described, arrays = [], {}
    for index, (name, column) in enumerate(variables.items()):
        values, levels = column if isinstance(column, Categories) else (column, None)
        described.append([name, levels])
        arrays[f"variable_{index}"] = values
    return described, arrays


def from_storage(described: list[Any], arrays: Mapping[str, Real[np.ndarray, "..."]]) -> dict[str, Column]:
    """Rebuild variables from the result of `to_storage`."""
    return {
        name: arrays[f"variable_{index}"] if levels is None else Categories(arrays[f"variable_{index}"], tuple(levels))
        for index, (name, levels) in enumerate(described)
    }
