"""One of several outcomes as a posterior of its own, on which every analysis of one outcome runs unchanged."""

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
    """Each outcome as the user named it, with its equations: a multinomial has several."""
    named = {equation: choice for choice in choices_of(posterior.model) for equation in choice.equations}
    return dict(
        (named[equation].name, named[equation].equations) if equation in named else (name, (equation,))
        for equation, name in enumerate(posterior.layout.names.outcomes)
    )


def outcome_names(posterior: Posterior) -> tuple[str, ...]:
    return tuple(outcome_equations(posterior))


def outcome_labels(posterior: Posterior) -> list[str]:
    """What has a mean: each outcome or, for a multinomial, each category. Among other outcomes it is "mode[car]"."""
    names, categories = outcome_names(posterior), {c.name: c.categories for c in choices_of(posterior.model)}
    if len(names) == 1:
        return list(categories.get(names[0], names))
    return [label for name in names for label in [f"{name}[{each}]" for each in categories.get(name, ())] or [name]]


def margin(posterior: Posterior, name: str) -> Posterior:
    """That outcome's data, model and draws, with the first stages'. A multinomial keeps all its equations."""
    outcomes = outcome_equations(posterior)
    for outcome, equations in outcomes.items():
        if isinstance(name, str) and name in (outcome, *(posterior.layout.equations[index] for index in equations)):
            return _keeping(posterior, equations)
    raise InputError(f"There is no outcome {name!r}. {nearest(str(name), outcomes)}")


def alone(posterior: Posterior, equation: str) -> Posterior:
    """A single outcome equation. One of a multinomial's poses as a probit, which is right for all but prediction."""
    return _keeping(posterior, (posterior.layout.equations.index(equation),))


def whole(posterior: Posterior) -> Posterior:
    """The joint posterior that a margin was cut from, or the posterior itself."""
    return posterior.computed.get("whole", posterior)


def is_margin(posterior: Posterior) -> bool:
    """Whether it is part of a larger posterior, so that no chain can go on from it."""
    return whole(posterior) is not posterior


def _keeping(posterior: Posterior, outcomes: tuple[int, ...]) -> Posterior:
    if len(outcomes) == posterior.layout.outcomes:
        return posterior
    if (key := f"outcomes {outcomes}") not in posterior.computed:
        posterior.computed[key] = _cut(posterior, outcomes)
        posterior.computed[key].computed["whole"] = whole(posterior)
    return posterior.computed[key]


def _cut(posterior: Posterior, outcomes: tuple[int, ...]) -> Posterior:
    layout, likelihood = posterior.layout, posterior.model.likelihood
    kept = [*outcomes, *range(layout.outcomes, len(layout.equations))]
    broken = {index for choice in likelihood.choices if not set(choice) <= set(kept) for index in choice}
    families = {
        layout.equations[index]: "probit" if index in broken else likelihood.families[index]
        for index in kept
        if likelihood.is_latent[index]
    }
    data = posterior.data.of_outcomes([layout.equations[index] for index in outcomes])
    if not any(likelihood.responses[index].takes_exposure for index in kept):
        data = replace(data, exposure=None)
    gone = set(layout.equations) - {layout.equations[index] for index in kept}
    settings = posterior.settings.replace(families=families or None, prior=_without(posterior, gone))

    draws = _of_outcomes(posterior.draws, outcomes)
    for name in ("proposed", "accepted"):  # the moves were the joint model's
        draws.pop(name, None)
    for name, axes in recorded_axes(posterior).items():
        if name in draws and (count := sum(axis in ("equation", "other_equation") for axis in axes)):
            draws[name] = draws[name][(..., *np.ix_(*[kept] * count))]
    owns = [draws.pop(family.recorded_as(index) or "", None) for index, family in enumerate(likelihood.responses)]
    for place, index in enumerate(kept):
        if recorded := likelihood.responses[index].recorded_as(place):
            draws[recorded] = owns[index]

    iteration, states = posterior.position
    last = {name: values[..., kept] for name, values in states.items() if name == "effects_totals"}
    prior = _of_outcomes(prior_draws(posterior), outcomes)
    return Posterior(data, settings, settings.model(data), draws, (iteration, last), prior)


def _of_outcomes(draws: Record, outcomes: Sequence[int]) -> Record:
    place = list(outcomes) if len(outcomes) > 1 else outcomes[0]
    kinds = [name.removeprefix("outcome_") for name in draws if name.startswith("outcome_")]
    return draws | {f"outcome_{kind}": np.ascontiguousarray(by_outcome(draws, kind)[:, :, place]) for kind in kinds}


def _without(posterior: Posterior, equations: Collection[str]) -> Prior:
    """The prior, less what it says of some equations."""
    prior, layout = posterior.settings.prior, posterior.layout

    def rest(value: Any) -> Any:
        return (
            {key: own for key, own in layout.by_column(value).items() if key not in equations}
            if isinstance(value, Mapping)
            else value
        )

    by_variable = prior.variable_inclusion and {name: rest(value) for name, value in prior.variable_inclusion.items()}
    df = None if prior.error_df is None else prior.error_df - len(equations)  # as for a block of an inverse Wishart
    changes = {field: rest(getattr(prior, field)) for field in _BY_EQUATION}
    return prior.replace(**changes, variable_inclusion=by_variable, error_df=df)
