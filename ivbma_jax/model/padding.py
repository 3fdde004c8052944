"""Models of a few standard sizes and without names, so that an edited formula needs no new compilation."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ivbma_jax.data.names import Names
from ivbma_jax.equations.columns import Columns
from ivbma_jax.equations.layout import Layout
from ivbma_jax.model.model import Model
from ivbma_jax.model.origin import Origin

LEAST_STEP = 8
_MANY_ROWS = 100_000  # if each step reads so many, further columns cost more than compiling again


def padded(model: Model) -> Model:
    """Add columns at the end that no equation may use, which keeps the posterior. The leaves must be NumPy's."""
    layout, r = model.layout, model.layout.endogenous
    reads_many_rows = model.likelihood.needs_rows and len(model.columns.design) >= _MANY_ROWS
    rounded = int if reads_many_rows else _rounded
    width = r + rounded(len(layout.first_stage_terms))
    extra = width - len(layout.columns)
    # The outcome's table has a further column for each endogenous variable.
    outcome = width if layout.doubtful else min(rounded(len(layout.outcome_terms) + r) - r, width)
    names = Names.numbered(r, width - outcome, outcome - r - layout.intercept, layout.outcomes)

    def lengthened(array: Any, axes: int, fill: Any) -> Any:
        longer = np.full((*array.shape[:-axes], *(size + extra for size in array.shape[-axes:])), fill, array.dtype)
        longer[tuple(map(slice, array.shape))] = array  # several times quicker than np.pad, which a study feels
        return longer

    wide = with_columns_changed(model, lengthened, Layout(names, layout.intercept, layout.doubtful))
    choices = wide.space.choices
    if choices.size_weight is not None:
        choices = dataclasses.replace(choices, size_weight=lengthened(choices.size_weight, 1, -np.inf))
    term: Any = np.append(model.space.term, np.arange(len(layout.columns), width, dtype=np.int32))
    return dataclasses.replace(
        wide,
        columns=_with_spare_rows(wide.columns, model, width),
        rows=None if model.rows is None else np.insert(model.rows, [-layout.outcomes] * extra, 0, axis=1),  # type: ignore[arg-type]
        space=dataclasses.replace(wide.space, choices=choices, term=term),
        origin=Origin(),  # or the compiled loop's cache would keep the data alive
        likelihood=model.likelihood.with_layers(*(layer.padded(extra) for layer in model.likelihood.data_layers)),
    )


def with_columns_changed(model: Model, change: Callable[[Any, int, Any], np.ndarray], layout: Layout) -> Model:
    """Change every array of the design, the units and the prior that has an entry for each column, but `space.term`.

    `change` takes the array, how many of its last axes run over the columns, and the value for an unused column.
    """

    def changed(part: Any, axes: int = 1, **fills: Any) -> Any:
        arrays = {name: getattr(part, name) for name in fills}
        changes = {name: change(array, axes, fills[name]) for name, array in arrays.items() if array is not None}
        return dataclasses.replace(part, **changes)

    choices = changed(
        model.space.choices, free=False, counted=False, log_odds=0, sized=False, groups=False, theories=False
    )
    masks = ("forced", "anchors", "tied", "doubtful", "needed", "overruled", "plausible")
    space = changed(model.space, **dict.fromkeys(masks, False))
    slab = changed(changed(model.slab, ridge=1, covered=True), 2, gram=0)
    if slab.instruments is not None:
        instruments = changed(changed(slab.instruments, columns=False), 2, gram=0, control_gram=0, root=0)
        slab = dataclasses.replace(slab, instruments=instruments)
    if slab.stated is not None:
        slab = dataclasses.replace(slab, stated=changed(changed(slab.stated, mean=0), 2, gram=0))
    if slab.direct_effects is not None:
        slab = dataclasses.replace(slab, direct_effects=changed(slab.direct_effects, columns=False, signs=0, lengths=0))
    return dataclasses.replace(
        model,
        columns=changed(changed(model.columns, design=0), 2, gram=0),
        units=changed(changed(model.units, centre=0, spread=1, dependent=False, design_effects=1), 2, gram=0),
        space=dataclasses.replace(space, choices=changed(choices, 2, parents=False)),
        slab=slab,
        layout=layout,
    )


def _rounded(size: int) -> int:
    """Round up to a multiple of 8 or, from 64 on, of about an eighth of the size."""
    step = max(LEAST_STEP, 2 ** (size.bit_length() - 4))
    return -(-size // step) * step


def _with_spare_rows(columns: Columns, model: Model, width: int) -> Columns:
    """Add rows of zeros to a triangular factor, until it has one for each column of the padded model."""
    if model.likelihood.needs_rows:
        return columns
    spare = ((0, width + model.layout.outcomes - len(columns.design)), (0, 0))
    longer: dict[str, Any] = {name: np.pad(getattr(columns, name), spare) for name in ("design", "responses")}
    return dataclasses.replace(columns, **longer)
