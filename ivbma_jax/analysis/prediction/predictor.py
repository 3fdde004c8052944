"""From posterior draws and rows to the outcomes' distribution."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.special import log_softmax, ndtri

from ivbma_jax.analysis.draws.choices import Choice, choices_of
from ivbma_jax.analysis.prediction import absorbed
from ivbma_jax.analysis.prediction.cases import Cases, DrawSubset
from ivbma_jax.analysis.prediction.distribution import Predictive, stratified
from ivbma_jax.analysis.prediction.latents import ByDraw, Latents
from ivbma_jax.analysis.prediction.points import GAUSS_NODES, Points, gauss, sobol
from ivbma_jax.analysis.prediction.shares import CategoryProbabilities
from ivbma_jax.errors import InputError, nearest
from ivbma_jax.likelihood.families.base.prediction import NODES
from ivbma_jax.likelihood.families.probit import Probit
from ivbma_jax.run.posterior import Posterior

KINDS = ("forecast", "causal")
MOST_CELLS = 1_000_000  # in one block's largest array
_NODES_EACH = (1, 64, 24)  # of the quadrature over each latent first-stage error, by how many there are
_MANY_POINTS = 128  # quasi-random points, to condition on latent first stages
_SOME_POINTS = 32  # for categories' probabilities
_FEW_POINTS = 16  # for their mean over the rows


def check_kind(kind: str) -> None:
    """Raise an `InputError` unless `kind` is a kind of prediction."""
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"There is no kind={kind!r}. {nearest(str(kind), KINDS)}")


class Predictor:
    """The distribution of some equations' responses, by default the outcomes', under some of the draws.

    A forecast conditions on one first stage after another; a causal prediction on none. With `for_averages`, a row's
    figures may be rough, as long as their mean over the rows is not.

    Attributes:
        cells: roughly the work for one draw and row, and at least the size of the largest array.
    """

    def __init__(
        self,
        posterior: Posterior,
        draws: Int[np.ndarray, " draws"],
        kind: str,
        equations: Sequence[int] = (),
        for_averages: bool = False,
    ) -> None:
        check_kind(kind)
        layout, likelihood = posterior.layout, posterior.model.likelihood
        self._posterior = posterior
        self._families = likelihood.responses
        self._draws = DrawSubset(posterior, draws)
        self._draw_count = len(draws)
        self._predicted = tuple(equations or range(layout.outcomes))
        self._given = tuple(range(layout.outcomes, len(layout.equations))) if kind == "forecast" else ()
        involved = (*self._given, *self._predicted)
        choices = [choice for choice in choices_of(posterior.model) if choice.equations[0] in involved]
        self._choices = {equation: choice for choice in choices for equation in choice.equations}

        # These latent values are integrated out here. That of a lone outcome is left to its family.
        candidates = involved if len(self._predicted) > 1 else self._given
        integrated = [equation for equation in candidates if likelihood.is_latent[equation]]
        link_nodes = NODES if any(self._families[equation].has_link for equation in self._predicted) else 1
        self._points_for: Callable[[int], Points | None]
        if not choices and len(integrated) < len(_NODES_EACH) and set(integrated) <= set(self._given):
            # A few latent first stages take a product quadrature.
            self._nodes = _NODES_EACH[len(integrated)]
            self._points_for = lambda rows: None
            width = self._nodes ** len(integrated) * link_nodes
        else:
            # Otherwise points are followed through the latent values, and a probit is a choice between two.
            probits = [equation for equation in integrated if isinstance(self._families[equation], Probit)]
            self._choices = {equation: Choice("", ("0", "1"), (equation,)) for equation in probits} | self._choices
            self._nodes = NODES
            self._points_for = self._integration_rule(integrated, for_averages)
            width = NODES if set(integrated) - set(self._choices) else link_nodes
        points = self._points_for(1)
        point_count = 1 if points is None else len(points.log_weights)
        components = self._draws.errors.weights.shape[1]
        self.cells = components * max(len(involved) ** 2, width) * point_count

    def _integration_rule(self, integrated: list[int], for_averages: bool) -> Callable[[int], Points]:
        """Return a function that gives the integration points for a block of so many rows."""
        axes = len(integrated)
        if set(self._predicted) <= set(integrated):  # the last latent value needs no axis
            axes -= 1
        if self._draws.errors.df is not None:  # a t's scale takes one
            axes += 1
        if for_averages and axes > 1:
            seeds = itertools.count()
            return lambda rows: sobol(axes, _FEW_POINTS, self._draw_count, rows, next(seeds))
        is_smooth = set(integrated) <= set(self._choices)
        if is_smooth and axes < len(GAUSS_NODES):
            points = gauss(axes)
        else:
            count = _MANY_POINTS if set(integrated) & set(self._given) else _SOME_POINTS
            points = sobol(axes, count, self._draw_count)
        return lambda rows: points

    def spans(self, cases: Cases) -> Iterator[slice]:
        """Divide the rows into blocks that are small enough to bound the memory."""
        step = max(MOST_CELLS // (self.cells * self._draw_count), 1)
        return (slice(start, start + step) for start in range(0, len(cases.design), step))

    def blocks(self, cases: Cases) -> Iterator[tuple[slice, Predictive | CategoryProbabilities]]:
        """Yield each block of rows with its predictive distribution."""
        return ((rows, self(cases.take(rows))) for rows in self.spans(cases))

    def __call__(self, cases: Cases) -> Predictive | CategoryProbabilities:
        """Return the predictive distribution of one response, which may be a multinomial."""
        latents = self._predicted_latents(cases)
        equation = self._predicted[0]
        if equation in self._choices:
            return CategoryProbabilities(latents, self._choices[equation])
        return Predictive(
            log_weights=log_softmax(latents.log_weights, axis=1),
            latent=latents.marginal(equation),
            family=self._families[equation],
            family_parameters=self._draws.family_parameters(equation),
        )

    def log_density(self, cases: Cases) -> ByDraw:
        """Return the joint log density of the predicted responses at their observed values."""
        latents = self._predicted_latents(cases)
        return self._condition(latents, self._predicted, cases).log_mass() - latents.log_mass()

    def draw(self, cases: Cases, random: np.random.Generator) -> Float[np.ndarray, "draws rows predicted"]:
        """Draw the predicted responses jointly, once for each posterior draw and row."""
        return self._draws.draw_responses(self._predicted_latents(cases), random)

    def _predicted_latents(self, cases: Cases) -> Latents:
        """Return the distribution of the predicted latent responses, given the first stages if this is a forecast."""
        data = self._posterior.data
        latents = self._draws.latents(cases, (*self._given, *self._predicted), self._points_for(len(cases.design)))
        latents = self._condition(latents, self._given, cases)
        if not data.absorbed or absorbed.are_drawn(self._posterior) or self._posterior.model.likelihood.is_approximate:
            return latents
        # Effects that were estimated by least squares have an error too. `Predictive` uses the first three streams.
        noise = ndtri(stratified(self._draw_count, 3 + len(self._predicted))[3:])
        errors = (latents.covariance_roots()[..., 0, :] * noise).sum(1)
        return latents.shifted(errors * np.sqrt(absorbed.leverage(data, cases.groups)))

    def _condition(self, latents: Latents, equations: Sequence[int], cases: Cases) -> Latents:
        """Condition on these observed responses. Those with a latent scale come last, as they multiply components."""
        for equation in sorted(equations, key=lambda equation: self._families[equation].is_latent):
            choice = self._choices.get(equation)
            if choice is None:
                parameters = self._draws.family_parameters(equation)
                observed = cases.observed[:, equation]
                latents = latents.given_observed(equation, self._families[equation], observed, parameters, self._nodes)
            elif equation == choice.equations[0]:
                latents = latents.given_negative(choice.equations, choice.contrasts[choice.chosen(cases.observed)])
        return latents
