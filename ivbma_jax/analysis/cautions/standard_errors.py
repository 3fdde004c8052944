"""The warning that errors taken as independent and of constant variance make the intervals too narrow."""

from collections.abc import Iterator

from ivbma_jax.analysis.classical.dependence import understatement
from ivbma_jax.analysis.classical.sandwich import uses_sandwich
from ivbma_jax.analysis.draws.outcomes import single_equation
from ivbma_jax.run.posterior import Posterior


def understated_errors(posterior: Posterior) -> Iterator[str]:
    """Warn of the effect whose robust or clustered standard error most exceeds the plain one, if any does by much."""
    data = posterior.data
    if uses_sandwich(data) or posterior.model.likelihood.needs_rows:
        return
    by_outcome = {}
    for name in data.names.outcomes:
        if found := understatement(single_equation(posterior, name).data):
            by_outcome[name] = found
    if not by_outcome:
        return
    outcome = max(by_outcome, key=lambda name: by_outcome[name].ratio)
    ratio, variable, factor = by_outcome[outcome]
    effect = f"{variable!r} on {outcome!r}" if len(data.names.outcomes) > 1 else repr(variable)
    if factor is None:
        problem = "The errors' variance is not constant: the robust"
        remedy = "robust=True, or cluster= if rows come in groups"
    else:
        problem = f"The errors are correlated within {factor!r}: the clustered"
        remedy = f"cluster={factor!r}"
    yield (
        f"{problem} standard error of 2SLS for {effect} is {ratio:.1f} times the plain one, so the "
        f"intervals here are too narrow. Fit with {remedy}."
    )
