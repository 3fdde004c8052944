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
from ivbma_jax.analysis.classical.full import FullModel, full_model
from ivbma_jax.analysis.classical.ujive import jackknife_iv
from ivbma_jax.analysis.diagnostics.instruments import outcome_inclusion, probably_invalid, valid_instrument_model
from ivbma_jax.analysis.draws.outcomes import joint_posterior, marginal_posterior, single_equation
from ivbma_jax.analysis.draws.selection import evenly_spaced_draws
from ivbma_jax.analysis.memo import memoise
from ivbma_jax.analysis.prediction.cases import Cases
from ivbma_jax.analysis.prediction.predictor import Predictor
from ivbma_jax.analysis.reading import Reading, listing
from ivbma_jax.analysis.summaries.direct_effects import plausibly_exogenous
from ivbma_jax.analysis.summaries.effects import observed_effects
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.names import Names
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
        estimates: the effects and their standard errors.
        estimator: the function that gave them.
    """

    name: str
    estimates: Estimates
    estimator: Callable[[FullModel], Estimates]


@memoise
def second_opinion(posterior: Posterior) -> SecondOpinion | None:
    """Estimate a single outcome equation classically, with the probably invalid instruments as controls.

    The result is None if no estimate exists.
    """
    full = valid_instrument_model(posterior)
    candidates: list[tuple[str, Callable[[FullModel], Estimates]]] = []
    if full.restrictions > 0:
        candidates.append(("UJIVE", jackknife_iv))
    if full.restrictions:
        candidates.append(("LIML", _robust_liml))
    else:  # LIML is then 2SLS, and on a leave-out value that is UJIVE
        is_leave_out = posterior.data.encoding and posterior.data.encoding.judges
        candidates.append(("UJIVE" if is_leave_out else "2SLS", _robust_liml))
    for name, estimator in candidates:
        estimates = estimator(full)
        if np.isfinite(estimates).all():
            return SecondOpinion(name, estimates, estimator)
    return None


@memoise
def read_second_opinion(posterior: Posterior) -> list[Reading]:
    """Warn of the effects in a single outcome equation that differ from the classical ones beyond chance."""
    opinion = second_opinion(posterior)
    if opinion is None:
        return []
    effects = observed_effects(posterior)
    mean, sd = effects["mean"].to_numpy(), effects["sd"].to_numpy()
    estimate, error = opinion.estimates
    model = valid_instrument_model(posterior)
    liml, liml_error = liml_of(model)

    # Hausman's variance of the difference is the difference of the variances.
    larger_error = np.fmax(error, liml_error)
    least_variance = (_LEAST_NOISE * np.maximum(larger_error, sd)) ** 2
    difference_sd = np.sqrt(np.maximum(np.abs(larger_error**2 - sd**2), least_variance))
    limit = difference_sd * ndtri(1 - _LEVEL / 2 / len(mean))
    is_far = np.abs(mean - estimate) > limit
    if not is_far.any():
        return []

    names = listing(effects.index[is_far])
    worst = int(np.argmax(np.abs(mean - estimate) / difference_sd))
    figures = f"{mean[worst]:.3g} against {estimate[worst]:.3g}, whose standard error is {error[worst]:.2g}"
    if opinion.name == "UJIVE" and model.restrictions:
        figures += f" (LIML gives {liml[worst]:.3g})"
    if plausible := plausibly_exogenous(posterior):
        cause = f"Unlike the posterior, {opinion.name} allows {listing(plausible)} no direct effect."
        return [Reading(f"The effect of {names} differs from {opinion.name}: {figures}. {cause}")]
    is_latent = posterior.model.likelihood.is_latent[0]
    if is_latent and (np.abs(_implied_estimate(posterior, opinion) - estimate) <= limit).all():
        text = (
            f"The average effect of {names} differs from {opinion.name}: {figures}. The fitted model would give that "
            "linear estimate too, which weighs the rows differently. So the gap rests on the family's functional form."
        )
        return [Reading(text)]
    text = f"The effect of {names} differs from {opinion.name} beyond chance: {figures}."
    return [Reading(f"{text} {_likely_cause(posterior, worst, mean[worst], estimate[worst])}", worrying=True)]


def _valid_and_invalid(posterior: Posterior) -> tuple[list[str], list[str]]:
    """Divide the named instruments into those that are probably valid, and those that are probably not."""
    invalid = list(probably_invalid(posterior).index)
    return [name for name in posterior.layout.names.instruments if name not in invalid], invalid


def _robust_liml(full: FullModel) -> Estimates:
    """Compute LIML with standard errors that are at least robust."""
    return liml_of(full._replace(data=replace(full.data, robust=True)))


def _implied_estimate(posterior: Posterior, opinion: SecondOpinion) -> Float[np.ndarray, " endogenous"]:
    """Recompute the classical estimate with each row's outcome replaced by its expectation under the fit."""
    data = posterior.data
    name = posterior.layout.names.outcome
    outcome = marginal_posterior(joint_posterior(posterior), name)  # a multinomial needs all its equations
    equations = tuple(range(outcome.layout.outcomes))
    category = 0 if len(equations) == 1 else 1 + outcome.layout.equations.index(name)
    predictor = Predictor(outcome, evenly_spaced_draws(outcome, _DRAWS), "forecast", equations)
    expected = np.empty(len(data.y))
    for rows, predictive in predictor.blocks(Cases.of(outcome.data, data.intercept)):
        means = predictive.means().mean(-2)
        expected[rows] = means.reshape(-1, means.shape[-1])[category]
    if valid_instrument_model(posterior) is full_model(data):
        return opinion.estimator(full_model(_with_outcome(data, expected)))[0]
    valid, invalid = _valid_and_invalid(posterior)
    return opinion.estimator(FullModel.of(_with_outcome(data, expected), valid, [*data.names.controls, *invalid]))[0]


