"""From posterior draws and rows to the outcomes' distribution."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.special import log_softmax, ndtri

from ivbma_jax.analysis.draws.choices import Choice, choices_of
from ivbma_jax.analysis.prediction import absorbed
from ivbma_jax.analysis.prediction.cases import Cases, Sample
from ivbma_jax.analysis.prediction.distribution import Predictive, stratified
from ivbma_jax.analysis.prediction.latents import ByDraw, Latents
from ivbma_jax.analysis.prediction.points import GAUSS_NODES, Points, gauss, sobol
from ivbma_jax.analysis.prediction.shares import Shares
from ivbma_jax.errors import InputError, nearest
from ivbma_jax.likelihood.families.prediction import NODES
from ivbma_jax.likelihood.families.probit import Probit
from ivbma_jax.run.posterior import Posterior

KINDS = ("forecast", "causal")
MOST_CELLS = 1_000_000  # in one block's largest array
_NODES_EACH = (1, 64, 24)  # of the quadrature over each latent first-stage error, by how many there are
# Quasi-random points: to condition on latent first stages, for categories' probabilities, and for their mean over rows.
_MANY_POINTS, _SOME_POINTS, _FEW_POINTS = 128, 32, 16


def check_kind(kind: str) -> None:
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
        self._posterior, self._count, self._families = posterior, len(draws), likelihood.responses
        self._sample, self._wanted = Sample(posterior, draws), tuple(equations or range(layout.outcomes))
        self._stages = tuple(range(layout.outcomes, len(layout.equations))) if kind == "forecast" else ()
        every = (*self._stages, *self._wanted)
        choices = [choice for choice in choices_of(posterior.model) if choice.equations[0] in every]
        self._choices = {equation: choice for choice in choices for equation in choice.equations}

        # A lone outcome's latent value is left to its family.
        hidden = [index for index in (every if len(self._wanted) > 1 else self._stages) if likelihood.is_latent[index]]
        self._points: Callable[[int], Points | None] = lambda rows: None
        width = NODES ** any(self._families[equation].has_link for equation in self._wanted)
        if not choices and len(hidden) < len(_NODES_EACH) and set(hidden) <= set(self._stages):
            self._nodes = _NODES_EACH[len(hidden)]
            width = max(len(every) ** 2, self._nodes ** len(hidden) * width)
        else:
            probits = [equation for equation in hidden if isinstance(self._families[equation], Probit)]
            self._choices = {equation: Choice("", ("0", "1"), (equation,)) for equation in probits} | self._choices
            self._nodes, self._points = NODES, self._rule(hidden, for_averages)
            width = max(len(every) ** 2, width, NODES ** bool(set(hidden) - set(self._choices)))
        points = self._points(1)
        self.cells = self._sample.errors.weights.shape[1] * width * (len(points.log_weights) if points else 1)

    def _rule(self, hidden: list[int], for_averages: bool) -> Callable[[int], Points]:
        """The points for a block of so many rows. A t's scale takes an axis, and the last latent value needs none."""
        axes = len(hidden) - (set(self._wanted) <= set(hidden)) + (self._sample.errors.df is not None)
        is_smooth, seeds = set(hidden) <= set(self._choices), itertools.count()
        if for_averages and axes > 1:
            return lambda rows: sobol(axes, _FEW_POINTS, self._count, rows, next(seeds))
        if is_smooth and axes < len(GAUSS_NODES):
            points = gauss(axes)
        else:
            points = sobol(axes, _MANY_POINTS if set(hidden) & set(self._stages) else _SOME_POINTS, self._count)
        return lambda rows: points

    def spans(self, cases: Cases) -> Iterator[slice]:
        """A few rows at a time, to bound the memory."""
        step = max(MOST_CELLS // (self.cells * self._count), 1)
        return (slice(start, start + step) for start in range(0, len(cases.design), step))

    def blocks(self, cases: Cases) -> Iterator[tuple[slice, Predictive | Shares]]:
        return ((rows, self(cases.take(rows))) for rows in self.spans(cases))

    def __call__(self, cases: Cases) -> Predictive | Shares:
        """For one response, which may be a multinomial."""
        latents, first = self._latents(cases), self._wanted[0]
        if first in self._choices:
            return Shares(latents, self._choices[first])
        log_weights = log_softmax(latents.log_weights, axis=1)
        return Predictive(log_weights, latents.bell(first), self._families[first], self._sample.own(first))

    def log_density(self, cases: Cases) -> ByDraw:
        """Of the observed responses, jointly."""
        latents = self._latents(cases)
        return self._seen(latents, self._wanted, cases).log_mass() - latents.log_mass()

    def draw(self, cases: Cases, random: np.random.Generator) -> Float[np.ndarray, "draws rows wanted"]:
        return self._sample.observe(self._latents(cases), random)

    def _latents(self, cases: Cases) -> Latents:
        latents = self._sample.latents(cases, (*self._stages, *self._wanted), self._points(len(cases.design)))
        latents, data = self._seen(latents, self._stages, cases), self._posterior.data
        if not data.absorbed or absorbed.are_drawn(self._posterior):
            return latents
        # Effects that were estimated by least squares have an error of their own.
        noise = ndtri(stratified(self._count, 3 + len(self._wanted))[3:])
        errors = (latents.roots()[..., 0, :] * noise).sum(1)
        return latents.shifted(errors * np.sqrt(absorbed.leverage(data, cases.groups)))

    def _seen(self, latents: Latents, equations: Sequence[int], cases: Cases) -> Latents:
        """Latent responses come last, since they multiply the components."""
        for equation in sorted(equations, key=lambda equation: self._families[equation].is_latent):
            if (choice := self._choices.get(equation)) is None:
                observed, own = cases.observed[:, equation], self._sample.own(equation)
                latents = latents.seen(equation, self._families[equation], observed, own, self._nodes)
            elif equation == choice.equations[0]:
                latents = latents.negative(choice.equations, choice.contrasts[choice.chosen(cases.observed)])
        return latents
