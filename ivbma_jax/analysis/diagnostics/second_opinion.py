"""The posterior beside the classical estimate that uses every column and assumes least.

Averaging buys precision with assumptions: that a control may be dropped, that a family has the right functional form,
that the prior suits the data. If they hold, the two estimates differ only by the classical one's extra noise, as in
Hausman's test.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtri

from ivbma_jax.analysis.classical.estimators import Estimates, liml_of
from ivbma_jax.analysis.classical.full import FullModel
from ivbma_jax.analysis.classical.ujive import jackknife_iv
from ivbma_jax.analysis.diagnostics.instruments import outcome_shares, probably_invalid, valid_instrument_model
from ivbma_jax.analysis.draws.outcomes import joint_posterior, marginal_posterior, single_equation
from ivbma_jax.analysis.draws.selection import evenly_spaced_draws
from ivbma_jax.analysis.memo import memoise
from ivbma_jax.analysis.prediction.cases import Cases
from ivbma_jax.analysis.prediction.predictor import Predictor
from ivbma_jax.analysis.reading import Reading, listing
from ivbma_jax.analysis.summaries.effects import observed_effects
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.reduction import reduce_rows
from ivbma_jax.run.posterior import Posterior

_LEVEL = 0.01  # for all of an outcome's effects together
_LEAST_NOISE = 0.5  # the difference's sd is taken as at least this share of the larger standard error
_EXPLAINS = 0.5  # a cause is named if it accounts for this share of the difference
_DRAWS = 32


class SecondOpinion(NamedTuple):
    """A linear estimate of each effect, whose standard error is robust or clustered.

    Attributes:
        name: "UJIVE"; "2SLS" if there is no instrument to spare; "LIML" where UJIVE does not exist.
    """

    name: str
    estimates: Estimates
    estimator: Callable[[FullModel], Estimates]


@memoise
def second_opinion(posterior: Posterior) -> SecondOpinion | None:
    """For one outcome equation, with the probably invalid instruments as controls. None if no estimate exists."""
    full = valid_instrument_model(posterior)
    is_leave_out = bool(posterior.data.encoding and posterior.data.encoding.judges)
    candidates = [("UJIVE", jackknife_iv)] * (full.restrictions > 0)
    candidates += [("LIML" if full.restrictions else "UJIVE" if is_leave_out else "2SLS", _robust_liml)]
    for name, estimator in candidates:
        if np.isfinite(estimates := estimator(full)).all():
            return SecondOpinion(name, estimates, estimator)
    return None


@memoise
def read_second_opinion(posterior: Posterior) -> list[Reading]:
    """A warning for the effects on one outcome equation that differ from the classical ones beyond chance."""
    if (opinion := second_opinion(posterior)) is None:
        return []
    effects, (estimate, error) = observed_effects(posterior), opinion.estimates
    mean, sd = effects["mean"].to_numpy(), effects["sd"].to_numpy()
    error = np.fmax(error, _liml(valid_instrument_model(posterior))[1])
    noise = np.sqrt(np.maximum(np.abs(error**2 - sd**2), (_LEAST_NOISE * np.maximum(error, sd)) ** 2))
    limit = noise * ndtri(1 - _LEVEL / 2 / len(mean))
    if not (far := np.abs(mean - estimate) > limit).any():
        return []

    names, worst = listing(effects.index[far]), int(np.argmax(np.abs(mean - estimate) / noise))
    figures = (
        f"{mean[worst]:.3g} against {estimate[worst]:.3g}, whose standard error is {opinion.estimates[1, worst]:.2g}"
    )
    if opinion.name == "UJIVE" and valid_instrument_model(posterior).restrictions:
        figures += f" (LIML gives {_liml(valid_instrument_model(posterior))[0, worst]:.3g})"
    if posterior.model.likelihood.is_latent[0] and (np.abs(_implied(posterior, opinion) - estimate) <= limit).all():
        text = (
            f"The average effect of {names} differs from {opinion.name}: {figures}. The fitted model would give that "
            "linear estimate too, which weighs the rows differently. So the gap rests on the family's functional form."
        )
        return [Reading(text)]
    text = f"The effect of {names} differs from {opinion.name} beyond chance: {figures}."
    return [Reading(f"{text} {_likely_cause(posterior, worst, mean[worst], estimate[worst])}", True)]


def _liml(full: FullModel) -> Estimates:
    return liml_of(full)


def _robust_liml(full: FullModel) -> Estimates:
    return _liml(full._replace(data=replace(full.data, robust=True)))


def _implied(posterior: Posterior, opinion: SecondOpinion) -> Float[np.ndarray, " endogenous"]:
    """The classical estimate with each row's outcome replaced by its expectation under the fit."""
    data, name = posterior.data, posterior.layout.names.outcome
    outcome = marginal_posterior(joint_posterior(posterior), name)  # a multinomial needs all its equations
    equations = tuple(range(outcome.layout.outcomes))
    category = 0 if len(equations) == 1 else 1 + outcome.layout.equations.index(name)
    predictor, expected = (
        Predictor(outcome, evenly_spaced_draws(outcome, _DRAWS), "forecast", equations),
        np.empty(len(data.y)),
    )
    for rows, predictive in predictor.blocks(Cases.of(outcome.data, data.intercept)):
        means = predictive.means().mean(-2)
        expected[rows] = means.reshape(-1, means.shape[-1])[category]
    invalid, names = list(probably_invalid(posterior).index), data.names
    valid = [name for name in names.instruments if name not in invalid]
    return opinion.estimator(FullModel.of(_with_outcome(data, expected), valid, [*names.controls, *invalid]))[0]


