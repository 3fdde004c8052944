"""The marginal posterior of one of several outcomes, on which every analysis of one outcome runs unchanged."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ivbma_jax.analysis.draws.choices import choices_of
from ivbma_jax.errors import InputError, nearest
from ivbma_jax.prior.prior import Prior
from ivbma_jax.run.compiled.loop import Record
from ivbma_jax.run.posterior import Posterior, by_outcome, recorded_axes
from ivbma_jax.run.prior_draws.prior_draws import prior_draws

_BY_EQUATION = ("error_scale", "equation_inclusion", "expected_size", "max_size")


def outcome_equations(posterior: Posterior) -> dict[str, tuple[int, ...]]:
    """Map each outcome, as the user named it, to the positions of its equations. A multinomial has several."""
    choice_of = {equation: choice for choice in choices_of(posterior.model) for equation in choice.equations}
    outcomes = {}
    for equation, name in enumerate(posterior.layout.names.outcomes):
        if equation in choice_of:
            outcomes[choice_of[equation].name] = choice_of[equation].equations
        else:
            outcomes[name] = (equation,)
    return outcomes


def outcome_names(posterior: Posterior) -> tuple[str, ...]:
    """Return the outcomes' names. A multinomial counts once."""
    return tuple(outcome_equations(posterior))


def outcome_labels(posterior: Posterior) -> list[str]:
    """Label everything that has a mean: each outcome or, for a multinomial, each category.

    Among other outcomes, a category's label reads "mode[car]".
    """
    names = outcome_names(posterior)
    categories = {choice.name: choice.categories for choice in choices_of(posterior.model)}
    if len(names) == 1:
        return list(categories.get(names[0], names))
    labels = []
    for name in names:
        if name in categories:
            labels += [f"{name}[{category}]" for category in categories[name]]
        else:
            labels.append(name)
    return labels


def marginal_posterior(posterior: Posterior, name: str) -> Posterior:
    """Keep one outcome's data, model and draws, with the first stages'. A multinomial keeps all its equations."""
    outcomes = outcome_equations(posterior)
    for outcome, equations in outcomes.items():
        equation_names = [posterior.layout.equations[index] for index in equations]
        if isinstance(name, str) and name in (outcome, *equation_names):
            return _cached_marginal(posterior, equations)
    raise InputError(f"There is no outcome {name!r}. {nearest(str(name), outcomes)}")


def single_equation(posterior: Posterior, equation: str) -> Posterior:
    """Keep a single outcome equation, with the first stages.

    One of a multinomial's equations is then treated as a probit, which is right for all but prediction.
    """
    return _cached_marginal(posterior, (posterior.layout.equations.index(equation),))


def joint_posterior(posterior: Posterior) -> Posterior:
    """Return the joint posterior that a marginal one was taken from, or else the posterior itself."""
    return posterior.computed.get("joint", posterior)


def is_marginal(posterior: Posterior) -> bool:
    """Tell whether a posterior is part of a larger one, so that no chain can go on from it."""
    return joint_posterior(posterior) is not posterior


def _cached_marginal(posterior: Posterior, outcomes: tuple[int, ...]) -> Posterior:
    """Return the marginal posterior of some outcome equations, which is built only once."""
    if len(outcomes) == posterior.layout.outcomes:
        return posterior
    key = f"outcomes {outcomes}"
    if key not in posterior.computed:
        marginal = _marginalise(posterior, outcomes)
        marginal.computed["joint"] = joint_posterior(posterior)
        posterior.computed[key] = marginal
    return posterior.computed[key]


def _marginalise(posterior: Posterior, outcomes: tuple[int, ...]) -> Posterior:
    """Build the posterior of these outcome equations and the first stages."""
    layout, likelihood = posterior.layout, posterior.model.likelihood
    kept = [*outcomes, *range(layout.outcomes, len(layout.equations))]
    data = posterior.data.of_outcomes([layout.equations[index] for index in outcomes])
    if not any(likelihood.responses[index].takes_exposure for index in kept):
        data = replace(data, exposure=None)

    in_partial_choice = {index for choice in likelihood.choices if not set(choice) <= set(kept) for index in choice}
    families = {
        layout.equations[index]: "probit" if index in in_partial_choice else likelihood.families[index]
        for index in kept
        if likelihood.is_latent[index]
    }
    dropped = set(layout.equations) - {layout.equations[index] for index in kept}
    settings = posterior.settings.replace(families=families or None, prior=_prior_without(posterior, dropped))

    # Of the chains' last states, only the fixed effects are read again, by prediction.
    iteration, states = posterior.position
    last_states = {name: values[..., kept] for name, values in states.items() if name == "effects_totals"}
    return Posterior(
        data=data,
        settings=settings,
        model=settings.model(data),
        draws=_marginal_draws(posterior, outcomes, kept),
        position=(iteration, last_states),
        prior_draws=_select_outcomes(prior_draws(posterior), outcomes),
    )


def _marginal_draws(posterior: Posterior, outcomes: tuple[int, ...], kept: list[int]) -> Record:
    """Restrict the draws to the `kept` equations, which are these outcomes' and the first stages."""
    draws = _select_outcomes(posterior.draws, outcomes)
    for name in ("proposed", "accepted"):  # the moves were the joint model's
        draws.pop(name, None)
    for name, axes in recorded_axes(posterior).items():
        if name in draws and axes[:1] == ("outcome",):
            draws[name] = draws[name][:, :, list(outcomes)]
        equation_axes = sum(axis in ("equation", "other_equation") for axis in axes)
        if name in draws and equation_axes:
            draws[name] = draws[name][(..., *np.ix_(*[kept] * equation_axes))]

    # A family's parameters are recorded under its equation's position, which changes.
    families = posterior.model.likelihood.responses
    family_parameters = [draws.pop(family.recorded_as(index) or "", None) for index, family in enumerate(families)]
    for position, index in enumerate(kept):
        if recorded := families[index].recorded_as(position):
            draws[recorded] = family_parameters[index]
    return draws


def _select_outcomes(draws: Record, outcomes: Sequence[int]) -> Record:
    """Keep these outcomes in the outcome equations' draws. A single outcome has no axis."""
    index = list(outcomes) if len(outcomes) > 1 else outcomes[0]
    kinds = [name.removeprefix("outcome_") for name in draws if name.startswith("outcome_")]
    return draws | {f"outcome_{kind}": np.ascontiguousarray(by_outcome(draws, kind)[:, :, index]) for kind in kinds}


def _prior_without(posterior: Posterior, equations: Collection[str]) -> Prior:
    """Return the prior, less what it says of some equations."""
    prior = posterior.settings.prior

    def for_the_rest(setting: Any) -> Any:
        if not isinstance(setting, Mapping):
            return setting
        return {name: value for name, value in posterior.layout.by_column(setting).items() if name not in equations}

    changes = {field: for_the_rest(getattr(prior, field)) for field in _BY_EQUATION}
    for field in ("variable_inclusion", "coefficients"):
        if by_variable := getattr(prior, field):
            changes[field] = {name: for_the_rest(value) for name, value in by_variable.items()}
    if prior.error_df is not None:
        changes["error_df"] = prior.error_df - len(equations)  # as for a block of an inverse Wishart
    return prior.replace(**changes)
