"""The joint distribution of the latent responses that are still unknown, and how an observation narrows it."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import gammaincinv, log_ndtr, ndtri_exp

from ivbma_jax.analysis.prediction.points import Points
from ivbma_jax.likelihood.families.base.family import Family
from ivbma_jax.likelihood.families.base.prediction import Values
from ivbma_jax.likelihood.families.base.sampling import FamilyParameters
from ivbma_jax.numerics.location_scale import Cells, LocationScale, Nodes

ByDraw = Float[np.ndarray, "draws rows"]


@dataclass(frozen=True)
class Latents:
    """For each draw and row, a mixture of multivariate normals or t's.

    An observed value that leaves its latent one open splits every component. A quadrature splits it again for each
    such value. With `points` it is split once, and each part follows one point through all the values, as in the
    simulator of Geweke, Hajivassiliou and Keane.

    Attributes:
        log_weights: of the components. The weights add up to the probability, or density, of what has been observed.
        locations: by equation, in the order of `covs`.
        covs: the components' scale matrices.
        variance_factor: what multiplies `covs`: one over the row's weight and, for a t, what the known errors say of
            its scale.
        df: the degrees of freedom, or None for normals.
        points: the integration rule, with the axes that are still unused.
        is_split: whether there is already a component for each point.
    """

    log_weights: Cells
    locations: dict[int, Cells]
    covs: Float[np.ndarray, "unknown unknown #draws #components #rows"]
    variance_factor: Cells
    df: Cells | None
    points: Points | None = None
    is_split: bool = False

    def marginal(self, equation: int) -> LocationScale:
        """Return the distribution of one latent response within each component."""
        position = self._position(equation)
        scale = np.sqrt(self.covs[position, position] * self.variance_factor)
        return LocationScale(self.locations[equation], scale, self.df)

    def log_mass(self) -> ByDraw:
        """Return the log probability, or log density, of all that has been observed."""
        largest = self.log_weights.max(1)
        return largest + np.log(np.exp(self.log_weights - largest[:, None]).sum(1))

    def shifted(self, changes: Float[np.ndarray, "unknown #draws #rows"]) -> "Latents":
        """Add these changes to the locations."""
        locations = {
            equation: location + change[:, None]
            for (equation, location), change in zip(self.locations.items(), changes, strict=True)
        }
        return replace(self, locations=locations)

    def given_observed(
        self, equation: int, family: Family, observed: Values, parameters: FamilyParameters, nodes: int
    ) -> "Latents":
        """Condition on one observed response, whose latent value is integrated over this many quadrature nodes.

        With `points`, each point picks one of the nodes, with a probability proportional to its weight.
        """
        if len(self.locations) == 1:
            return self._given_last(family.log_predictive(observed, self.marginal(equation), parameters))
        if self.points is None or not family.is_latent:
            log_masses, values = family.nodes(observed, self.marginal(equation), parameters, nodes)
            return self._given_latent(equation, log_masses, values)
        latents, uniform = self._next_axis()
        log_masses, values = family.nodes(observed, latents.marginal(equation), parameters, nodes)
        largest = log_masses.max(0)
        cumulative = np.exp(log_masses - largest).cumsum(0)
        picked = (cumulative[:-1] < uniform * cumulative[-1]).sum(0, keepdims=True)
        log_total = largest + np.log(cumulative[-1])
        return latents._given_latent(equation, log_total[None], np.take_along_axis(values, picked, 0))

    def given_negative(self, equations: tuple[int, ...], matrix: Float[np.ndarray, "#rows others others"]) -> "Latents":
        """Condition on the matrix times these latent values being negative in every entry. It needs `points`."""
        latents = self.split()._transformed(equations, matrix)
        for equation in equations:
            location, scale, _ = latents.marginal(equation)
            log_mass = log_ndtr(-location / scale)
            if len(latents.locations) == 1:
                return latents._given_last(log_mass)
            latents, uniform = latents._next_axis()
            value = location + scale * ndtri_exp(np.log(uniform) + log_mass)  # a normal truncated above at zero
            latents = latents._given_latent(equation, log_mass[None], value[None])
        return latents

    def split(self) -> "Latents":
        """Split each component into one for each point. A t becomes normal, since the first axis gives its scale."""
        if self.is_split or self.points is None:
            return self
        components = self.log_weights.shape[1]
        for_each_point = functools.partial(_repeated, times=len(self.points.log_weights))
        coordinates = np.tile(self.points.coordinates, (components, 1))
        variance_factor = for_each_point(self.variance_factor)
        if self.df is not None:
            shapes, shape_of_draw = np.unique(self.df[:, 0, 0] / 2, return_inverse=True)
            inverse_gammas = shapes[:, None] / gammaincinv(shapes[:, None], coordinates[0, 0, :, 0])
            variance_factor = variance_factor * inverse_gammas[shape_of_draw, :, None]
            coordinates = coordinates[1:]
        log_weights = for_each_point(self.log_weights) + np.tile(self.points.log_weights, components)[:, None]
        return Latents(
            log_weights=log_weights,
            locations={equation: for_each_point(location) for equation, location in self.locations.items()},
            covs=for_each_point(self.covs),
            variance_factor=variance_factor,
            df=None,
            points=Points(log_weights, coordinates),
            is_split=True,
        )

    def draw(self, random: np.random.Generator) -> dict[int, ByDraw]:
        """Draw all the unknown latent values at once. They share their component and, for a t, their scale."""
        shapes = [location.shape for location in self.locations.values()]
        draws, _, rows = np.broadcast_shapes(self.log_weights.shape, *shapes)
        cumulative = np.exp(self.log_weights - self.log_mass()[:, None]).cumsum(1)
        component = (cumulative[:, :-1] < random.random((draws, 1, rows))).sum(1, keepdims=True)

        def of_component(values: np.ndarray) -> np.ndarray:
            if values.shape[-2] > 1:
                values = np.take_along_axis(values, component[(None,) * (values.ndim - 3)], -2)
            return values[..., 0, :]

        variance_factor = of_component(self.variance_factor)
        if self.df is not None:
            variance_factor = variance_factor * self.df[:, 0] / random.chisquare(self.df[:, 0], (draws, rows))
        normal = random.standard_normal((len(self.covs), draws, rows))
        errors = (of_component(self.covariance_roots()) * normal).sum(1) * np.sqrt(variance_factor)
        return {
            equation: of_component(location) + error
            for (equation, location), error in zip(self.locations.items(), errors, strict=True)
        }

    def covariance_roots(self) -> Float[np.ndarray, "unknown unknown #draws #components #rows"]:
        """Return square roots of `covs`, which an identity among the first stages may make singular."""
        covs = np.moveaxis(self.covs, (0, 1), (-2, -1))
        sd = np.sqrt(np.diagonal(covs, axis1=-2, axis2=-1))[..., None]
        variances, axes = np.linalg.eigh(covs / sd / sd.mT)
        return np.moveaxis(sd * axes * np.sqrt(variances.clip(0))[..., None, :], (-2, -1), (0, 1))

    def _position(self, equation: int) -> int:
        """Return an equation's position in `covs`."""
        return list(self.locations).index(equation)

    def _next_axis(self) -> tuple["Latents", Cells]:
        """Use up one axis of the points, and return what is left with that axis's uniforms."""
        latents = self.split()
        assert latents.points is not None
        coordinates = latents.points.coordinates
        return replace(latents, points=latents.points._replace(coordinates=coordinates[1:])), coordinates[0]

    def _given_last(self, log_mass: Cells) -> "Latents":
        """Condition on an event of the last unknown value, after which only the weights remain."""
        return replace(self, log_weights=self.log_weights + log_mass, locations={}, covs=self.covs[:0, :0])

    def _given_latent(self, equation: int, log_masses: Nodes, values: Nodes) -> "Latents":
        """Condition on each of several weighted values of one latent response. Each component splits into one each."""
        position = self._position(equation)
        rest = np.delete(np.arange(len(self.covs)), position)
        location, scale, df = self.marginal(equation)
        errors = values - location
        slopes = self.covs[rest, position] / self.covs[position, position]
        others = [other for other in self.locations if other != equation]
        locations = {
            other: _nodes_as_components(self.locations[other] + slope * errors)
            for other, slope in zip(others, slopes, strict=True)
        }
        covs = self.covs[np.ix_(rest, rest)] - slopes[:, None] * self.covs[position, rest]
        variance_factor = self.variance_factor
        if df is not None:  # a large error suggests that the row's other errors are large too
            variance_factor = _nodes_as_components(variance_factor * (df + (errors / scale) ** 2) / (df + 1))
            df = df + 1
        return replace(
            self,
            log_weights=_nodes_as_components(self.log_weights + log_masses),
            locations=locations,
            covs=_repeated(covs, len(errors)),
            variance_factor=variance_factor,
            df=df,
        )

    def _transformed(self, equations: tuple[int, ...], matrix: Float[np.ndarray, "#rows others others"]) -> "Latents":
        """Replace these equations' latent values by the matrix times them."""
        positions = np.array([self._position(equation) for equation in equations])
        transform = np.tile(np.eye(len(self.covs)), (len(matrix), 1, 1))
        transform[:, positions[:, None], positions] = matrix
        covs = transform @ np.moveaxis(self.covs, (0, 1), (-2, -1)) @ transform.mT
        locations: dict[int, Any] = {
            equation: sum(weight * self.locations[other] for other, weight in zip(equations, row, strict=True))
            for equation, row in zip(equations, np.moveaxis(matrix, 0, -1), strict=True)
        }
        return replace(self, locations=self.locations | locations, covs=np.moveaxis(covs, (-2, -1), (0, 1)))


def _repeated(values: np.ndarray, times: int) -> np.ndarray:
    """Repeat each component's value, unless all the components share one."""
    return values.repeat(times, axis=-2) if values.shape[-2] > 1 else values


def _nodes_as_components(values: Nodes) -> Cells:
    """Merge the axis of nodes into that of components, with the nodes varying fastest."""
    return np.moveaxis(values, 0, 2).reshape(values.shape[1], -1, values.shape[3])