def _with_outcome(data: Dataset, y: Float[np.ndarray, " rows"]) -> Dataset:
    """Return the data with another outcome, from which any fixed effects are removed in place."""
    if data.groups is not None:
        from ivbma_jax.data.projections.absorb import remove_effects

        remove_effects(y[:, None], data.groups, data.weights, data.absorbed)
    return replace(data, y=y, reduction=reduce_rows([data.x, data.w, data.z, y], data.weights, data.absorbed_rank))


def _likely_cause(posterior: Posterior, effect: int, mean: float, estimate: float) -> str:
    """Say why an effect's posterior `mean` differs from the classical `estimate`.

    The posterior's assumptions are given to LIML one at a time, until it comes close to the posterior.
    """
    layout, names, likelihood = posterior.layout, posterior.layout.names, posterior.model.likelihood
    valid, invalid = _valid_and_invalid(posterior)
    in_outcome = outcome_inclusion(posterior)
    in_first_stage = pd.Series(posterior.pooled("first_stage_included").any(1).mean(0), layout.first_stage_terms)
    # The roles that the posterior probably gives, and all that it could take as instruments.
    kept_controls = [name for name in names.controls if in_outcome[name] > 0.5] + invalid
    acting = [name for name in (*valid, *names.controls) if in_first_stage[name] > 0.5 and name not in kept_controls]
    available = valid + [name for name in acting if name in names.controls]

    def liml(instruments: list[str], controls: list[str]) -> float:
        return float(liml_of(FullModel.of(posterior.data, instruments, controls))[0, effect])

    def explains(value: float) -> bool:
        return abs(value - mean) < (1 - _EXPLAINS) * abs(estimate - mean)

    if posterior.settings.prior.diffuse == "dreze":
        return "The likely cause is Drèze's prior, which pulls towards least squares as instruments are added."
    if explains(liml(valid, [*names.controls, *invalid])):
        return (
            "The likely cause is the likelihood, which LIML shares: it drifts when the instruments disagree, when the "
            "effect differs between units, or when many instruments meet unequal variances."
        )
    if posterior.model.slab.stated is not None:
        return "The likely cause is the prior that you stated in coefficients. Compare a fit without it."
    with_kept_controls = liml(available, kept_controls)
    if explains(with_kept_controls):
        shifts = {}
        for term, columns in _dropped_terms(names, kept_controls).items():
            restored = liml([name for name in available if name not in columns], kept_controls + columns)
            shifts[term] = abs(restored - with_kept_controls)
        large = [term for term, shift in shifts.items() if shift >= max(shifts.values()) / 2]
        culprits = sorted(large, key=shifts.__getitem__)[::-1]
        return (
            f"The likely cause is a dropped control: {listing(culprits)}. To keep "
            f"{'it' if len(culprits) == 1 else 'them'} in, use ivb.Prior(always={culprits[:6]!r})."
        )
    if likelihood.has_latent:
        latent = names.responses(np.array(layout.equations)[likelihood.is_latent].tolist())
        return (
            f"The likely cause is the functional form of the family for {listing(latent)}, from which the effect is "
            "partly taken. The linear fit, without families, takes it from the instruments alone."
        )
    if likelihood.needs_rows:
        return f"The likely cause is the {likelihood.errors} errors, which give less weight to rows with large errors."
    if len(acting) < len(available) and explains(liml(acting, kept_controls)):
        return "The likely cause is the choice among the instruments, which do not all point to the same effect."
    return "The likely cause is the prior. See how the effect moves in ivb.sensitivity."


def _dropped_terms(names: Names, kept: list[str]) -> dict[str, list[str]]:
    """Group the controls that are not `kept` by term. Where a term is only partly dropped, each column stands alone."""
    dropped = [name for name in names.controls if name not in kept]
    terms = {term: list(columns) for term, columns in names.terms if set(columns) <= set(dropped)}
    grouped = {column for columns in terms.values() for column in columns}
    return terms | {name: [name] for name in dropped if name not in grouped}


def second_opinions(posterior: Posterior) -> dict[str, SecondOpinion | None]:
    """Return the second opinion on each outcome equation, by name."""
    return {name: second_opinion(single_equation(posterior, name)) for name in posterior.layout.names.outcomes}