def _with_outcome(data: Dataset, y: Float[np.ndarray, " rows"]) -> Dataset:
    if data.groups is not None:
        from ivbma_jax.data.projections.absorb import remove_effects

        remove_effects(y[:, None], data.groups, data.weights, data.absorbed)
    return replace(data, y=y, reduction=reduce_rows([data.x, data.w, data.z, y], data.weights, data.absorbed_rank))


def _likely_cause(posterior: Posterior, effect: int, mean: float, estimate: float) -> str:
    """Find the classical estimate that comes close to the posterior's, and say what it assumes."""
    data, names, likelihood = posterior.data, posterior.layout.names, posterior.model.likelihood
    shares, invalid = outcome_shares(posterior), list(probably_invalid(posterior).index)
    valid = [name for name in names.instruments if name not in invalid]
    kept = [name for name in names.controls if shares[name] > 0.5] + invalid
    acting = pd.Series(posterior.pooled("first_stage_included").any(1).mean(0), posterior.layout.first_stage_terms)
    used = [name for name in (*valid, *names.controls) if acting[name] > 0.5 and name not in kept]
    borrowed = [name for name in used if name in names.controls]

    def liml(instruments: list[str], controls: list[str]) -> float:
        return float(_liml(FullModel.of(data, instruments, controls))[0, effect])

    def explains(value: float) -> bool:
        return abs(value - mean) < (1 - _EXPLAINS) * abs(estimate - mean)

    if explains(liml(valid, [*names.controls, *invalid])):
        return (
            "The likely cause is the likelihood, which LIML shares: it drifts when the instruments disagree, when the "
            "effect differs between units, or when many instruments meet unequal variances."
        )
    if explains(without := liml(valid + borrowed, kept)):
        dropped = {term: list(own) for term, own in names.terms if set(own) <= set(names.controls) - set(kept)}
        grouped = {column for own in dropped.values() for column in own}
        dropped |= {name: [name] for name in names.controls if name not in grouped and name not in kept}
        shifts = {
            term: abs(liml([name for name in valid + borrowed if name not in own], kept + own) - without)
            for term, own in dropped.items()
        }
        culprits = sorted((term for term in shifts if shifts[term] >= max(shifts.values()) / 2), key=shifts.__getitem__)
        return (
            f"The likely cause is a dropped control: {listing(reversed(culprits))}. To keep "
            f"{'it' if len(culprits) == 1 else 'them'} in, use ivb.Prior(always={culprits[::-1][:6]!r})."
        )
    if likelihood.has_latent:
        latent = names.responses(np.array(posterior.layout.equations)[likelihood.is_latent].tolist())
        return (
            f"The likely cause is the functional form of the family for {listing(latent)}, from which the effect is "
            "partly taken. The linear fit, without families, takes it from the instruments alone."
        )
    if likelihood.needs_rows:
        return f"The likely cause is errors={likelihood.errors!r}, which gives less weight to rows with large errors."
    if len(used) < len(valid + borrowed) and explains(liml(used, kept)):
        return "The likely cause is the choice among the instruments, which do not all point to the same effect."
    return "The likely cause is the prior. See how the effect moves in ivb.sensitivity."


def second_opinions(posterior: Posterior) -> dict[str, SecondOpinion | None]:
    """By outcome equation."""
    return {name: second_opinion(single_equation(posterior, name)) for name in posterior.layout.names.outcomes}
