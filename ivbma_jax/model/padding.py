"""Models of a few standard sizes and without names, so that an edited formula needs no new compilation."""

import dataclasses
from typing import Any

import numpy as np

from ivbma_jax.data.names import Names
from ivbma_jax.equations.columns import Columns
from ivbma_jax.equations.layout import Layout
from ivbma_jax.model.model import Model

_LEAST_STEP = 8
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

    def grown(part: Any, axes: int = 1, **fields: Any) -> Any:
        """Lengthen the last axes of some fields, and fill the new places with the values given."""
        changes = {
            name: np.pad(array, [(0, 0)] * (array.ndim - axes) + [(0, extra)] * axes, constant_values=fill)
            for name, fill in fields.items()
            if (array := getattr(part, name)) is not None
        }
        return dataclasses.replace(part, **changes)

    choices = grown(
        model.space.choices, free=False, counted=False, log_odds=0, sized=False, groups=False, theories=False
    )
    space = grown(model.space, forced=False, anchors=False, tied=False, doubtful=False, needed=False, overruled=False)
    slab = grown(grown(model.slab, ridge=1, covered=True), 2, gram=0)
    if slab.instruments is not None:
        instruments = grown(grown(slab.instruments, columns=False), 2, gram=0, control_gram=0, root=0)
        slab = dataclasses.replace(slab, instruments=instruments)
    if slab.stated is not None:
        slab = dataclasses.replace(slab, stated=grown(grown(slab.stated, mean=0), 2, gram=0))
    return dataclasses.replace(
        model,
        columns=_with_spare_rows(grown(grown(model.columns, design=0), 2, gram=0), model, width),
        rows=None if model.rows is None else np.insert(model.rows, [-layout.outcomes] * extra, 0, axis=1),  # type: ignore[arg-type]
        units=grown(grown(model.units, centre=0, spread=1, dependent=False, design_effects=1), 2, gram=0),
        space=dataclasses.replace(
            space,
            choices=grown(grown(choices, size_weight=-np.inf), 2, parents=False),
            term=np.append(space.term, np.arange(len(space.term), width, dtype=np.int32)),
        ),
        slab=slab,
        layout=Layout(names, layout.intercept, layout.doubtful),
        likelihood=model.likelihood.with_layers(*(layer.padded(extra) for layer in model.likelihood.data_layers)),
    )


def _rounded(size: int) -> int:
    """Round up to a multiple of 8 or, from 64 on, of about an eighth of the size."""
    step = max(_LEAST_STEP, 2 ** (size.bit_length() - 4))
    return -(-size // step) * step


def _with_spare_rows(columns: Columns, model: Model, width: int) -> Columns:
    """Add rows of zeros to a triangular factor, until it has one for each column of the padded model."""
    if model.likelihood.needs_rows:
        return columns
    spare = ((0, width + model.layout.outcomes - len(columns.design)), (0, 0))
    longer: dict[str, Any] = {name: np.pad(getattr(columns, name), spare) for name in ("design", "responses")}
    return dataclasses.replace(columns, **longer)
