"""The normal priors that `Prior(coefficients=...)` states for named coefficients of the outcome equations.

Such a coefficient is always in, and independent of the others, which keep the marginal prior that the slab gives them.
On an instrument it is a direct effect. The instrument is then plausibly exogenous, and still identifies the effect
(Conley, Hansen and Rossi, 2012).
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from ivbma_jax.data.names import Names
from ivbma_jax.equations.layout import Layout
from ivbma_jax.equations.units import Units
from ivbma_jax.errors import InputError, nearest
from ivbma_jax.numerics.arrays import namespace
from ivbma_jax.numerics.linalg import partial_out
from ivbma_jax.prior.prior import Prior
from ivbma_jax.prior.slab import Slab, StatedPrior

Normals = dict[tuple[int, int], tuple[Any, Any]]  # a mean and an sd in the data's units, by outcome and column


def layout_under(prior: Prior, names: Names, intercept: bool) -> Layout:
    """Lay out the equations. An outcome's has room for the instruments if any is doubtful or has a stated prior."""
    layout = Layout(names, intercept)
    stated = layout.mask(prior.coefficients or (), "coefficients") & layout.mask(names.instruments)
    return Layout(names, intercept, bool(prior.doubtful_instruments or stated.any()))


def plausibly_exogenous_mask(prior: Prior, layout: Layout) -> Bool[np.ndarray, "outcomes columns"]:
    """Mark for each outcome the instruments whose direct effect has a stated prior."""
    is_stated = np.zeros((layout.outcomes, len(layout.columns)), bool)
    for place in stated_normals(prior.coefficients, layout):
        is_stated[place] = True
    return is_stated & layout.mask(layout.names.instruments)


def stated_normals(coefficients: Mapping[str, Any] | None, layout: Layout) -> Normals:
    """Find the outcome and the column of each coefficient that is named. A term stands for each of its columns.

    Raises:
        InputError: if a name is no candidate of an outcome equation, or a coefficient is named twice.
    """
    normals: Normals = {}
    for name, value in (coefficients or {}).items():
        columns = layout.mask([name], "coefficients")
        if not columns.any():
            raise InputError(f"coefficients names {name!r}, which was left out as redundant. Give it no prior.")
        outcomes = layout.names.outcomes
        by_outcome = layout.by_column(value) if isinstance(value, Mapping) else dict.fromkeys(outcomes, value)
        for outcome, normal in by_outcome.items():
            if outcome not in outcomes:
                raise InputError(f"coefficients names {outcome!r}, which is no outcome. {nearest(outcome, outcomes)}")
            for column in np.flatnonzero(columns).tolist():
                if (place := (outcomes.index(outcome), column)) in normals:
                    raise InputError(f"coefficients gives {layout.columns[column]!r} two priors. Keep one.")
                normals[place] = normal
    return dict(sorted(normals.items()))


def with_stated_priors(
    slab: Slab, prior: Prior, layout: Layout, units: Units, has_free_scale: Bool[np.ndarray, " equations"]
) -> Slab:
    """Take the named coefficients out of the slab, and give them their own priors.

    Raises:
        InputError: for an intercept that is always in, and for an outcome whose scale the data leave open.
    """
    if not (normals := stated_normals(prior.coefficients, layout)):
        return slab
    for outcome, column in normals:
        if layout.is_intercept[column] and not prior.select_intercept:
            raise InputError(
                "coefficients names the intercept, whose prior is on the outcome at the regressors' means. Use "
                "intercept_scale, or make it a coefficient like any other with select_intercept=True."
            )
        if has_free_scale[outcome]:
            raise InputError(
                f"coefficients is not supported for {layout.equations[outcome]!r}, whose latent scale the data leave "
                "open, so that its coefficients have no units. Fit it without its family, or name another outcome."
            )
    stated = StatedPrior(tuple(normals), np.zeros(slab.ridge.shape), None)  # type: ignore[arg-type]
    if slab.gram is not None:
        grams = [_marginal(slab.gram, columns) for columns in stated.columns[: layout.outcomes]]
        stated = dataclasses.replace(stated, gram=namespace(grams).stack(grams))
    return restated(dataclasses.replace(slab, stated=stated), normals, layout, units)


def restated(slab: Slab, normals: Normals, layout: Layout, units: Units) -> Slab:
    """Put in the means and sds of coefficients that are already out of the slab.

    Raises:
        InputError: if one of them is not.
    """
    for _, column in sorted(normals.keys() - set(slab.stated.places if slab.stated else ())):
        name = layout.columns[column]
        raise InputError(
            f"The model's prior does not name {name!r}. Build it with Prior(coefficients={{{name!r}: (mean, sd)}})."
        )
    if slab.stated is None:
        return slab
    xp, ridge, means = namespace((slab, normals, units)), slab.ridge, slab.stated.mean
    equations, columns = np.indices(ridge.shape)
    for (outcome, column), (mean, sd) in normals.items():
        here = (equations == outcome) & (columns == column)
        unit = units.response_spread[outcome] / units.spread[column]
        ridge, means = xp.where(here, (unit / sd) ** 2, ridge), xp.where(here, mean / unit, means)
    return dataclasses.replace(slab, ridge=ridge, stated=dataclasses.replace(slab.stated, mean=means))


def _marginal(gram: Float[Array, "columns columns"], named: Bool[np.ndarray, " columns"]) -> Array:
    """Integrate the named coefficients out of a normal prior whose precision is a multiple of `gram`."""
    xp, squares = namespace(gram), gram.diagonal()
    floor = 10 * np.finfo(gram.dtype).eps * squares + (named & (squares == 0))  # against rounding, and constant columns
    net = partial_out(gram + xp.diag(floor), named)
    return xp.where(np.outer(~named, ~named), (net + net.T) / 2, 0)
