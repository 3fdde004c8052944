"""Rows to predict, and what some draws make of them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ivbma_jax.analysis.draws.choices import choices_of
from ivbma_jax.analysis.prediction import absorbed
from ivbma_jax.analysis.prediction.latents import ByDraw, Latents
from ivbma_jax.analysis.prediction.points import Points
from ivbma_jax.data.dataset import Dataset, Rows
from ivbma_jax.run.posterior import Posterior


class Cases(NamedTuple):
    """Rows to predict.

    Attributes:
        design: [X, intercept, W, Z], less any absorbed effects.
        weights: precisions.
        observed: [y, X] as given.
        offset: the outcomes' absorbed effects by least squares.
        groups: the levels of the absorbed factors, if the fit kept them.
        exposure: what the mean of every count is proportional to.
    """

    design: Float[np.ndarray, "rows columns"]
    weights: Float[np.ndarray, " rows"]
    observed: Float[np.ndarray, "rows equations"]
    offset: Float[np.ndarray, "rows outcomes"]
    groups: Int[np.ndarray, "rows factors"] | None
    exposure: Float[np.ndarray, " rows"]

    @classmethod
    def of(cls, rows: Dataset | Rows, intercept: bool) -> "Cases":
        ones, y = np.ones(len(rows.y)), np.column_stack([rows.y])
        design = np.hstack([rows.x, ones[:, None][:, : int(intercept)], rows.w, rows.z], dtype=float)
        observed = (np.hstack([y, rows.x]) if rows.observed is None else rows.observed).astype(float)
        offset = np.column_stack([rows.offset]) if isinstance(rows, Rows) else observed[:, : y.shape[1]] - y
        weights, exposure = (ones if part is None else part.astype(float) for part in (rows.weights, rows.exposure))
        return cls(design, weights, observed, offset, rows.groups, exposure)

    @property
    def complete(self) -> np.ndarray:
        return np.isfinite(self.design).all(1) & np.isfinite(self.weights + self.offset.sum(1) + self.exposure)

    def take(self, rows: slice | np.ndarray) -> "Cases":
        return Cases(*(None if part is None else part[rows] for part in self))  # type: ignore[arg-type]


class Sample(dict):
    """Some of the pooled draws, each quantity fetched when it is first asked for."""

    def __init__(self, posterior: Posterior, draws: Int[np.ndarray, " draws"]) -> None:
        self._posterior, self._draws, self._likelihood = posterior, draws, posterior.model.likelihood
        self.errors = self._likelihood.error_model.components(self)

    def __missing__(self, name: str) -> np.ndarray:
        return self.setdefault(name, self._posterior.pooled(name)[self._draws].astype(float))

    def own(self, equation: int) -> Float[np.ndarray, "own draws 1 1"] | None:
        """The parameters of an equation's family."""
        name = self._likelihood.responses[equation].recorded_as(equation)
        return None if name is None else self[name].T[..., None, None]

    def latents(self, cases: Cases, equations: Sequence[int], points: Points | None = None) -> Latents:
        """These equations' latent responses, before any is observed."""
        weights, means, covs, df = self.errors
        fits = zip(equations, self.fitted(cases, equations), strict=True)
        return Latents(
            log_weights=np.log(np.maximum(weights, np.finfo(float).tiny))[..., None],
            locations={equation: fit[:, None] + means[..., equation, None] for equation, fit in fits},
            covs=np.moveaxis(covs, (2, 3), (0, 1))[np.ix_(equations, equations)][..., None],
            spread=1 / cases.weights[None, None],
            df=None if df is None else df[:, None, None],
            points=points,
        )

    def fitted(self, cases: Cases, equations: Sequence[int]) -> Iterator[ByDraw]:
        """These equations' latent responses, less their errors."""
        design, m, r = cases.design, self._posterior.layout.outcomes, self._posterior.layout.endogenous
        if absorbed.are_drawn(self._posterior):
            assert cases.groups is not None
            effects = absorbed.drawn_effects(self._posterior, self._draws, cases.groups)
        else:
            effects = np.hstack([cases.offset, cases.observed[:, m:] - design[:, :r]]).T
        for equation in equations:
            if equation < m:
                coef = self["outcome_coef"].reshape(len(self._draws), m, -1)[:, equation]
                fit = coef @ design[:, : coef.shape[1]].T
            else:
                fit = self["first_stage_coef"][:, equation - m] @ design[:, r:].T
            yield fit + effects[equation] + self._likelihood.offset(equation, design, cases.exposure)

    def observe(self, latents: Latents, random: np.random.Generator) -> Float[np.ndarray, "draws rows unknown"]:
        """One joint draw of the responses that are unknown, on their observed scales."""
        values = latents.draw(random)
        seen: dict[int, ByDraw] = {}
        for choice in choices_of(self._posterior.model):
            if choice.equations[0] in values:
                columns = choice.observe(np.array([values[equation] for equation in choice.equations]))
                seen |= dict(zip(choice.equations, columns, strict=True))
        for equation in sorted(values.keys() - seen):
            family = self._likelihood.responses[equation]
            seen[equation] = family.observe(values[equation][:, None], self.own(equation), random)[:, 0]
        return np.stack([seen[equation] for equation in values], -1)
