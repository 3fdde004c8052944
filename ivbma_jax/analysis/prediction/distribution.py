"""A predictive distribution: for each posterior draw and row, a finite mixture of normal or t kernels."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float
from scipy.special import gammaincinv, logsumexp, ndtr, ndtri

from ivbma_jax.analysis.prediction.latents import ByDraw
from ivbma_jax.errors import SamplingError
from ivbma_jax.likelihood.families.base.family import Family
from ivbma_jax.likelihood.families.base.sampling import FamilyParameters
from ivbma_jax.numerics.location_scale import Cells, LocationScale

_QUANTILE_TOLERANCE = 1e-9  # in probability
_MOST_STEPS = 200

Uniforms = Float[np.ndarray, "3 draws #rows"]  # for the component, a t's scale, and the normal error


@dataclasses.dataclass(frozen=True)
class Predictive:
    """The predictive distribution of one outcome.

    Attributes:
        log_weights: of the mixture's components, normalised for each draw and row.
        latent: the latent outcome's distribution within each component.
        family: how the latent outcome is observed.
        family_parameters: that family's parameters under each draw, if it has any.
    """

    log_weights: Cells
    latent: LocationScale
    family: Family
    family_parameters: FamilyParameters

    def shifted(self, change: ByDraw) -> "Predictive":
        """Add a change to the latent outcome."""
        return dataclasses.replace(self, latent=self.latent._replace(location=self.latent.location + change[:, None]))

    def means(self) -> ByDraw:
        """Return the expected outcome given each draw."""
        return self._over_components(self.family.mean(self.latent, self.family_parameters))

    def partials(self) -> Float[np.ndarray, "1 1 draws rows"]:
        """Differentiate `means` in the latent outcome. The first axes are those of a multinomial's partials."""
        return self._over_components(self.family.slope(self.latent, self.family_parameters))[None, None]

    def variance(self) -> Float[np.ndarray, " rows"]:
        """Return the outcome's variance, over draws and errors together."""
        means = self.family.mean(self.latent, self.family_parameters)
        between = (means - self._over_components(means).mean(0)) ** 2
        within = self.family.variance(self.latent, self.family_parameters)
        return self._over_components(within + between).mean(0)

    def log_density(self, y: Float[np.ndarray, " rows"]) -> ByDraw:
        """Return the log density of y given each draw. For a discrete or censored value it is a log probability."""
        return logsumexp(self.log_weights + self.family.log_predictive(y, self.latent, self.family_parameters), axis=1)

    def quantile(self, probability: float) -> Float[np.ndarray, " rows"]:
        """Return a quantile of the outcome, over draws and errors together."""
        if (
            self.family.has_link or self.family_parameters is not None
        ):  # no one function takes the latent quantile to it
            return np.quantile(self._sample, probability, axis=0, method="inverted_cdf")
        return self.family.observe(self._latent_quantile(probability), None, np.random.default_rng(0))

    def crps(self, y: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        """Return the continuous ranked probability score, E|Y - y| - E|Y - Y'| / 2."""
        errors = np.sort(self._sample - y, axis=0)
        count = len(errors)
        return np.abs(errors).mean(0) - (2 * np.arange(count) + 1 - count) @ errors / count**2

    @functools.cached_property
    def _sample(self) -> ByDraw:
        """One outcome for each draw and row: stratified, and from the same random numbers for every row."""
        uniforms = stratified(len(self.latent.location))
        location, scale = self._pick_normals(uniforms)
        latent = location + scale * ndtri(uniforms[2])
        by_row = [
            self.family.observe(row[:, None, None], self.family_parameters, np.random.default_rng(0))[:, 0]
            for row in latent.T
        ]
        return np.hstack(by_row)

    def _over_components(self, values: Cells) -> ByDraw:
        """Average some values over the mixture's components."""
        return (np.exp(self.log_weights) * values).sum(1)

    def _latent_quantile(self, probability: float) -> Float[np.ndarray, " rows"]:
        """Find a quantile of the latent outcome, by Newton's method inside a shrinking bracket."""
        location, scale = self._pick_normals(stratified(len(self.latent.location)))
        by_draw = location + scale * ndtri(probability)
        low, high = by_draw.min(0), by_draw.max(0)
        value = np.median(by_draw, axis=0)
        for _ in range(_MOST_STEPS):
            z = (value - location) / scale
            excess = ndtr(z).mean(0) - probability
            done = (np.abs(excess) < _QUANTILE_TOLERANCE) | (high - low <= 4 * np.spacing(np.abs(value)))
            if done.all():
                return value
            low = np.where(excess < 0, value, low)
            high = np.where(excess > 0, value, high)
            with np.errstate(all="ignore"):  # a vanishing density sends the step out of the bracket
                newton = value - excess * np.sqrt(2 * np.pi) / (np.exp(-(z**2) / 2) / scale).mean(0)
            step = np.where((low < newton) & (newton < high), newton, (low + high) / 2)
            value = np.where(done, value, step)
        raise SamplingError("A predictive quantile could not be found. Look for extreme values in the rows.")

    def _pick_normals(self, uniforms: Uniforms) -> tuple[ByDraw, ByDraw]:
        """Return the mean and sd of one normal for each draw and row, by drawing a component and a t's scale."""
        location, scale, df = self.latent
        scale = np.broadcast_to(scale, location.shape)
        if location.shape[1] > 1:
            below = np.exp(self.log_weights).cumsum(1)[:, :-1] < uniforms[0][:, None]
            component = below.sum(1, keepdims=True)
            location = np.take_along_axis(location, component, 1)
            scale = np.take_along_axis(scale, component, 1)
        if df is not None:
            scale = scale * np.sqrt(df / 2 / gammaincinv(df / 2, uniforms[1][:, None]))
        return location[:, 0], scale[:, 0]


def stratified(count: int, streams: int = 3) -> Float[np.ndarray, "streams count 1"]:
    """Return a fixed Latin hypercube. All rows share it, so that no row's prediction depends on the others."""
    grid = np.tile((np.arange(count) + 0.5) / count, (streams, 1))
    return np.random.default_rng(0).permuted(grid, axis=1)[..., None]
