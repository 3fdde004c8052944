"""What a formula from a saved file may do: arithmetic on columns, and the functions listed here."""

import ast
import re

MATHS = {"log", "log2", "log10", "exp", "exp2", "sqrt", "abs"}
NUMPY = MATHS | {
    *("log1p", "expm1", "square", "cbrt", "power", "sign", "floor", "ceil", "round", "clip", "where"),
    *("minimum", "maximum", "sin", "cos", "tan", "arctan", "sinh", "cosh", "tanh", "arcsinh", "pi", "e"),
    "array",
}
ALLOWED = (
    MATHS
    | {"I", "C", "center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"}
    | {"lag", "lead", "diff", "pct_change"}
    | {"factor", "ifelse", "log1p", "asinh", "_compare", "_number", "_truth"}
    | {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
    | {f"np.{name}" for name in NUMPY}
    | {f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS", "custom")}
)
DATE_PARTS = {"year", "quarter", "month", "day", "dayofweek", "dayofyear", "hour", "days"}
COLUMN = re.compile(r"_column_\d+")
OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr, ast.BitXor),
    *(ast.UAdd, ast.USub, ast.Invert, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)


def is_allowed(code: str) -> bool:
    """Say whether every part of an expression is on the allow-list."""
    try:
        return _is_allowed_node(ast.parse(code, mode="eval").body)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return False


def _is_allowed_node(node: ast.AST | None) -> bool:
    match node:
        case ast.Constant():
            return True
        case ast.Attribute(ast.Attribute(dates, "dt"), part):
            return part in DATE_PARTS and _is_allowed_node(dates)
        case ast.Name() | ast.Attribute():
            name = ast.unparse(node)
            return name in ALLOWED or bool(COLUMN.fullmatch(name))
        case ast.Call(func, args, keywords):
            named = all(word.arg and not word.arg.startswith("_") and word.arg != "out" for word in keywords)
            values = [*args, *(word.value for word in keywords)]
            return ast.unparse(func) in ALLOWED and named and all(map(_is_allowed_node, values))
        case ast.BinOp(left, op, right):
            # Repeating a list or a string, or a tower of powers of integers, would exhaust the memory.
            tower = isinstance(op, ast.Pow) and not has_column(node) and not _is_small_power(left, right)
            return isinstance(op, OPERATORS) and not tower and _is_allowed_operand(left) and _is_allowed_operand(right)
        case ast.UnaryOp(op, operand):
            return isinstance(op, OPERATORS) and _is_allowed_operand(operand)
        case ast.Compare(left, ops, comparators):
            return all(isinstance(op, OPERATORS) for op in ops) and all(map(_is_allowed_node, [left, *comparators]))
        case ast.List(items) | ast.Tuple(items):
            return all(map(_is_allowed_node, items))
        case ast.Dict(keys, entries):
            return all(map(_is_allowed_node, [*keys, *entries]))
    return False


def _is_allowed_operand(node: ast.expr) -> bool:
    """Say whether a node may take part in arithmetic: it is allowed, and is no text, list or mapping."""
    if isinstance(node, ast.Constant):
        return isinstance(node.value, int | float)
    return not isinstance(node, ast.List | ast.Tuple | ast.Dict) and _is_allowed_node(node)


def has_column(node: ast.AST) -> bool:
    """Say whether an expression refers to a column of the data."""
    return any(isinstance(part, ast.Name) and COLUMN.fullmatch(part.id) for part in ast.walk(node))


def _is_small_power(base: ast.expr, exponent: ast.expr) -> bool:
    """Say whether a power has a literal base and an exponent below 100."""
    is_literal = isinstance(base, ast.Constant) or re.fullmatch(r"_number\([-\d.e]+\)", ast.unparse(base))
    return bool(is_literal and re.fullmatch(r"-?\d\d?(\.\d+)?", ast.unparse(exponent)))
