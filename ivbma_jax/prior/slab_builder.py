"""The prior on coefficients and errors, resolved to numbers in working units."""

import numpy as np
from jaxtyping import Array, Bool, Float

from ivbma_jax.equations.layout import Layout
from ivbma_jax.equations.units import Units
from ivbma_jax.numerics.arrays import namespace, with_known_leaves_in_numpy
from ivbma_jax.numerics.linalg import partial_out, triangular_root
from ivbma_jax.prior.prior import Prior
from ivbma_jax.prior.slab import InstrumentSlab, Slab

# With more candidates than rows the correlation matrix is singular. This ridge allows coefficients of about 30.
_RIDGE_IF_WIDE = 1e-3
# With fewer instruments to spare, there is too little from which to learn a correlation between first stages.
_LEAST_SPARE_INSTRUMENTS = 5


def build_slab(prior: Prior, layout: Layout, units: Units, forced: Bool[Array, "equations columns"]) -> Slab:
    """`forced` holds the columns that are always in."""
    xp = namespace((prior, units))
    ones = xp.ones(len(layout.equations))
    ratio = units.response_spread[:, None] / units.spread[None]
    unit_precision = xp.ones_like(ratio) if prior.standardize else ratio**2
    covered = ~layout.is_intercept | prior.select_intercept
    intercept = 0 if prior.intercept_scale is None else unit_precision / prior.intercept_scale**2
    if prior.g_prior is None and not prior.is_correlated:
        return Slab(
            xp.where(covered[None], unit_precision / prior.slab_scale**2, intercept), None, covered, ones, False
        )

    gram = xp.where(np.outer(covered, covered), units.gram, 0)
    g = ones * (prior.g_prior if isinstance(prior.g_prior, int | float | np.number) else units.count)
    terms = np.repeat([len(layout.outcome_terms), len(layout.first_stage_terms)], [layout.outcomes, layout.endogenous])
    if prior.g_prior == "bric":
        g = xp.maximum(g, (terms - float((~covered).any())) ** 2)
    # A column that others determine, such as a dummy that is constant in a fold, keeps a prior of its own.
    share = xp.where((terms > units.count)[:, None], _RIDGE_IF_WIDE, units.dependent) * (prior.g_prior is None)
    instruments = None
    if prior.learn_instruments and prior.g_prior is None and layout.names.instruments:
        instruments = _instrument_slab(gram + xp.diag(share[-1] * covered * units.count), covered, forced, layout)
        share = share * (np.arange(len(ones)) < layout.outcomes)[:, None]  # the first stages' is in their matrices
    ridge = share / prior.slab_scale**2
    return Slab(
        ridge=xp.where(covered[None], ridge, intercept),
        gram=gram,
        covered=covered,
        g=g * prior.slab_scale**2,
        learns_g=prior.g_prior == "hyper",
        scales_with_error=prior.g_prior is not None,
        instruments=instruments,
    )


def _instrument_slab(
    gram: Float[Array, "columns columns"],
    covered: Bool[np.ndarray, " columns"],
    forced: Bool[Array, "equations columns"],
    layout: Layout,
) -> InstrumentSlab:
    """Split the first stages' cross-products at the instruments, net of the controls that are always in."""
    gram, forced = with_known_leaves_in_numpy((gram, forced))
    xp, columns = namespace((gram, forced)), layout.mask(layout.names.instruments)
    always = forced[layout.outcomes :].all(0) & covered & ~columns
    net = partial_out(gram, always)
    floor = xp.diag(10 * np.finfo(gram.dtype).eps * xp.diagonal(gram))  # against rounding
    own = xp.where(np.outer(columns, columns), (net + net.T) / 2 + floor, 0)
    root = None
    if layout.endogenous > 1 and columns.sum() - layout.endogenous >= _LEAST_SPARE_INSTRUMENTS:
        first = int(columns.argmax())
        root = xp.pad(triangular_root(own[first:, first:]), (first, 0))
    return InstrumentSlab(xp.asarray(columns), own, xp.where(columns[:, None] | columns[None], gram - net, gram), root)
