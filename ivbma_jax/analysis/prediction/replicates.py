"""The endogenous variables given the instruments and controls, for posterior predictive checks."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from ivbma_jax.analysis.draws.choices import choices_of
from ivbma_jax.analysis.prediction.absorbed import are_drawn, leverage
from ivbma_jax.analysis.prediction.cases import Cases, DrawSubset
from ivbma_jax.analysis.prediction.predictor import MOST_CELLS, Predictor
from ivbma_jax.data.checks.limits import available_memory
from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.families.base.prediction import NODES
from ivbma_jax.run.posterior import Posterior

Pointwise = Float[np.ndarray, "chains draws rows endogenous"]


def replicate_endogenous(posterior: Posterior) -> Pointwise:
    """Draw X afresh, on its observed scale, for every draw and fitted row."""
    values = _allocate(posterior)
    cases = _cases(posterior)
    random = np.random.default_rng([posterior.settings.seed, 1])  # apart from the outcome's stream
    for draws, subset in _blocks_of_draws(posterior):
        values[draws] = subset.draw_responses(subset.latents(cases, _first_stages(posterior)), random)
    return values.reshape(*posterior.shape, *values.shape[1:])


def endogenous_log_likelihood(posterior: Posterior) -> Pointwise:
    """Compute the marginal log likelihood of each endogenous variable, and of each 0/1 column of a multinomial one."""
    values = _allocate(posterior)
    cases = _cases(posterior)
    stages = _first_stages(posterior)
    choices = [choice.equations for choice in choices_of(posterior.model) if choice.equations[0] in stages]
    for draws, subset in _blocks_of_draws(posterior):
        for j in set(stages).difference(*choices):
            family = posterior.model.likelihood.responses[j]
            latents = subset.latents(cases, [j])
            latents = latents.given_observed(j, family, cases.observed[:, j], subset.family_parameters(j), NODES)
            values[draws, :, j - stages[0]] = latents.log_mass()
        for equations in choices:
            for rows, categories in Predictor(posterior, draws, "causal", equations).blocks(cases):
                for j, probability in zip(equations, categories.means()[1:], strict=True):
                    of_observed = np.where(cases.observed[rows, j], probability, 1 - probability)
                    values[draws, rows, j - stages[0]] = np.log(of_observed)
    return values.reshape(*posterior.shape, *values.shape[1:])


def _allocate(posterior: Posterior) -> Float[np.ndarray, "samples rows endogenous"]:
    """Allocate a value for every draw, row and endogenous variable, if they fit in memory."""
    shape = (int(np.prod(posterior.shape)), *posterior.data.x.shape)
    if (needed := 8 * np.prod(shape, dtype=float)) > available_memory() / 2:
        raise InputError(
            f"posterior_predictive needs {needed / 1e9:,.1f} GB for the endogenous variables, which is over half of "
            "the free memory. Fit with fewer draws."
        )
    return np.empty(shape)


def _first_stages(posterior: Posterior) -> range:
    """Return the positions of the first stages among the equations."""
    return range(posterior.layout.outcomes, len(posterior.layout.equations))


def _cases(posterior: Posterior) -> Cases:
    """Return the fitted rows, with variances that allow for the error in estimated fixed effects."""
    cases = Cases.of(posterior.data, posterior.layout.intercept)
    if are_drawn(posterior):
        return cases
    return cases._replace(weights=1 / (1 / cases.weights + leverage(posterior.data, cases.groups)))


def _blocks_of_draws(posterior: Posterior) -> Iterator[tuple[Int[np.ndarray, " draws"], DrawSubset]]:
    """Yield the draws a few at a time, to bound the memory."""
    total = int(np.prod(posterior.shape))
    cells_per_row = max(posterior.model.likelihood.components, NODES, posterior.layout.endogenous**2)
    step = max(MOST_CELLS // (len(posterior.data.y) * cells_per_row), 1)
    for start in range(0, total, step):
        draws = np.arange(start, min(start + step, total))
        yield draws, DrawSubset(posterior, draws)
