"""A smaller model without the controls that are in every equation, so that no sweep table has to hold them.

Let F hold those controls, and let Q be an orthonormal basis of their span. In place of F's coefficients take t = Qᵀ Uθ,
the coordinates of each equation's whole fit Uθ. The other columns then act net of F, as in the Frisch-Waugh theorem.
The default prior is proportional to the design's cross-products, so under it too t is independent of the other
coefficients, and its entries are independent normals of variance g. The posterior is the same.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from ivbma_jax.data.names import Names
from ivbma_jax.equations.columns import Columns
from ivbma_jax.equations.layout import Layout
from ivbma_jax.model.model import Model
from ivbma_jax.model.padding import LEAST_STEP, with_columns_changed
from ivbma_jax.numerics.linalg import partial_out

LEAST_CONTROLS = 24  # fewer save too little to be worth another program


class Partialled(eqx.Module):
    """The smaller model, and the map between its coefficients and the whole model's.

    Attributes:
        model: has the other columns, net of F.
        kept: their positions in the whole model.
        order: the position of each of the whole model's columns in [the kept ones, F].
        projection: Qᵀ U.
        kept_projection: its kept columns.
        inverse: of Qᵀ F.
        responses: the responses' coordinates in Q.
    """

    model: Model
    kept: Int[Array, " kept"]
    order: Int[Array, " columns"]
    projection: Float[Array, "controls columns"]
    kept_projection: Float[Array, "controls kept"]
    inverse: Float[Array, "controls controls"]
    responses: Float[Array, "equations controls"]


def with_controls_partialled_out(models: Sequence[Model]) -> Sequence[Model]:
    """Give some padded models of one shape their `partialled`, if each has enough such controls.

    All lose the same number of columns, and a multiple of the padding's step, so that they still share a program.
    """
    candidates = [_separable_controls(model) for model in models]
    count = min(map(len, candidates)) // LEAST_STEP * LEAST_STEP
    if count < LEAST_CONTROLS:
        return models
    each = zip(models, candidates, strict=True)
    return [dataclasses.replace(model, partialled=_partialled(model, controls[:count])) for model, controls in each]


def _separable_controls(model: Model) -> Int[np.ndarray, " controls"]:
    """List the controls that are always in, and on which the prior's precision is proportional to the likelihood's."""
    slab, layout = model.slab, model.layout
    has_fixed_products = not model.likelihood.needs_rows and not model.likelihood.fixes_covariance
    if not has_fixed_products or slab.gram is None or slab.scales_with_error or slab.stated is not None:
        return np.zeros(0, int)
    is_separable = layout.mask(layout.names.controls) & model.space.forced.all(0) & (slab.ridge == 0).all(0)
    for gram in (slab.gram, *([slab.instruments.control_gram] if slab.instruments else [])):
        is_separable &= np.isclose(gram, model.columns.gram, rtol=0, atol=1e-10 * model.columns.count).all(1)
    return np.flatnonzero(is_separable & ~model.units.dependent.any(0))


def _partialled(model: Model, controls: Int[np.ndarray, " controls"]) -> Partialled:
    layout, design, count = model.layout, model.columns.design, len(controls)
    is_control = np.isin(np.arange(design.shape[1]), controls)
    kept = np.flatnonzero(~is_control)
    basis = np.linalg.qr(design[:, controls], mode="complete")[0]
    rotated, responses = basis.T @ design, basis.T @ model.columns.responses
    net = rotated[count:]

    def without_controls(array: Any, axes: int, _: Any) -> np.ndarray:
        return array[..., kept] if axes == 1 else array[..., kept[:, None], kept]

    names = layout.names
    fewer = Names.numbered(layout.endogenous, len(names.instruments), len(names.controls) - count, layout.outcomes)
    smaller = with_columns_changed(
        dataclasses.replace(
            model,
            columns=Columns(net, responses[count:], net.T @ net, model.columns.count),
            units=dataclasses.replace(model.units, gram=net.T @ net),
            slab=_net_slab(model, is_control),
            rows=None,
        ),
        without_controls,
        Layout(fewer, layout.intercept, layout.doubtful),
    )
    term = np.searchsorted(kept, model.space.term[kept]).astype(np.int32)
    arrays: dict[str, Any] = {
        "kept": kept.astype(np.int32),
        "order": np.argsort(np.append(kept, controls)).astype(np.int32),
        "projection": rotated[:count],
        "kept_projection": rotated[:count, kept],
        "inverse": np.linalg.inv(rotated[:count, controls]),
        "responses": responses[:count].T,
    }
    space = dataclasses.replace(smaller.space, term=term)  # type: ignore[arg-type]
    return Partialled(dataclasses.replace(smaller, space=space), **arrays)


def _net_slab(model: Model, is_control: np.ndarray) -> Any:
    """Return the slab with its matrices net of the controls. The instruments' own is so already."""
    slab = model.slab
    assert slab.gram is not None
    slab = dataclasses.replace(slab, gram=partial_out(slab.gram, is_control))
    if slab.instruments is None:
        return slab
    control_gram = partial_out(slab.instruments.control_gram, is_control)
    return dataclasses.replace(slab, instruments=dataclasses.replace(slab.instruments, control_gram=control_gram))
