"""Whether an effect's posterior is mostly its prior, or has separate modes."""

import numpy as np
from jaxtyping import Float

from ivbma_jax.analysis.classical.estimators import k_class
from ivbma_jax.analysis.convergence.verdict import verdict
from ivbma_jax.analysis.diagnostics.instruments import instrument_strength, valid_instrument_model
from ivbma_jax.analysis.draws.density import bandwidth, density
from ivbma_jax.analysis.reading import Reading, listing
from ivbma_jax.analysis.summaries.needed_controls import prior_covariance
from ivbma_jax.prior.diffuse import TITLES
from ivbma_jax.run.posterior import Posterior

_MOSTLY = 0.5  # of the posterior's precision
_LEAST_MASS = 0.03  # a mode has this much mass,
_DEEPEST_SHARE = 0.5  # beyond a valley whose density is at most this share of the lower peak's,
_STANDARD_ERRORS = 5  # and this far below it
_LEAST_ESS = 200  # that the density's bandwidth assumes


def prior_sd(posterior: Posterior, column: int) -> float:
    """Return an outcome coefficient's prior sd in the data's units, within the median-probability model."""
    return float(np.sqrt(prior_covariance(posterior, np.array([column]))[0, 0]))


def read_prior_share(posterior: Posterior) -> list[Reading]:
    """Warn of the effects whose posterior is mostly their prior.

    Such a posterior is hardly narrower than the effect's prior, or far narrower than weak instruments can make it.
    """
    if posterior.settings.prior.diffuse:
        return read_moments(posterior)
    f, _, weak = instrument_strength(posterior)
    variance_from_data = np.zeros(len(f))
    if weak.any() and not posterior.model.likelihood.is_latent[0]:
        # Noise alone gives an F of 1, so only the rest of the first stage's fit is information.
        _, error = k_class(valid_instrument_model(posterior), 1.0)
        variance_from_data = error**2 / np.maximum(1 - 1 / f.to_numpy(), 1e-9)
    mostly_prior = []
    for j, (name, values) in enumerate(_effect_draws(posterior).items()):
        if len(values) <= 1:
            continue
        as_wide_as_prior = values.var() > _MOSTLY * prior_sd(posterior, j) ** 2
        narrower_than_data = weak[name] and values.var() < _MOSTLY * variance_from_data[j]
        if as_wide_as_prior or narrower_than_data:
            mostly_prior.append(name)
    if not mostly_prior:
        return []
    text = (
        f"The posterior of the effect of {listing(mostly_prior)} is mostly the prior: with every control in, the "
        "instruments alone say much less. See how it moves in ivb.sensitivity."
    )
    return [Reading(text, worrying=True)]


def read_moments(posterior: Posterior) -> list[Reading]:
    """Say which of the effects' posterior moments do not exist under an improper prior."""
    diffuse, names = str(posterior.settings.prior.diffuse), posterior.layout.names
    tail_df = len(names.instruments) - len(names.endogenous) if diffuse == "dreze" else 1  # as of a t distribution
    if tail_df > 2:
        return []
    text = (
        f"Under {TITLES[diffuse]} the posterior here has no {'sd' if tail_df == 2 else 'mean or sd'}, so with weak "
        "instruments the draws' can be anything. Report the median and the interval."
    )
    return [Reading(text, worrying=bool(instrument_strength(posterior).weak.any()))]


def read_modes(posterior: Posterior) -> list[Reading]:
    """Warn of each effect whose posterior has separate modes."""
    ess = np.nan_to_num(posterior.mixing("coef").ess)
    readings = []
    for j, (name, values) in enumerate(_effect_draws(posterior).items()):
        peaks = modes(values, max(ess[j], _LEAST_ESS))
        if len(peaks) <= 1:
            continue
        if verdict(posterior).converged:
            locations = [f"{location:.3g} ({mass:.0%})" for location, mass in peaks]
        else:  # the masses then only say where the chains began
            locations = [f"{location:.3g}" for location, _ in peaks]
        text = (
            f"The effect of {name} has separate modes, near {' and '.join(locations)}. Report them, not the mean: "
            f"see fit.plot_coefficient({name!r})."
        )
        readings.append(Reading(text, worrying=True))
    return readings


def modes(values: Float[np.ndarray, " draws"], ess: float) -> list[tuple[float, float]]:
    """Return the location and the mass of each peak of the density that a deep valley parts from the others."""
    grid, height = density(values, ess)
    if not len(grid):
        return []
    highest_to_left = np.maximum.accumulate(height)
    highest_to_right = np.maximum.accumulate(height[::-1])[::-1]
    lower_peak = np.minimum(highest_to_left, highest_to_right)
    standard_error = (8 * np.sqrt(np.pi) * ess * bandwidth(values, ess)) ** -0.5  # of √height
    is_beyond_chance = np.sqrt(lower_peak) - np.sqrt(height) > _STANDARD_ERRORS * standard_error
    in_valley = (height < _DEEPEST_SHARE * lower_peak) & is_beyond_chance

    cumulative = height.cumsum() / height.sum()
    cuts = [0]
    for run in np.split(np.arange(len(grid)), np.flatnonzero(np.diff(in_valley)) + 1):
        lowest = run[height[run].argmin()]
        smaller_side = min(cumulative[lowest] - cumulative[cuts[-1]], 1 - cumulative[lowest])
        if in_valley[lowest] and smaller_side >= _LEAST_MASS:
            cuts.append(lowest)
    parts = np.split(np.arange(len(grid)), cuts[1:])
    return [(grid[part[height[part].argmax()]], height[part].sum() / height.sum()) for part in parts]


def _effect_draws(posterior: Posterior) -> dict[str, Float[np.ndarray, " draws"]]:
    """Return each effect's draws, from the models that include it."""
    coef, included = posterior.pooled("outcome_coef"), posterior.pooled("outcome_included")
    return {name: coef[included[:, j], j].astype(float) for j, name in enumerate(posterior.layout.names.endogenous)}
