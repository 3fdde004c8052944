"""A predictive distribution: for each posterior draw and row, a finite mixture of normal or t kernels."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float
from scipy.special import gammaincinv, logsumexp, ndtr, ndtri

from ivbma_jax.analysis.prediction.latents import ByDraw
from ivbma_jax.errors import SamplingError
from ivbma_jax.likelihood.families.family import Family
from ivbma_jax.likelihood.families.sampling import FamilyParameters
from ivbma_jax.numerics.location_scale import Cells, LocationScale

_QUANTILE_TOLERANCE = 1e-9  # in probability
_MOST_STEPS = 200

Uniforms = Float[np.ndarray, "3 draws #rows"]


@dataclasses.dataclass(frozen=True)
class Predictive:
    """The bells describe the latent outcome, and `family` says how that is observed."""

    log_weights: Cells
    bell: LocationScale
    family: Family
    own: FamilyParameters

    def shifted(self, change: ByDraw) -> "Predictive":
        return dataclasses.replace(self, bell=self.bell._replace(location=self.bell.location + change[:, None]))

    def means(self) -> ByDraw:
        """The expected outcome given each draw."""
        return self._mixed(self.family.mean(self.bell, self.own))

    def changes(self, directions: Float[np.ndarray, "count draws"]) -> Float[np.ndarray, "count 1 draws"]:
        """The derivative of `means` as the latent outcome moves at each of these rates, summed over the rows."""
        return (directions * self._mixed(self.family.slope(self.bell, self.own)).sum(1))[:, None]

    def variance(self) -> Float[np.ndarray, " rows"]:
        """Over draws and errors together."""
        means = self.family.mean(self.bell, self.own)
        between = (means - self._mixed(means).mean(0)) ** 2
        return self._mixed(self.family.variance(self.bell, self.own) + between).mean(0)

    def log_density(self, y: Float[np.ndarray, " rows"]) -> ByDraw:
        """Given each draw. For a discrete or censored value it is a log probability."""
        return logsumexp(self.log_weights + self.family.log_predictive(y, self.bell, self.own), axis=1)

    def quantile(self, probability: float) -> Float[np.ndarray, " rows"]:
        """Over draws and errors together."""
        if self.family.has_link or self.own is not None:  # no one function takes the latent quantile to it
            return np.quantile(self._sample, probability, axis=0, method="inverted_cdf")
        return self.family.observe(self._latent_quantile(probability), None, np.random.default_rng(0))

    def crps(self, y: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        """The continuous ranked probability score, E|Y - y| - E|Y - Y'| / 2."""
        errors = np.sort(self._sample - y, axis=0)
        count = len(errors)
        return np.abs(errors).mean(0) - (2 * np.arange(count) + 1 - count) @ errors / count**2

    @functools.cached_property
    def _sample(self) -> ByDraw:
        """One outcome for each draw and row: stratified, and from the same random numbers for every row."""
        latent = self._latent(stratified(len(self.bell.location))).T[..., None, None]
        return np.hstack([self.family.observe(row, self.own, np.random.default_rng(0))[:, 0] for row in latent])

    def _mixed(self, values: Cells) -> ByDraw:
        return (np.exp(self.log_weights) * values).sum(1)

    def _latent(self, uniforms: Uniforms) -> ByDraw:
        location, scale = self._normals(uniforms)
        return location + scale * ndtri(uniforms[2])

    def _latent_quantile(self, probability: float) -> Float[np.ndarray, " rows"]:
        """By Newton's method inside a shrinking bracket."""
        location, scale = self._normals(stratified(len(self.bell.location)))
        each = location + scale * ndtri(probability)
        low, high, value = each.min(0), each.max(0), np.median(each, axis=0)
        for _ in range(_MOST_STEPS):
            z = (value - location) / scale
            excess = ndtr(z).mean(0) - probability
            done = (np.abs(excess) < _QUANTILE_TOLERANCE) | (high - low <= 4 * np.spacing(np.abs(value)))
            if done.all():
                return value
            low, high = np.where(excess < 0, value, low), np.where(excess > 0, value, high)
            with np.errstate(all="ignore"):  # a vanishing density sends the step out of the bracket
                newton = value - excess * np.sqrt(2 * np.pi) / (np.exp(-(z**2) / 2) / scale).mean(0)
            step = np.where((low < newton) & (newton < high), newton, (low + high) / 2)
            value = np.where(done, value, step)
        raise SamplingError("A predictive quantile could not be found. Look for extreme values in the rows.")

    def _normals(self, uniforms: Uniforms) -> tuple[ByDraw, ByDraw]:
        """One normal for each draw and row: a component is chosen, and a t's scale is drawn."""
        location, scale, df = self.bell
        scale = np.broadcast_to(scale, location.shape)
        if location.shape[1] > 1:
            below = np.exp(self.log_weights).cumsum(1)[:, :-1] < uniforms[0][:, None]
            chosen = below.sum(1, keepdims=True)
            location, scale = (np.take_along_axis(values, chosen, 1) for values in (location, scale))
        if df is not None:
            scale = scale * np.sqrt(df / 2 / gammaincinv(df / 2, uniforms[1][:, None]))
        return location[:, 0], scale[:, 0]


def stratified(count: int, streams: int = 3) -> Float[np.ndarray, "streams count 1"]:
    """A fixed Latin hypercube. All rows share it, so that no row's prediction depends on the others."""
    grid = np.tile((np.arange(count) + 0.5) / count, (streams, 1))
    return np.random.default_rng(0).permuted(grid, axis=1)[..., None]
