"""From the data to the numbers of the prior that `direct_effects.py` describes."""

import dataclasses

import numpy as np
from jaxtyping import Array, Bool, Float

from ivbma_jax.equations.layout import Layout
from ivbma_jax.equations.units import Units
from ivbma_jax.numerics.arrays import namespace, with_known_leaves_in_numpy
from ivbma_jax.numerics.linalg import partial_out, solve
from ivbma_jax.prior.direct_effects import DirectEffectSlab
from ivbma_jax.prior.prior import Prior
from ivbma_jax.prior.slab import Slab

_LEAST_SCALE = 0.5  # in standard errors
_LEAST_RANGE = 10  # of the scale, as the ratio of its ends
_LEAST_NET_SHARE = 1e-4  # of an instrument's sum of squares, which the controls are taken to leave


def with_learnt_direct_effects(
    slab: Slab,
    prior: Prior,
    layout: Layout,
    units: Units,
    columns: Bool[np.ndarray, " columns"],
    forced: Bool[Array, "equations columns"],
) -> Slab:
    """Take these doubtful instruments, whose prior is learnt, out of the outcomes' slab.

    Write them as Z = F Γ + Z̃, where F holds the controls that are always in. The slab keeps F Γ in their place, so it
    acts on γ + Γ α, and is independent of the direct effects α in every model.
    """
    if not columns.any():
        return slab
    assert slab.gram is not None and slab.instruments is not None  # so no first stage reads `gram`
    gram, forced, ridge = with_known_leaves_in_numpy((slab.gram, forced, slab.ridge))
    xp, m = namespace((gram, forced, ridge, prior, units)), layout.outcomes
    always = forced.all(0) & slab.covered & ~layout.mask(layout.names.instruments) & (ridge[:m] == 0).all(0)
    net = partial_out(gram, always)
    direct_effects = DirectEffectSlab(
        columns=columns,  # type: ignore[arg-type]
        signs=_first_stage_signs(units, layout.endogenous) * columns,
        lengths=xp.sqrt(xp.maximum(xp.diagonal(net), _LEAST_NET_SHARE * units.count)) * columns,
        noise=units.residual[:m],
        least=xp.asarray(prior.slab_scale * _LEAST_SCALE),
        most=units.residual[:m],
    )
    is_direct = (np.arange(len(ridge)) < m)[:, None] & columns[None]
    slab = dataclasses.replace(
        slab,
        gram=xp.where(columns[:, None] | columns[None], gram - net, gram),
        ridge=xp.where(is_direct, 0, ridge),
        direct_effects=direct_effects,
    )
    return with_outcome_noise(slab, direct_effects.noise)


def with_outcome_noise(slab: Slab, noise: Float[Array, " outcomes"]) -> Slab:
    """Measure the direct effects against this error sd, and let their scale reach the slab's."""
    if (direct := slab.direct_effects) is None:
        return slab
    xp = namespace((slab, noise))
    most = xp.maximum(xp.sqrt(slab.g[: len(noise)]) / noise, _LEAST_RANGE * direct.least)
    return dataclasses.replace(slab, direct_effects=dataclasses.replace(direct, noise=noise, most=most))


def _first_stage_signs(units: Units, endogenous: int) -> Float[Array, "endogenous columns"]:
    """Return the signs of the least-squares coefficients of each endogenous variable on all the exogenous ones."""
    gram, count = with_known_leaves_in_numpy((units.gram, units.count))
    xp, r = namespace((gram, count)), endogenous
    ridge = np.finfo(gram.dtype).eps ** 0.5 * count * xp.eye(len(gram) - r, dtype=gram.dtype)  # for collinear columns
    return xp.pad(xp.sign(solve(gram[r:, r:] + ridge, gram[r:, :r])).T, ((0, 0), (r, 0)))
