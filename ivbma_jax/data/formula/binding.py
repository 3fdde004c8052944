"""Turn a formula's Python into code that can be saved, and that gives a row the same value whatever the other rows."""

import ast
import builtins
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ivbma_jax.data.encoding.allowlist import ALLOWED, has_column
from ivbma_jax.data.encoding.expressions import NAMESPACE, evaluate
from ivbma_jax.data.formula.syntax import QUOTED
from ivbma_jax.data.frames.frame import Frame
from ivbma_jax.errors import InputError, nearest

SYMBOLS = {ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.In: "in"}
KEEP_LABELS = {"I", "C", "factor", "lag", "lead", "ifelse", "np.where", "_compare", "_number", "_truth"}
CALCULATING = {"dt", "min", "max", "mean", "median", "std", "var", "sum", "quantile", "diff", "between"}
ADVICE = {
    "i": "C(name) makes a category.",
    "c": "C(name) makes a category, and several outcomes are written 'y + v ~ ...'.",
    "offset": "For a count, pass exposure= the column itself, and not its logarithm. For a Gaussian outcome, subtract "
    "the offset from it, as in I(y - v).",
    "exposure": "For a count, pass exposure= the column's name.",
    "l": "Write lag(x, 1), and name the unit and the time in panel=.",
    "f": "Write lead(x, 1), and name the unit and the time in panel=.",
    "d": "Write diff(x, 1), and name the unit and the time in panel=.",
    "cbind": "Several outcomes are written 'y + v ~ ...'.",
}
SPLINES = ("cr", "cs", "cc")  # their columns sum to one


def bind(text: str, frame: Frame, context: Mapping[str, Any], centred: bool) -> tuple[str, list[str], dict[str, Any]]:
    """Match an expression to a frame's columns.

    Args:
        text: the expression as written.
        frame: the data.
        context: the further names that it may use.
        centred: whether a spline must leave out the constant, which the model already has.

    Returns:
        The code with its columns numbered, those columns' names, and what it uses from `context`.
    """
    quoted: dict[str, str] = {}

    def hide(match: Any) -> str:
        if match[1] is None:
            return match[0]
        alias = f"_quoted_{len(quoted)}_"
        quoted[alias] = match[1]
        return alias

    try:
        tree = ast.parse(QUOTED.sub(hide, text), mode="eval").body
    except SyntaxError as error:
        raise InputError(f"Cannot read {text!r}: {error.msg}. Put awkward names in `backticks`.") from None
    match tree:
        case ast.Call(ast.Name(name), [_], words) if centred and name in SPLINES and name not in context:
            if all(word.arg != "constraints" for word in words):
                words.append(ast.keyword("constraints", ast.Constant("center")))
    binder = _Binder(frame, context, quoted)
    numbered = binder.visit(tree)
    code = ast.unparse(_Operators(context).visit(numbered))
    return code, binder.sources, binder.used


class _Binder(ast.NodeTransformer):
    """Rename columns to `_column_0`, `_column_1`, ..., so that no name from the data is ever code."""

    def __init__(self, frame: Frame, context: Mapping[str, Any], quoted: Mapping[str, str]) -> None:
        self.frame, self.context, self.quoted = frame, context, quoted
        self.sources: list[str] = []
        self.used: dict[str, Any] = {}

    def column(self, name: str) -> ast.Name:
        """Return the numbered name that stands for a column."""
        name = self.frame.require(name)
        if name not in self.sources:
            self.sources.append(name)
        return ast.Name(f"_column_{self.sources.index(name)}", ast.Load())

    def from_context(self, node: ast.Name) -> ast.expr:
        """Resolve a name that is not a column. Plain constants are written in, so that they survive saving."""
        if node.id in self.context:
            value = self.context[node.id]
            if type(value) in (bool, int, float, str) and not str(value).startswith("-"):
                return ast.Constant(value)
            self.used[node.id] = value
        return node

    def is_known(self, name: str) -> bool:
        return name in self.context or name in NAMESPACE or hasattr(builtins, name)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                return self.column(name)
            case ast.Call(ast.Name(name)) if not self.is_known(name):
                advice = ADVICE.get(name) or nearest(name, NAMESPACE)
                raise InputError(f"The formula has no function {name!r}. {advice} Pass your own in context.")
        function = self.from_context(node.func) if isinstance(node.func, ast.Name) else self.visit(node.func)
        return ast.Call(function, [*map(self.visit, node.args)], [*map(self.visit, node.keywords)])

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if self.frame.find(ast.unparse(node)):
            return self.column(ast.unparse(node))
        if isinstance(node.value, ast.Name) and node.value.id in ("np", "contr"):
            return node
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        name = node.id
        if name in self.quoted or name in self.frame:
            return self.column(self.quoted.get(name, name))
        if name in self.context or (self.is_known(name) and not self.frame.find(name)):
            return self.from_context(node)
        if name in ("TRUE", "FALSE") and not self.frame.find(name):
            return ast.Constant(name == "TRUE")
        return self.column(name)


