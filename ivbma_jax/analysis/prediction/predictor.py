"""From posterior draws and rows to the outcomes' distribution."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.special import log_softmax, ndtri

from ...errors import InputError, nearest
from ...families.probit import Probit
from ...model.family import NODES
from ...run.posterior import Posterior
from ..choices import Choice, choices_of
from . import absorbed
from .cases import Cases, Sample
from .distribution import Predictive, stratified
from .latents import ByDraw, Latents, cube
from .shares import Shares

KINDS = ("forecast", "causal")
MOST_CELLS = 1_000_000  # in one block's largest array
_NODES_EACH = (1, 64, 24)  # of the quadrature over each latent first-stage error, by how many there are


def check_kind(kind: str) -> None:
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"There is no kind={kind!r}. {nearest(str(kind), KINDS)}")


class Predictor:
    """The distribution of some equations' responses, by default the outcomes', under some of the draws.

    A forecast conditions on one first stage after another; a causal prediction on none.

    Attributes:
        cells: roughly the work for one draw and row, and at least the size of the largest array.
    """

    def __init__(
        self, posterior: Posterior, draws: Int[np.ndarray, " draws"], kind: str, equations: Sequence[int] = ()
    ) -> None:
        check_kind(kind)
        layout, likelihood = posterior.layout, posterior.model.likelihood
        self._posterior, self._count, self._families = posterior, len(draws), likelihood.responses
        self._sample, self._wanted = Sample(posterior, draws), tuple(equations or range(layout.outcomes))
        self._stages = tuple(range(layout.outcomes, len(layout.equations))) if kind == "forecast" else ()
        every = (*self._stages, *self._wanted)
        self._choices = {
            equation: choice
            for choice in choices_of(posterior.model)
            for equation in choice.equations
            if equation in every
        }
        self._points, components = None, self._sample.errors.weights.shape[1]
        linked = NODES ** any(self._families[equation].has_link for equation in self._wanted)
        open_ones = [equation for equation in every if likelihood.is_latent[equation]]
        if len(self._wanted) == 1 and self._wanted[0] in open_ones:  # which its family integrates
            open_ones.pop()
        if not self._choices and len(open_ones) < len(_NODES_EACH) and set(open_ones) <= set(self._stages):
            self._nodes = _NODES_EACH[len(open_ones)]
            self.cells = components * max(len(every) ** 2, self._nodes ** len(open_ones) * linked)
            return
        probits = [equation for equation in open_ones if isinstance(self._families[equation], Probit)]
        self._choices = {equation: Choice("", ("0", "1"), (equation,)) for equation in probits} | self._choices
        is_smooth = set(open_ones) <= set(self._choices)
        axes = len(open_ones) - (set(self._wanted) <= set(open_ones)) + (self._sample.errors.df is not None)
        self._points, self._nodes = cube(axes, is_smooth, len(draws)), 1
        self.cells = components * len(self._points.log_weights) * max(len(every) ** 2, linked, NODES ** (not is_smooth))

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
        latents = self._sample.latents(cases, (*self._stages, *self._wanted), self._points)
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
