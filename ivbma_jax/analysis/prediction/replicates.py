"""The endogenous variables given the instruments and controls, for posterior predictive checks."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from ivbma_jax.analysis.draws.choices import choices_of
from ivbma_jax.analysis.prediction.absorbed import are_drawn, leverage
from ivbma_jax.analysis.prediction.cases import Cases, Sample
from ivbma_jax.analysis.prediction.predictor import MOST_CELLS, Predictor
from ivbma_jax.data.checks.limits import available_memory
from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.families.prediction import NODES
from ivbma_jax.run.posterior import Posterior

Pointwise = Float[np.ndarray, "chains draws rows endogenous"]


def replicate_endogenous(posterior: Posterior) -> Pointwise:
    """X drawn afresh, on its observed scale, for every draw and fitted row."""
    values, cases, stages = _room(posterior), _cases(posterior), _stages(posterior)
    random = np.random.default_rng([posterior.settings.seed, 1])  # apart from the outcome's stream
    for draws, sample in _blocks(posterior):
        values[draws] = sample.observe(sample.latents(cases, stages), random)
    return values.reshape(*posterior.shape, *values.shape[1:])


def endogenous_log_likelihood(posterior: Posterior) -> Pointwise:
    """Of each endogenous variable on its own, and of each 0/1 column of a multinomial one."""
    values, cases, stages = _room(posterior), _cases(posterior), _stages(posterior)
    choices = [choice.equations for choice in choices_of(posterior.model) if choice.equations[0] in stages]
    for draws, sample in _blocks(posterior):
        for j in set(stages).difference(*choices):
            family, observed = posterior.model.likelihood.responses[j], cases.observed[:, j]
            seen = sample.latents(cases, [j]).seen(j, family, observed, sample.own(j), NODES)
            values[draws, :, j - stages[0]] = seen.log_mass()
        for equations in choices:
            for rows, shares in Predictor(posterior, draws, "causal", equations).blocks(cases):
                for j, share in zip(equations, shares.means()[1:], strict=True):
                    values[draws, rows, j - stages[0]] = np.log(np.where(cases.observed[rows, j], share, 1 - share))
    return values.reshape(*posterior.shape, *values.shape[1:])


def _room(posterior: Posterior) -> Float[np.ndarray, "samples rows endogenous"]:
    shape = (int(np.prod(posterior.shape)), *posterior.data.x.shape)
    if (needed := 8 * np.prod(shape, dtype=float)) > available_memory() / 2:
        raise InputError(
            f"posterior_predictive needs {needed / 1e9:,.1f} GB for the endogenous variables, which is over half of "
            "the free memory. Fit with fewer draws."
        )
    return np.empty(shape)


def _stages(posterior: Posterior) -> range:
    return range(posterior.layout.outcomes, len(posterior.layout.equations))


def _cases(posterior: Posterior) -> Cases:
    cases = Cases.of(posterior.data, posterior.layout.intercept)
    if are_drawn(posterior):
        return cases
    # Effects that were estimated add their own error.
    return cases._replace(weights=1 / (1 / cases.weights + leverage(posterior.data, cases.groups)))


def _blocks(posterior: Posterior) -> Iterator[tuple[Int[np.ndarray, " draws"], Sample]]:
    """A few draws at a time."""
    total, components = int(np.prod(posterior.shape)), posterior.model.likelihood.components
    step = max(MOST_CELLS // (len(posterior.data.y) * max(components, NODES, posterior.layout.endogenous**2)), 1)
    for start in range(0, total, step):
        yield (draws := np.arange(start, min(start + step, total))), Sample(posterior, draws)
