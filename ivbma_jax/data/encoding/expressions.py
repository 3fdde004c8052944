"""Evaluate the Python inside a formula, with formulaic's transforms."""

import ast
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from jaxtyping import Bool

from ivbma_jax.data.encoding.lags import lag_functions, outermost_lags
from ivbma_jax.data.encoding.operators import Comparer, number, truth
from ivbma_jax.data.encoding.splines import extrapolating

State = dict[str, dict[str, Any]]  # what each stateful call has learnt, such as the mean in center(x)


class MarkedCategory(NamedTuple):
    """The value of `C(values, contrasts, levels=...)`, which marks values as a category."""

    values: Any
    contrasts: Any = None
    levels: Sequence[Any] | None = None


NAMESPACE = {
    **{name: value for name, value in TRANSFORMS.items() if name not in ("hashed", "exp10")},
    **{name: extrapolating(TRANSFORMS[name]) for name in ("bs", "cr", "cs")},
    "C": MarkedCategory,
    "sqrt": np.sqrt,
    **lag_functions(),
    # R's spellings
    "factor": MarkedCategory,
    "ifelse": np.where,
    "log1p": np.log1p,
    "asinh": np.arcsinh,
}


def stateful_calls(tree: ast.AST, context: Mapping[str, Any]) -> list[ast.Call]:
    """Find the calls that learn from the fitted rows, such as `center(x)`."""
    names = {**NAMESPACE, **context}
    return [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and hasattr(names.get(ast.unparse(node.func)), "__is_stateful_transform__")
    ]


def is_stateful(code: str, context: Mapping[str, Any]) -> bool:
    """Say whether an expression learns from the rows that it is first given."""
    return bool(stateful_calls(ast.parse(code, mode="eval"), context))


def evaluate(
    code: str,
    columns: Sequence[pd.Series],
    state: State,
    context: Mapping[str, Any],
    comparer: Comparer | None = None,
    rows: Bool[np.ndarray, " rows"] | None = None,
) -> Any:
    """Run code whose columns are numbered. Stateful transforms fill `state` on the first run, and then read it.

    Given `rows`, a stateful transform sees only those of them in which its argument is known. Inside a lag, which
    needs the other rows too, it sees all in which its argument is known.
    """
    tree = ast.parse(code, mode="eval")
    names = {**NAMESPACE, **context, **{f"_column_{index}": column for index, column in enumerate(columns)}}
    names |= {"_number": number, "_truth": truth, "_compare": comparer or Comparer()}
    lagged = {node for call in outermost_lags(tree) for node in ast.walk(call)}
    for index, call in enumerate(stateful_calls(tree, context)):
        if rows is not None:
            names[f"_transform_{index}"] = _on_known(names[ast.unparse(call.func)], rows | (call in lagged))
            call.func = ast.Name(f"_transform_{index}", ast.Load())
        names[f"_state_{index}"] = state.setdefault(str(index), {})
        call.keywords.append(ast.keyword("_state", ast.Name(f"_state_{index}", ast.Load())))
    with np.errstate(all="ignore"):
        value = eval(compile(ast.fix_missing_locations(tree), "<formula>", "eval"), names)
    return getattr(value, "__wrapped__", value)


def _on_known(transform: Callable[..., Any], rows: Bool[np.ndarray, " rows"]) -> Callable[..., Any]:
    """Confine a transform to those of the rows in which its first argument is known. It is NaN in the others."""

    def confined(values: Any, *args: Any, **keywords: Any) -> Any:
        known = rows & np.asarray(pd.notna(values))

        def among_all_rows(part: Any) -> Any:
            whole = np.full((len(known), *np.shape(part)[1:]), np.nan)
            whole[known] = part
            return pd.Series(whole) if whole.ndim == 1 else whole

        if not known.any():
            return pd.Series(np.full(len(known), np.nan))
        result = transform(values[known], *args, **keywords)
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, dict):
            return {key: among_all_rows(part) for key, part in result.items()}
        return among_all_rows(result)

    return confined


def contrast_matrix(contrasts: Any, levels: Sequence[str]) -> tuple[list[str], list[list[float]]]:
    """Return the labels and the rows, one for each level, of a formulaic contrast that leaves out the intercept."""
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
