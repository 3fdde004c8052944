"""Whether an effect's posterior is mostly its prior, or has separate modes."""

import numpy as np
from jaxtyping import Float

from ivbma_jax.analysis.classical.estimators import k_class
from ivbma_jax.analysis.diagnostics.cautions import verdict
from ivbma_jax.analysis.diagnostics.instruments import instrument_strength, valid_instrument_model
from ivbma_jax.analysis.draws.density import bandwidth, density
from ivbma_jax.analysis.reading import Reading, listing
from ivbma_jax.analysis.summaries.needed_controls import prior_covariance
from ivbma_jax.run.posterior import Posterior

_MOSTLY = 0.5  # of the posterior's precision
_LEAST_MASS, _DEEPEST_SHARE = 0.03, 0.5  # a mode has this much mass, beyond a valley this far down its peak
_LEAST_ESS, _STANDARD_ERRORS = 200, 5


def prior_sd(posterior: Posterior, column: int) -> float:
    """Of an outcome coefficient's normal prior in the data's units, within the median-probability model."""
    return float(np.sqrt(prior_covariance(posterior, np.array([column]))[0, 0]))


def read_prior_share(posterior: Posterior) -> list[Reading]:
    """The posterior is hardly narrower than the effect's prior, or far narrower than weak instruments can make it."""
    effects, (f, _, weak) = _effects(posterior), instrument_strength(posterior)
    supported = np.zeros(len(f))
    if weak.any() and not posterior.model.likelihood.is_latent[0]:
        # Noise alone gives an F of 1, so only the rest of the first stage's fit is information.
        supported = k_class(valid_instrument_model(posterior), 1.0)[1] ** 2 / np.maximum(1 - 1 / f.to_numpy(), 1e-9)
    leaning = [
        name
        for j, (name, values) in enumerate(effects.items())
        if len(values) > 1
        and (
            values.var() > _MOSTLY * prior_sd(posterior, j) ** 2
            or (weak[name] and values.var() < _MOSTLY * supported[j])
        )
    ]
    text = (
        f"The posterior of the effect of {listing(leaning)} is mostly the prior: with every control in, the "
        "instruments alone say much less. See how it moves in ivb.sensitivity."
    )
    return [Reading(text, True)] * bool(leaning)


def read_modes(posterior: Posterior) -> list[Reading]:
    readings, ess = [], np.nan_to_num(posterior.mixing("coef").ess)
    for j, (name, values) in enumerate(_effects(posterior).items()):
        if len(found := modes(values, max(ess[j], _LEAST_ESS))) > 1:
            weighed = verdict(posterior).converged  # otherwise the masses only say where the chains began
            places = " and ".join(f"{place:.3g}" + f" ({mass:.0%})" * weighed for place, mass in found)
            text = f"The effect of {name} has separate modes, near {places}. Report them, not the mean"
            readings.append(Reading(f"{text}: see fit.plot_coefficient({name!r}).", True))
    return readings


def modes(values: Float[np.ndarray, " draws"], ess: float) -> list[tuple[float, float]]:
    """The place and the mass of each peak that a deep valley parts from the others."""
    grid, height = density(values, ess)
    if not len(grid):
        return []
    left, right = np.maximum.accumulate(height), np.maximum.accumulate(height[::-1])[::-1]
    mass = height.cumsum() / height.sum()
    rim, noise = np.minimum(left, right), (8 * np.sqrt(np.pi) * ess * bandwidth(values, ess)) ** -0.5  # of √height
    deep = (height < _DEEPEST_SHARE * rim) & (np.sqrt(rim) - np.sqrt(height) > _STANDARD_ERRORS * noise)
    cuts = [0]
    for run in np.split(np.arange(len(grid)), np.flatnonzero(np.diff(deep)) + 1):
        lowest = run[height[run].argmin()]
        if deep[lowest] and min(mass[lowest] - mass[cuts[-1]], 1 - mass[lowest]) >= _LEAST_MASS:
            cuts.append(lowest)
    parts = np.split(np.arange(len(grid)), cuts[1:])
    return [(grid[part[height[part].argmax()]], height[part].sum() / height.sum()) for part in parts]


def _effects(posterior: Posterior) -> dict[str, Float[np.ndarray, " draws"]]:
    """Each effect's draws, in the models that include it."""
    coef, included = posterior.pooled("outcome_coef"), posterior.pooled("outcome_included")
    return {name: coef[included[:, j], j].astype(float) for j, name in enumerate(posterior.layout.names.endogenous)}
