"""A formula's data, divided by site. The columns are coded once, so every site has the same ones."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from ivbma_jax.data.dataset import Dataset, renumber
from ivbma_jax.data.formula import from_formula
from ivbma_jax.data.formula.syntax import parse
from ivbma_jax.data.frames.frame import Frame
from ivbma_jax.data.projections.absorb import dummy_rank
from ivbma_jax.data.reduction import reduce_rows
from ivbma_jax.data.rows import ROW_ARRAYS
from ivbma_jax.errors import InputError


class Sites(NamedTuple):
    """The sites' data, net of each site's own intercept and fixed effects.

    Attributes:
        by: the column that names the sites.
        labels: each site's name.
        together: all the rows.
        each: each site's rows.
    """

    by: str
    labels: list[Any]
    together: Dataset
    each: list[Dataset]


def read_sites(formula: str, data: Any, by: str, reading: Mapping[str, Any]) -> Sites:
    """Read the data with the options of `from_formula` in `reading`, and divide them by the column `by`.

    Raises:
        InputError: if the formula or the data cannot be used, or there are several outcomes or fewer than two sites.
    """
    if not isinstance(by, str):
        raise InputError("by must be the name of the column that tells the sites apart.")
    frame = Frame(data)
    by = frame.require(by)
    if len(frame.categories(by).levels) < 2:
        raise InputError(f"{by!r} has fewer than two sites, so there is nothing to pool. Use fit.")
    absorb = reading.get("absorb")
    absorb = [] if absorb is None else [absorb] if isinstance(absorb, str) else list(absorb)
    within_sites = [
        "^".join(dict.fromkeys([by, *frame.parts(str(name))])) for name in (*absorb, *parse(formula).absorbed)
    ]
    together = from_formula(formula, data, **{**reading, "absorb": [by, *within_sites]})
    if len(together.names.outcomes) > 1:
        raise InputError("fit_sites takes one outcome, whose effects it pools. Call it once for each outcome.")

    assert together.groups is not None and together.encoding is not None
    codes, labels = together.groups[:, together.absorbed.index(by)], list[Any](together.encoding.absorbed[by])
    if len(labels) < 2:
        raise InputError(f"Only one site of {by!r} has complete rows, so there is nothing to pool. Use fit.")
    if lost := [level for level in frame.categories(by).levels if level not in set(labels)]:
        note = f"{len(lost)} of the sites, first {lost[0]!r}, have no complete row and are left out."
        together = replace(together, notes=(*together.notes, note))
    if frame.series(by).dtype.kind in "iu":
        labels = [int(label) for label in labels]
    rows = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    return Sites(by, labels, together, [_of_rows(together, chosen) for chosen in rows])


def _of_rows(data: Dataset, rows: Int[np.ndarray, " chosen"]) -> Dataset:
    """Keep one site's rows. Its fixed effects are its own, so they need not be estimated again."""
    arrays: dict[str, Any] = {name: getattr(data, name)[rows] for name in ROW_ARRAYS if getattr(data, name) is not None}
    arrays |= {name: renumber(arrays[name]) for name in ("groups", "clusters") if name in arrays}
    site = replace(data, **arrays, absorbed_rank=dummy_rank(arrays["groups"]), index=None, encoding=None)
    return replace(site, reduction=reduce_rows(site.blocks, site.weights, site.absorbed_rank))
