"""Clustered and heteroskedastic errors: the likelihood of the reduced form's estimates, in place of the rows'.

Were the estimates' covariance Ω ⊗ I, this would be the rows' likelihood with ξ and Σ₂₂ held at their estimates.
"""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..data.dataset import Dataset
from ..data.reduced_form import reduced_form
from ..data.reduction import arrange
from ..model.columns import Units
from ..model.evidence import Correlated
from ..model.family import Family
from ..model.layer import Context, DataLayer, Work
from ..model.parameters import Parameters
from ..model.scales import Slab
from ..model.variates import GammaNoise, draw, gamma
from .estimates import Estimates, refuse_rows, working_columns, working_covariance


class Clustered(Estimates, DataLayer):
    @classmethod
    def of(cls, data: Dataset, units: Units, families: tuple[Family, ...], reads_rows: bool) -> Self | None:
        if not (data.robust or data.clustered):
            return None
        refuse_rows("cluster" if data.clustered else "robust", data, families, reads_rows)
        spread, centred = units.response_spread, bool(units.centre.any() | units.response_centre.any())
        sd = (units.residual * spread)[units.outcomes :]
        found = reduced_form(data, np.outer(sd, sd) * units.residual_correlation)
        matrix = found.basis @ arrange(data.reduction, data.names, data.intercept, centred)[0]
        columns = working_columns(matrix, found.count, units)
        precision: Any = found.precision * np.outer(spread, spread)[:, :, None, None]
        evidence = Correlated(columns, precision, columns.design.T @ precision @ columns.design)
        return cls(evidence, working_covariance(found.covariance, units))

    def update(self, key: PRNGKeyArray, work: Work, context: Context) -> Work:
        """The prior's own random scales, which the kernel draws only along with Σ."""
        parameters, prior = work.parameters, context.error_prior
        covariance, requests = (
            parameters.covariance,
            (GammaNoise.request(), GammaNoise.request(2, len(parameters.coef))),
        )
        tail_noise, g_noise = draw(key, requests, parameters.coef.dtype)
        if (df := prior.endogeneity_df) is not None:
            phi = covariance.endogeneity
            squares = prior.squares(phi, covariance.outcome_precision).sum()
            free = ~prior.holds_at_zero(covariance)
            factor = (df + squares) / (2 * gamma(tail_noise, (df + jnp.where(free, phi.size, 0)) / 2))
            parameters = parameters.replace(endogeneity_factor=factor)
        if context.slab.learns_g:
            parameters = parameters.replace(g_factor=_draw_g(g_noise, parameters, context.slab))
        return work._replace(parameters=parameters)


def _draw_g(noise: GammaNoise, parameters: Parameters, slab: Slab) -> Float[Array, " equations"]:
    """The hyper-g/n prior of g / n is an inverse gamma of shape 1/2, whose scale is itself exponential."""
    assert slab.gram is not None
    coef = parameters.coef
    sizes = (parameters.included & slab.covered[None]).sum(1).astype(coef.dtype)
    squares = ((coef @ slab.gram) * coef).sum(1) * parameters.covariance.noise_precision / slab.g
    scale, precision = gamma(noise, jnp.stack([jnp.full_like(sizes, 1.5), (1 + sizes) / 2]))
    return (scale / (1 + 1 / parameters.g_factor) + squares / 2) / precision
