"""The joint distribution of the latent responses that are still unknown, and how an observation narrows it."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import gammaincinv, log_ndtr, ndtri_exp

from ivbma_jax.analysis.prediction.points import Points
from ivbma_jax.likelihood.families.family import Family
from ivbma_jax.likelihood.families.prediction import Values
from ivbma_jax.likelihood.families.sampling import FamilyParameters
from ivbma_jax.numerics.location_scale import Cells, LocationScale, Nodes

ByDraw = Float[np.ndarray, "draws rows"]


@dataclass(frozen=True)
class Latents:
    """For each draw and row, a mixture of multivariate normals or t's.

    An observed value that leaves its latent one open splits every component. A quadrature splits it again for each
    such value. With `points` it is split once, and each part follows one point through all the values, as in the
    simulator of Geweke, Hajivassiliou and Keane.

    Attributes:
        log_weights: they add up to the probability, or density, of what has been observed.
        locations: by equation, in the order of `covs`.
        spread: what multiplies `covs`: one over the row's weight and, for a t, what the known errors say of its scale.
        points: with the axes that are still unused.
    """

    log_weights: Cells
    locations: dict[int, Cells]
    covs: Float[np.ndarray, "unknown unknown #draws #components #rows"]
    spread: Cells
    df: Cells | None
    points: Points | None = None
    is_split: bool = False

    def bell(self, equation: int) -> LocationScale:
        place = self._place(equation)
        return LocationScale(self.locations[equation], np.sqrt(self.covs[place, place] * self.spread), self.df)

    def log_mass(self) -> ByDraw:
        top = self.log_weights.max(1)
        return top + np.log(np.exp(self.log_weights - top[:, None]).sum(1))

    def shifted(self, changes: Float[np.ndarray, "unknown #draws #rows"]) -> "Latents":
        pairs = zip(self.locations.items(), changes, strict=True)
        return replace(self, locations={equation: at + change[:, None] for (equation, at), change in pairs})

    def seen(self, equation: int, family: Family, observed: Values, own: FamilyParameters, nodes: int) -> "Latents":
        """Given one response, whose latent value has this many nodes. With `points`, each picks one of them."""
        if len(self.locations) == 1:
            return self._closed(family.log_predictive(observed, self.bell(equation), own))
        if self.points is None or not family.is_latent:
            return self._given(equation, *family.nodes(observed, self.bell(equation), own, nodes))
        latents, uniform = self._next_axis()
        log_masses, values = family.nodes(observed, latents.bell(equation), own, nodes)
        top = log_masses.max(0)
        totals = np.exp(log_masses - top).cumsum(0)
        picked = (totals[:-1] < uniform * totals[-1]).sum(0, keepdims=True)
        return latents._given(equation, (top + np.log(totals[-1]))[None], np.take_along_axis(values, picked, 0))

    def negative(self, equations: tuple[int, ...], matrix: Float[np.ndarray, "#rows others others"]) -> "Latents":
        """Given that the matrix takes these latent values to negative ones. It needs `points`."""
        latents = self.split()._mapped(equations, matrix)
        for equation in equations:
            location, scale, _ = latents.bell(equation)
            log_mass = log_ndtr(-location / scale)
            if len(latents.locations) == 1:
                return latents._closed(log_mass)
            latents, uniform = latents._next_axis()
            value = location + scale * ndtri_exp(np.log(uniform) + log_mass)
            latents = latents._given(equation, log_mass[None], value[None])
        return latents

    def split(self) -> "Latents":
        """With a component for each point. A t becomes normal, since the first axis gives its scale."""
        if self.is_split or self.points is None:
            return self
        (log_weights, places), before = self.points, self.log_weights.shape[1]
        widen = functools.partial(_repeated, times=len(log_weights))
        places, spread = np.tile(places, (before, 1)), widen(self.spread)
        if self.df is not None:
            levels, level = np.unique(self.df[:, 0, 0] / 2, return_inverse=True)
            spread = spread * (levels[:, None] / gammaincinv(levels[:, None], places[0, 0, :, 0]))[level, :, None]
            places = places[1:]
        locations = {equation: widen(at) for equation, at in self.locations.items()}
        log_weights = widen(self.log_weights) + np.tile(log_weights, before)[:, None]
        return Latents(log_weights, locations, widen(self.covs), spread, None, Points(log_weights, places), True)

    def draw(self, random: np.random.Generator) -> dict[int, ByDraw]:
        """All the unknown values at once. They share their component and their scale."""
        shape = np.broadcast_shapes(self.log_weights.shape, *(at.shape for at in self.locations.values()))
        shares = np.exp(self.log_weights - self.log_mass()[:, None]).cumsum(1)
        chosen = (shares[:, :-1] < random.random((shape[0], 1, shape[2]))).sum(1, keepdims=True)

        def picked(values: np.ndarray) -> np.ndarray:
            if values.shape[-2] > 1:
                values = np.take_along_axis(values, chosen[(None,) * (values.ndim - 3)], -2)
            return values[..., 0, :]

        spread = picked(self.spread)
        if self.df is not None:
            spread = spread * self.df[:, 0] / random.chisquare(self.df[:, 0], shape[::2])
        normal = random.standard_normal((len(self.covs), *shape[::2]))
        errors = (picked(self.roots()) * normal).sum(1) * np.sqrt(spread)
        return {equation: picked(at) + errors[place] for place, (equation, at) in enumerate(self.locations.items())}

    def roots(self) -> Float[np.ndarray, "unknown unknown #draws #components #rows"]:
        """Square roots of `covs`, which an identity among the first stages may make singular."""
        covs = np.moveaxis(self.covs, (0, 1), (-2, -1))
        sd = np.sqrt(np.diagonal(covs, axis1=-2, axis2=-1))[..., None]
        variances, axes = np.linalg.eigh(covs / sd / sd.mT)
        return np.moveaxis(sd * axes * np.sqrt(variances.clip(0))[..., None, :], (-2, -1), (0, 1))

    def _place(self, equation: int) -> int:
        return list(self.locations).index(equation)

    def _next_axis(self) -> tuple["Latents", Cells]:
        latents = self.split()
        assert latents.points is not None
        places = latents.points.places
        return replace(latents, points=latents.points._replace(places=places[1:])), places[0]

    def _closed(self, log_mass: Cells) -> "Latents":
        return replace(self, log_weights=self.log_weights + log_mass, locations={}, covs=self.covs[:0, :0])

    def _given(self, equation: int, log_masses: Nodes, values: Nodes) -> "Latents":
        """Each component becomes one for each node."""
        place, (location, scale, df) = self._place(equation), self.bell(equation)
        rest = np.delete(np.arange(len(self.covs)), place)
        slopes, errors = self.covs[rest, place] / self.covs[place, place], values - location
        others = [other for other in self.locations if other != equation]
        locations = {
            other: _merged(self.locations[other] + slope * errors) for other, slope in zip(others, slopes, strict=True)
        }
        covs = _repeated(self.covs[np.ix_(rest, rest)] - slopes[:, None] * self.covs[place, rest], len(errors))
        spread = self.spread if df is None else _merged(self.spread * (df + (errors / scale) ** 2) / (df + 1))
        log_weights, df = _merged(self.log_weights + log_masses), None if df is None else df + 1
        return replace(self, log_weights=log_weights, locations=locations, covs=covs, spread=spread, df=df)

    def _mapped(self, equations: tuple[int, ...], matrix: Float[np.ndarray, "#rows others others"]) -> "Latents":
        """With these equations' values replaced by the matrix times them."""
        places = np.array([self._place(equation) for equation in equations])
        whole = np.tile(np.eye(len(self.covs)), (len(matrix), 1, 1))
        whole[:, places[:, None], places] = matrix
        covs = np.moveaxis(whole @ np.moveaxis(self.covs, (0, 1), (-2, -1)) @ whole.mT, (-2, -1), (0, 1))
        locations: dict[int, Any] = {
            equation: sum(weight * self.locations[other] for other, weight in zip(equations, row, strict=True))
            for equation, row in zip(equations, np.moveaxis(matrix, 0, -1), strict=True)
        }
        return replace(self, locations=self.locations | locations, covs=covs)


def _repeated(values: np.ndarray, times: int) -> np.ndarray:
    """Each component's value several times over, unless all share one."""
    return values.repeat(times, axis=-2) if values.shape[-2] > 1 else values


def _merged(values: Nodes) -> Cells:
    """With each component split into one for each node."""
    return np.moveaxis(values, 0, 2).reshape(values.shape[1], -1, values.shape[3])