class _Operators(ast.NodeTransformer):
    """Send whatever is calculated with or compared through the functions of `encoding.operators`."""

    def __init__(self, context: Mapping[str, Any]) -> None:
        self.context = context

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        wrap = _truth if isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor) else _number
        return ast.BinOp(wrap(self.visit(node.left)), node.op, wrap(self.visit(node.right)))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        if not has_column(node):
            return node
        join = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda a, b: ast.BinOp(a, join, b), (_truth(self.visit(value)) for value in node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.op, ast.Not | ast.Invert) and has_column(node):
            return ast.UnaryOp(ast.Invert(), _truth(self.visit(node.operand)))
        return ast.UnaryOp(node.op, _number(self.visit(node.operand)))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        if not has_column(node) or any(isinstance(op, ast.Is | ast.IsNot) for op in node.ops):
            return node
        sides = [*map(self.visit, [node.left, *node.comparators])]
        parts: list[ast.expr] = []
        for left, op, right in zip(sides, node.ops, sides[1:], strict=False):
            part = _call("_compare", left, ast.Constant(SYMBOLS.get(type(op), "in")), right)
            parts.append(ast.UnaryOp(ast.Invert(), part) if isinstance(op, ast.NotIn) else part)
        return reduce(lambda a, b: ast.BinOp(a, ast.BitAnd(), b), parts)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        value = self.visit(node.value)
        if node.attr in CALCULATING and isinstance(value, ast.Name) and has_column(value):
            value = _number(value)
        return ast.Attribute(value, node.attr, node.ctx)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        match node:
            case ast.Call(ast.Attribute(ast.Name("np"), "isin"), [left, right], []) | ast.Call(
                ast.Attribute(left, "isin"), [right], []
            ):
                return _call("_compare", left, ast.Constant("in"), right)
        name = ast.unparse(node.func)
        if name in ALLOWED - KEEP_LABELS and name not in self.context:
            node.args = [_number(value) if has_column(value) else value for value in node.args]
        return node


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def _number(node: ast.expr) -> ast.expr:
    is_date = isinstance(node, ast.Constant) and isinstance(node.value, str)
    is_column = has_column(node) and not isinstance(node, ast.List | ast.Tuple | ast.Starred)
    return _call("_number", node) if is_date or is_column else node


def _truth(node: ast.expr) -> ast.expr:
    return _call("_truth", node)


def freeze(code: str, columns: Sequence[pd.Series], context: Mapping[str, Any]) -> str:
    """Write in the value of each summary of the rows, such as `w.mean()`, so that new data reuse it."""

    class Freezer(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> Any:
            if ast.unparse(node.func) not in ALLOWED and has_column(node):
                try:
                    literal = _literal(evaluate(ast.unparse(node), columns, {}, context), len(columns[0]))
                except Exception:  # evaluating the whole will report it
                    literal = None
                if literal is not None:
                    return ast.parse(literal, mode="eval").body
            return self.generic_visit(node)

    return ast.unparse(Freezer().generic_visit(ast.parse(code, mode="eval")))


def _literal(value: Any, rows: int) -> str | None:
    """Write a single value or a short array of numbers as Python. Return None for anything else, such as a column."""
    if isinstance(value, pd.Timestamp):
        return f"_number({value.isoformat()!r})"
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf" and value.ndim == 0:
        value = value.item()
    if isinstance(value, str) or (isinstance(value, int | float) and np.isfinite(value)):
        return repr(str(value) if isinstance(value, str) else value)
    is_short = isinstance(value, np.ndarray) and value.ndim == 1 and len(value) < min(rows / 2, 100)
    if is_short and value.dtype.kind in "iuf" and np.isfinite(value).all():
        return f"np.array({value.tolist()})"
    return None
