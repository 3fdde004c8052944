"""The prior on the coefficients, resolved to numbers in standardised units."""

import numpy as np
from jaxtyping import Array, Bool, Float

from ivbma_jax.equations.layout import Layout
from ivbma_jax.equations.units import Units
from ivbma_jax.numerics.arrays import namespace, with_known_leaves_in_numpy
from ivbma_jax.numerics.linalg import partial_out, triangular_root
from ivbma_jax.prior.models.space import ModelSpace
from ivbma_jax.prior.prior import Prior
from ivbma_jax.prior.slab import InstrumentSlab, Slab

# With more candidates than rows the correlation matrix is singular. This ridge allows coefficients of about 30.
_RIDGE_IF_WIDE = 1e-3
# With fewer instruments to spare, there is too little from which to learn a correlation between first stages.
_LEAST_SPARE_INSTRUMENTS = 5


def learns_instrument_scale(prior: Prior, layout: Layout, space: ModelSpace) -> bool:
    """Whether the instruments' coefficients get a learnt scale, if the slab is the default one.

    A stated beta-binomial prior on instruments that come and go one by one says that few of them matter. A learnt
    scale would undo that, since at a small scale they could all come in at little cost.
    """
    instruments = layout.mask(layout.names.instruments)
    are_single = np.asarray(space.choices.counted)[layout.outcomes :, instruments].all()
    is_stated = prior.g_prior is not None or (prior.size_prior == "beta-binomial" and are_single)
    return bool(prior.learn_instruments and instruments.any() and not is_stated)


def build_slab(
    prior: Prior, layout: Layout, units: Units, forced: Bool[Array, "equations columns"], learns_scale: bool
) -> Slab:
    """Resolve the prior of the included coefficients. `forced` marks the columns that are always in."""
    xp = namespace((prior, units))
    ones = xp.ones(len(layout.equations))
    ratio = units.response_spread[:, None] / units.spread[None]
    unit_precision = xp.ones_like(ratio) if prior.standardize else ratio**2
    covered = ~layout.is_intercept | prior.select_intercept
    intercept_precision = 0 if prior.intercept_scale is None else unit_precision / prior.intercept_scale**2
    if prior.g_prior is None and not prior.is_correlated:
        ridge = xp.where(covered[None], unit_precision / prior.slab_scale**2, intercept_precision)
        return Slab(ridge=ridge, gram=None, covered=covered, g=ones, learns_g=False)

    gram = xp.where(np.outer(covered, covered), units.gram, 0)
    rule = prior.g_prior if isinstance(prior.g_prior, str) else None
    g = ones * (units.count if prior.g_prior is None or rule else prior.g_prior)
    terms = np.repeat([len(layout.outcome_terms), len(layout.first_stage_terms)], [layout.outcomes, layout.endogenous])
    if rule == "bric":
        uncovered_intercepts = float((~covered).any())
        g = xp.maximum(g, (terms - uncovered_intercepts) ** 2)

    # A column that others determine, such as a dummy that is constant in a fold, keeps an independent prior.
    is_wide = terms > units.count
    unit_ridge = xp.where(is_wide[:, None], _RIDGE_IF_WIDE, units.dependent)
    if prior.g_prior is not None:  # which gives collinear models no probability instead
        unit_ridge = xp.zeros_like(unit_ridge)
    instruments = None
    if learns_scale:
        # The first stages' ridge moves into their matrices.
        stage_gram = gram + xp.diag(unit_ridge[-1] * covered * units.count)
        instruments = _instrument_slab(stage_gram, covered, forced, layout)
        is_outcome = np.arange(len(ones)) < layout.outcomes
        unit_ridge = unit_ridge * is_outcome[:, None]
    return Slab(
        ridge=xp.where(covered[None], unit_ridge / prior.slab_scale**2, intercept_precision),
        gram=gram,
        covered=covered,
        g=g * prior.slab_scale**2,
        learns_g=rule == "hyper",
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
    net_gram = xp.where(np.outer(columns, columns), (net + net.T) / 2 + floor, 0)
    root = None
    if layout.endogenous > 1 and columns.sum() - layout.endogenous >= _LEAST_SPARE_INSTRUMENTS:
        first = int(columns.argmax())
        root = xp.pad(triangular_root(net_gram[first:, first:]), (first, 0))
    control_gram = xp.where(columns[:, None] | columns[None], gram - net, gram)
    return InstrumentSlab(xp.asarray(columns), net_gram, control_gram, root)
