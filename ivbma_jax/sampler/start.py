"""Dispersed starting points that obey every rule of the prior."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ivbma_jax.equations.covariance import Covariance
from ivbma_jax.equations.parameters import DirectEffects, Parameters
from ivbma_jax.model.model import Model
from ivbma_jax.numerics.variates import Normal, Uniform, draw
from ivbma_jax.numerics.xla.indexing import positions, take
from ivbma_jax.prior.direct_effects import mean_sd
from ivbma_jax.prior.slab import uncorrelated

# Starting models hold about this many random columns at most, which keeps the first steps of a wide model short.
_MOST_COLUMNS = 50
_NEARLY_ZERO = 1e-6


def starting_parameters(key: PRNGKeyArray, model: Model) -> Parameters:
    """Draw a random model that the prior allows, with small random coefficients, a diagonal Σ and φ near 0."""
    equations, columns = model.space.forced.shape
    requests = (
        Uniform(equations, 1),
        Uniform(equations, columns),
        Normal(equations, columns),
        Normal(equations),
        Uniform(),
    )
    density, uniform, normal, spread, choice = draw(key, requests, model.dtype)
    anchor = take(model.space.anchors, (choice * len(model.space.anchors)).astype(jnp.int32))
    included = _random_model(anchor, density, uniform, model) if model.space.has_moves else model.space.forced
    m = model.layout.outcomes
    precision = jnp.diag(jnp.exp(spread) / model.units.residual**2)
    endogeneity = precision[:m, m:]  # zeros
    exogenous = None
    if (log_odds := model.error_prior.variable_log_odds) is not None:
        exogenous = (spread[m:] > 0) & (log_odds > -jnp.inf)
    if model.error_prior.allows_exogeneity:
        # Half of the chains start just off the point mass, so that R-hat shows it if they cannot get on or off.
        is_off = spread[0] > 0 if exogenous is None else ~exogenous[None]
        endogeneity += jnp.where(is_off, _NEARLY_ZERO, 0).astype(model.dtype)
    coef = normal * jax.lax.rsqrt(columns + model.slab.ridge)
    if model.slab.stated is not None:
        coef += model.slab.stated.mean
    return Parameters(
        coef=jnp.where(included, coef, 0),
        included=included,
        covariance=Covariance(precision[m:, m:], endogeneity, precision[:m, :m]),
        endogeneity_factor=jnp.ones((), model.dtype),
        g_factor=jnp.ones(equations, model.dtype),
        instrument_correlation=uncorrelated(model.slab, equations - m),
        exogenous=exogenous,
        direct_effects=_starting_direct_effects(key, model),
    )


def _starting_direct_effects(key: PRNGKeyArray, model: Model) -> DirectEffects | None:
    """Draw the direct effects' mean and scale from their prior, if those are learnt."""
    if (prior := model.slab.direct_effects) is None:
        return None
    m, r = model.layout.outcomes, model.layout.endogenous
    uniform, normal = draw(jax.random.fold_in(key, 1), (Uniform(2, m), Normal(m, r)), model.dtype)
    scale = prior.least * (prior.most / prior.least) ** uniform[0]
    return DirectEffects(jnp.where(uniform[1] < 0.5, mean_sd(scale, r), 0)[:, None] * normal, scale)


def _random_model(
    anchor: Bool[Array, "equations columns"],
    density: Float[Array, "equations 1"],
    uniform: Float[Array, "equations columns"],
    model: Model,
) -> Bool[Array, "equations columns"]:
    """Add other terms to a small identified model, the anchor, each at a rate that is itself random."""
    space, choices, m = model.space, model.space.choices, model.layout.outcomes
    candidates = choices.counted.sum(1, keepdims=True)
    room = jnp.minimum(_MOST_COLUMNS, model.columns.count / 2 + 1)
    if choices.size_weight is not None:  # stay well below any cap
        allowed_sizes = (choices.size_weight > -jnp.inf).sum(1, keepdims=True).astype(model.dtype)
        room = jnp.minimum(room, jnp.where(allowed_sizes > candidates, jnp.inf, allowed_sizes / 2))
    rate = density * jnp.minimum(1, room / jnp.maximum(candidates, 1).astype(model.dtype))
    is_outcome = (positions(len(anchor)) < m)[:, None]
    # Half of the chains doubt every instrument but the anchor's, and so start in the mode that those imply.
    sceptical = is_outcome & space.doubtful[None] & (density[0, 0] > 0.5) & (choices.counted[0].sum() <= room.min())
    added = choices.counted & ((uniform < rate) | sceptical)
    if choices.groups is not None:
        group_is_added = (choices.groups & added[:, None]).any(2, keepdims=True)
        added |= (choices.groups & group_is_added).any(1)

    # An outcome may not take the anchor's instruments, nor a first stage a tied control that an outcome lacks.
    in_all_outcomes = (anchor | added)[:m].all(0)
    barred = jnp.where(is_outcome, anchor[m:].any(0)[None], (space.tied & ~in_all_outcomes)[None])
    included = anchor | (added & ~barred)
    if choices.parents is not None:
        lacks_parent = (choices.parents & ~included[:, None]).any(2)
        included = anchor | (included & ~lacks_parent)

    # The anchor's instruments are untouched, so the model is identified. Any other rule may still fail.
    allowed = space.log_weight(included, identified=True) > -jnp.inf
    if model.slab.scales_with_error:
        allowed &= ~jax.vmap(model.slab.is_collinear)(included).any()
    return jnp.where(allowed, included, anchor)
