"""The rows to predict, and the latent responses that some posterior draws give them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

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
        weights: precisions, unless the outcome's family is approximated. They then count for nothing.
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
        """Arrange the fitted rows, or new ones, for prediction."""
        ones = np.ones(len(rows.y))
        y = np.column_stack([rows.y])
        design = np.hstack([rows.x, np.ones((len(y), int(intercept))), rows.w, rows.z], dtype=float)
        observed = (np.hstack([y, rows.x]) if rows.observed is None else rows.observed).astype(float)
        offset = np.column_stack([rows.offset]) if isinstance(rows, Rows) else observed[:, : y.shape[1]] - y
        weights = ones if rows.weights is None else rows.weights.astype(float)
        exposure = ones if rows.exposure is None else rows.exposure.astype(float)
        return cls(design, weights, observed, offset, rows.groups, exposure)

    @property
    def complete(self) -> np.ndarray:
        """Whether each row has every value that a prediction needs."""
        return np.isfinite(self.design).all(1) & np.isfinite(self.weights + self.offset.sum(1) + self.exposure)

    def take(self, rows: slice | np.ndarray) -> "Cases":
        """Keep some of the rows."""
        return Cases(*(None if part is None else part[rows] for part in self))  # type: ignore[arg-type]


class DrawSubset(dict):
    """Some of the pooled draws, by name. Each quantity is fetched when it is first asked for.

    Attributes:
        errors: the errors' distribution under each of these draws.
    """

    def __init__(self, posterior: Posterior, draws: Int[np.ndarray, " draws"]) -> None:
        self._posterior = posterior
        self._draws = draws
        self._likelihood = posterior.model.likelihood
        self.errors = self._likelihood.error_model.components(self)

    def __missing__(self, name: str) -> np.ndarray:
        return self.setdefault(name, self._posterior.pooled(name)[self._draws].astype(float))

    def family_parameters(self, equation: int) -> Float[np.ndarray, "parameters draws 1 1"] | None:
        """Return the parameters of an equation's family, such as cut points, or None if it has none."""
        name = self._likelihood.responses[equation].recorded_as(equation)
        return None if name is None else self[name].T[..., None, None]

    def latents(self, cases: Cases, equations: Sequence[int], points: Points | None = None) -> Latents:
        """Return the joint distribution of these equations' latent responses, before any is observed."""
        weights, means, covs, df = self.errors
        precisions = np.ones_like(cases.weights) if self._likelihood.is_approximate else cases.weights
        fits = zip(equations, self._linear_predictors(cases, equations), strict=True)
        return Latents(
            log_weights=np.log(np.maximum(weights, np.finfo(float).tiny))[..., None],
            locations={equation: fit[:, None] + means[..., equation, None] for equation, fit in fits},
            covs=np.moveaxis(covs, (2, 3), (0, 1))[np.ix_(equations, equations)][..., None],
            variance_factor=1 / precisions[None, None],
            df=None if df is None else df[:, None, None],
            points=points,
        )

    def _linear_predictors(self, cases: Cases, equations: Sequence[int]) -> Iterator[ByDraw]:
        """Yield each of these equations' latent response, less its error."""
        design = cases.design
        outcomes, r = self._posterior.layout.outcomes, self._posterior.layout.endogenous
        effects: Any
        if absorbed.are_drawn(self._posterior):
            assert cases.groups is not None
            effects = absorbed.drawn_effects(self._posterior, self._draws, cases.groups)
        else:  # the least-squares effects, which are what demeaning removed
            effects = np.hstack([cases.offset, cases.observed[:, outcomes:] - design[:, :r]]).T
            if self._likelihood.is_approximate and cases.groups is not None:
                effects = [absorbed.count_effects(self._posterior, self, cases.groups), *effects[1:]]
        for equation in equations:
            if equation < outcomes:
                coef = self["outcome_coef"].reshape(len(self._draws), outcomes, -1)[:, equation]
                fit = coef @ design[:, : coef.shape[1]].T
            else:
                fit = self["first_stage_coef"][:, equation - outcomes] @ design[:, r:].T
            yield fit + effects[equation] + self._likelihood.offset(equation, design, cases.exposure)

    def draw_responses(self, latents: Latents, random: np.random.Generator) -> Float[np.ndarray, "draws rows unknown"]:
        """Draw the unknown responses jointly, once for each posterior draw and row, on their observed scales."""
        values = latents.draw(random)
        observed: dict[int, ByDraw] = {}
        for choice in choices_of(self._posterior.model):
            if choice.equations[0] in values:
                columns = choice.observe(np.array([values[equation] for equation in choice.equations]))
                observed |= dict(zip(choice.equations, columns, strict=True))
        for equation in sorted(values.keys() - observed):
            family = self._likelihood.responses[equation]
            parameters = self.family_parameters(equation)
            observed[equation] = family.observe(values[equation][:, None], parameters, random)[:, 0]
        return np.stack([observed[equation] for equation in values], -1)
