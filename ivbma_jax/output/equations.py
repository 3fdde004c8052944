"""Which equations a table or a plot is about."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from ivbma_jax.analysis.draws.choices import choices_of
from ivbma_jax.analysis.draws.outcomes import marginal_posterior
from ivbma_jax.analysis.draws.selection import choose_equation
from ivbma_jax.analysis.summaries.summary import signs, summarise
from ivbma_jax.run.posterior import Posterior


class Outcome(NamedTuple):
    """One outcome equation's name, with the marginal posterior of the outcome that it belongs to."""

    fit: Posterior
    name: str


def by_outcome(fits: Mapping[str, Posterior]) -> dict[str, Outcome]:
    """List each fit's outcome equations under its title, which is followed by their names where there are several."""
    outcomes = {}
    for title, fit in fits.items():
        for name in fit.layout.names.outcomes:
            heading = f"{title}: {name}" if fit.layout.outcomes > 1 else title
            outcomes[heading] = Outcome(marginal_posterior(fit, name), name)
    return outcomes


def chosen_equations(posterior: Posterior, equation: Any) -> tuple[str, ...]:
    """Return the equations that a user means: by default every outcome's, and for a multinomial all of its."""
    layout = posterior.layout
    if equation is None:
        return layout.names.outcomes
    for choice in choices_of(posterior.model):
        if equation == choice.name:
            return tuple(layout.equations[index] for index in choice.equations)
    return (choose_equation(layout, equation),)


def stacked(posterior: Posterior, equation: Any, table: Callable[[str], pd.DataFrame]) -> pd.DataFrame:
    """Make a table for each chosen equation. Several are stacked under their names."""
    tables = {name: table(name) for name in chosen_equations(posterior, equation)}
    return pd.concat(tables, names=["equation"]) if len(tables) > 1 else tables.popitem()[1]


def with_signs(posterior: Posterior, equation: str) -> pd.DataFrame:
    """Return an outcome equation's summary, with the probability of each sign."""
    found = signs(posterior)
    return summarise(posterior).loc[equation].join(found if posterior.layout.outcomes == 1 else found.loc[equation])
