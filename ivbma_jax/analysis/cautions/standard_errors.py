"""The warning that errors taken as independent and of constant variance make the intervals too narrow."""

from collections.abc import Iterator

from ivbma_jax.analysis.cautions.approximation import can_be_robust, linear_model
from ivbma_jax.analysis.classical.dependence import understatement
from ivbma_jax.analysis.classical.estimators import name_of_least_squares
from ivbma_jax.analysis.classical.sandwich import uses_sandwich
from ivbma_jax.analysis.draws.outcomes import single_equation
from ivbma_jax.run.posterior import Posterior


def understated_errors(posterior: Posterior) -> Iterator[str]:
    """Warn of the effect whose robust or clustered standard error most exceeds the plain one, if any does by much.

    A family, or errors that are not normal, may account for unequal variances but not for correlation. Only that is
    looked for then, against the robust standard error.
    """
    data, likelihood = posterior.data, posterior.model.likelihood
    if uses_sandwich(data):
        return
    by_outcome = {}
    for name in data.names.outcomes:
        if found := understatement(single_equation(posterior, name).data, only_correlation=likelihood.is_non_gaussian):
            by_outcome[name] = found
    if not by_outcome:
        return
    outcome = max(by_outcome, key=lambda name: by_outcome[name].ratio)
    ratio, variable, factor = by_outcome[outcome]
    effect = f"{variable!r} on {outcome!r}" if len(data.names.outcomes) > 1 else repr(variable)
    if factor is None:
        problem = "The errors' variance is not constant: the robust"
        remedy = "Fit with robust=True, or cluster= if rows come in groups."
    else:
        problem = f"The errors are correlated within {factor!r}: the clustered"
        remedy = f"Fit with cluster={factor!r}."
    if likelihood.is_non_gaussian and not can_be_robust(posterior):
        remedy = (
            "This likelihood takes the rows as independent, and cannot be clustered. For intervals that hold, fit "
            f"{linear_model(posterior)}, with cluster={factor!r}."
        )
    yield (
        f"{problem} standard error of {name_of_least_squares(data)} for {effect} is {ratio:.1f} times the "
        f"{'robust' if likelihood.is_non_gaussian else 'plain'} one, so the intervals here are too narrow. {remedy}"
    )
