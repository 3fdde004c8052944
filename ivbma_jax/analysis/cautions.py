"""What a user should be warned of as soon as a fit ends. All of it must be cheap."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Real

from ..data.dataset import Dataset
from ..model.model import Model, bound_stages
from ..run.posterior import Posterior
from .classical.dependence import understatement
from .classical.sandwich import is_sandwich
from .convergence import Convergence, assess
from .memo import once
from .observed import categories, is_binary, regressors, responses
from .outcomes import alone, whole
from .reading import Reading
from .selection import draws_of, terms_of
from .separation import Split, separations, separator

_MANY_DUMMIES, _AS_GOOD_AS_ALWAYS = 9, 0.9


def verdict(posterior: Posterior) -> Convergence:
    """A margin has converged only if the whole has."""
    return assess(whole(posterior))


@once
def cautions(posterior: Posterior) -> list[Reading]:
    """Notes on the input and hints, then what casts doubt on the answer."""
    likelihood = posterior.model.likelihood
    hints = [*posterior.data.notes, *_unaveraged_stages(posterior)]
    doubts = [*_dropped_categories(posterior), *likelihood.doubts(posterior.draws)]
    if len(posterior.data.y) and posterior.data.associations is None:  # these alone read the rows
        hints += likelihood.notes(responses(posterior.data).values(), posterior.layout)
        hints += _binary_responses(posterior)
        doubts += [*before_sampling(posterior.data, posterior.model), *_understated_errors(posterior)]
    return [*map(Reading, hints), *(Reading(text, True) for text in doubts)]


def before_sampling(data: Dataset, model: Model) -> list[str]:
    """The doubts that need no draws, and that nobody should have to wait for."""
    return list(separations(data, model))


def gaussian_responses(posterior: Posterior) -> Iterator[tuple[str, Real[np.ndarray, " rows"]]]:
    """The name and the values of each response that has no family."""
    pairs = zip(responses(posterior.data).items(), posterior.model.likelihood.is_latent, strict=True)
    return (response for response, is_latent in pairs if not is_latent and len(posterior.data.y))


def would_be_separated(posterior: Posterior, equation: str, binary: Real[np.ndarray, " rows"]) -> bool:
    """By a single column, if it were fitted as a probit."""
    terms = terms_of(posterior.layout, equation)
    columns = {name: values for name, values in regressors(posterior.data).items() if name in terms}
    return bool(separator(posterior.data, columns, [Split(binary == 0, binary == 1)]))


def _unaveraged_stages(posterior: Posterior) -> Iterator[str]:
    bound = np.array(posterior.layout.names.endogenous)[bound_stages(posterior.settings.prior, posterior.model.units)]
    if len(bound) and posterior.settings.average:
        yield (
            f"The first stages of {' and '.join(map(repr, bound.tolist()))} determine one another, exactly or nearly, "
            "so every first stage keeps all its candidates. If one is a power of another, centre it first."
        )


def _binary_responses(posterior: Posterior) -> Iterator[str]:
    if is_sandwich(posterior.data) or posterior.data.absorbed:  # where a linear probability is the usual choice
        return
    for name, values in gaussian_responses(posterior):
        if is_binary(values) and not would_be_separated(posterior, name, values):
            yield f"{name!r} is binary but is fitted as Gaussian. Consider families={{{name!r}: 'probit'}}."


def _understated_errors(posterior: Posterior) -> Iterator[str]:
    data = posterior.data
    if is_sandwich(data) or posterior.model.likelihood.needs_rows:
        return
    found = {name: worst for name in data.names.outcomes if (worst := understatement(alone(posterior, name).data))}
    if not found:
        return
    outcome = max(found, key=lambda name: found[name].ratio)
    ratio, variable, factor = found[outcome]
    effect = repr(variable) + f" on {outcome!r}" * (len(data.names.outcomes) > 1)
    if factor is None:
        problem, kind, option = "The errors' variance is not constant", "robust", "robust=True, or cluster="
    else:
        problem, kind, option = f"The errors are correlated within {factor!r}", "clustered", f"cluster={factor!r}"
    yield (
        f"{problem}: the {kind} standard error of 2SLS for {effect} is {ratio:.1f} times the plain one, so the "
        f"intervals here are too narrow. Fit with {option}{' if rows come in groups' * (factor is None)}."
    )


def _dropped_categories(posterior: Posterior) -> Iterator[str]:
    layout = posterior.layout
    for term, dummies in categories(posterior.data):
        if len(dummies) < _MANY_DUMMIES or dummies[0] not in layout.names.controls:
            continue
        probability, equation = min(
            (
                draws_of(posterior.draws, layout, name, "included")[
                    ..., terms_of(layout, name).index(dummies[0])
                ].mean(),
                name,
            )
            for name in layout.equations
        )
        if probability < _AS_GOOD_AS_ALWAYS:
            yield (
                f"{term!r} is not acting as fixed effects: its {len(dummies):,} dummies leave the equation of "
                f"{equation!r} as a block, and are in with probability {probability:.2f}. To hold them in, use "
                f"absorb=, or ivb.Prior(always=[{term!r}])."
            )
