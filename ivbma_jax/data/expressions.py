"""Python inside a formula: find the columns that it uses, and evaluate it with formulaic's transforms."""

import ast
import builtins
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ivbma_jax.data.syntax import QUOTED
from ivbma_jax.data.table import Table
from ivbma_jax.errors import InputError

State = dict[str, dict[str, Any]]  # what each stateful call has learnt, such as the mean in center(x)


class Marked(NamedTuple):
    """The value of `C(values, contrasts, levels=...)`."""

    values: Any
    contrasts: Any = None
    levels: Sequence[Any] | None = None


NAMESPACE = {
    **{name: value for name, value in TRANSFORMS.items() if name not in ("hashed", "exp10")},
    "C": Marked,
    "sqrt": np.sqrt,
    "lag": lambda values, offset=1: pd.Series(values).shift(offset),
}


class _Binder(ast.NodeTransformer):
    """Rename columns to `_column_0`, `_column_1`, ..., so that no name from the data is ever code."""

    def __init__(self, table: Table, context: Mapping[str, Any], quoted: Mapping[str, str]) -> None:
        self.table, self.context, self.quoted = table, context, quoted
        self.sources: list[str] = []
        self.used: dict[str, Any] = {}

    def column(self, name: str) -> ast.Name:
        name = self.table.require(name)
        if name not in self.sources:
            self.sources.append(name)
        return ast.Name(f"_column_{self.sources.index(name)}", ast.Load())

    def outside(self, node: ast.Name) -> ast.expr:
        """A name that is not a column. Plain constants are written in, so that they survive saving."""
        if node.id in self.context:
            value = self.context[node.id]
            if type(value) in (bool, int, float, str) and not str(value).startswith("-"):
                return ast.Constant(value)
            self.used[node.id] = value
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                return self.column(name)
        function = self.outside(node.func) if isinstance(node.func, ast.Name) else self.visit(node.func)
        return ast.Call(function, [*map(self.visit, node.args)], [*map(self.visit, node.keywords)])

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if self.table.find(ast.unparse(node)):
            return self.column(ast.unparse(node))
        if isinstance(node.value, ast.Name) and node.value.id in ("np", "contr"):
            return node
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        name = node.id
        if name in self.quoted or name in self.table:
            return self.column(self.quoted.get(name, name))
        known = name in NAMESPACE or hasattr(builtins, name)
        if name in self.context or (known and not self.table.find(name)):
            return self.outside(node)
        return self.column(name)


def bind(text: str, table: Table, context: Mapping[str, Any]) -> tuple[str, list[str], dict[str, Any]]:
    """An expression's code with numbered columns, those columns, and what it uses from `context`."""
    quoted: dict[str, str] = {}

    def hide(match: Any) -> str:
        if match[1] is None:
            return match[0]
        quoted[alias := f"_quoted_{len(quoted)}_"] = match[1]
        return alias

    try:
        tree = ast.parse(QUOTED.sub(hide, text), mode="eval")
    except SyntaxError as error:
        raise InputError(f"Cannot read {text!r}: {error.msg}. Put awkward names in `backticks`.") from None
    binder = _Binder(table, context, quoted)
    return ast.unparse(binder.visit(tree)), binder.sources, binder.used


def _stateful_calls(tree: ast.AST, context: Mapping[str, Any]) -> list[ast.Call]:
    names = {**NAMESPACE, **context}
    return [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and hasattr(names.get(ast.unparse(node.func)), "__is_stateful_transform__")
    ]


def is_stateful(code: str, context: Mapping[str, Any]) -> bool:
    """Whether the expression learns from the rows that it is first given."""
    return bool(_stateful_calls(ast.parse(code, mode="eval"), context))


def evaluate(code: str, columns: Sequence[pd.Series], state: State, context: Mapping[str, Any]) -> Any:
    """Run bound code. Stateful transforms fill `state` on the first run and read it on later ones."""
    tree = ast.parse(code, mode="eval")
    names = {**NAMESPACE, **context, **{f"_column_{index}": column for index, column in enumerate(columns)}}
    for index, call in enumerate(_stateful_calls(tree, context)):
        names[f"_state_{index}"] = state.setdefault(str(index), {})
        call.keywords.append(ast.keyword("_state", ast.Name(f"_state_{index}", ast.Load())))
    with np.errstate(all="ignore"):
        value = eval(compile(ast.fix_missing_locations(tree), "<formula>", "eval"), names)
    return getattr(value, "__wrapped__", value)


def contrast_matrix(contrasts: Any, levels: Sequence[str]) -> tuple[list[str], list[list[float]]]:
    """The labels and the rows (one for each level) of a formulaic contrast that leaves out the intercept."""
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts

    if isinstance(contrasts, type):
        contrasts = contrasts()
    if not isinstance(contrasts, Contrasts):
        contrasts = CustomContrasts(contrasts)
    base = getattr(contrasts, "base", None)
    named = [base if isinstance(base, int | float) and level == f"{base:.15g}" else level for level in levels]
    matrix = contrasts.get_coding_matrix(named, reduced_rank=True)
    template = contrasts.get_factor_format(named, reduced_rank=True)
    return [template.format(name="", field=field) for field in matrix], matrix.to_numpy(float).tolist()
