"""What the printout and the tables say of the assumptions that a fit weighs: exogeneity, rank and direct effects."""

from collections.abc import Iterator, Mapping

import numpy as np

from ivbma_jax.analysis.draws.outcomes import single_equation
from ivbma_jax.analysis.rank import doubtful_rank
from ivbma_jax.analysis.summaries.direct_effects import (
    DirectEffect,
    can_vary_direct_effects,
    plausibly_exogenous,
    stated_direct_effects,
)
from ivbma_jax.analysis.summaries.roles import exogeneity, prior_exogeneity, roles
from ivbma_jax.output.sections import Section
from ivbma_jax.run.posterior import Posterior

_MOST_TURNING_POINTS = 4


def assumption_sections(posterior: Posterior) -> Iterator[Section]:
    """Lay out the endogenous variables' roles and the instruments' direct effects, if the prior speaks of them."""
    names = posterior.layout.names
    if _is_by_variable(posterior):
        table = roles(single_equation(posterior, names.outcomes[0])).loc[list(names.endogenous)]
        table = table.drop(columns="instrument").rename(columns="P({})".format)
        table["prior P(exogenous)"] = prior_exogeneity(posterior).map("{:.2f}".format)
        yield Section("Roles of the variables in the brackets", table, ("fit.roles() has every variable's.",))
    for outcome in names.outcomes if plausibly_exogenous(posterior) else ():
        single = single_equation(posterior, outcome)
        if plausibly_exogenous(single):
            lines = tuple(map(_turning_text, _lines(single)))
            yield Section(f"Direct effects of instruments on {outcome}", stated_direct_effects(single), lines)


def exogeneity_text(posterior: Posterior) -> str:
    """Give the posterior and the prior probability that nothing is endogenous."""
    priors = prior_exogeneity(posterior)
    prior = priors.iloc[0] if posterior.model.error_prior.variable_log_odds is None else priors.prod()
    return f"Probability that all is exogenous: {exogeneity(posterior):.2f} (prior {prior:.2f})."


def assumption_facts(posterior: Posterior, labels: Mapping[str, str]) -> dict[str, str]:
    """Return, by heading, the rows on these assumptions at the foot of a table."""
    facts = {}
    if _is_by_variable(posterior):
        priors = prior_exogeneity(posterior)
        for name in priors.index[priors > 0]:
            facts[f"Probability of exogeneity, {labels.get(name, name)}"] = f"{exogeneity(posterior, name):.2f}"
    elif posterior.model.error_prior.allows_exogeneity:
        facts["Probability of exogeneity"] = f"{exogeneity(posterior):.2f}"
    if (ranks := doubtful_rank(posterior)) is not None:
        facts["Probability of full rank"] = f"{ranks.iloc[-1]:.2f}"
    for lines in _lines(posterior):
        instrument, variable = (labels.get(name, name) for name in (lines.instrument, lines.variable))
        turn = lines.turning_point()
        heading = f"Direct effect of {instrument} that turns the conclusion on {variable}"
        facts[heading] = f"{turn:.3g}" if np.isfinite(turn) else "none"
    return facts


def _is_by_variable(posterior: Posterior) -> bool:
    return posterior.settings.prior.has_exogeneity_by_variable and posterior.model.error_prior.allows_exogeneity


def _lines(posterior: Posterior) -> list[DirectEffect]:
    """Vary the direct effects that have a stated prior, for the first few pairs of an instrument and an effect."""
    if not can_vary_direct_effects(posterior):
        return []
    pairs = [(z, x) for z in plausibly_exogenous(posterior) for x in posterior.layout.names.endogenous]
    return [DirectEffect.of(posterior, *pair) for pair in pairs[:_MOST_TURNING_POINTS]]


def _turning_text(lines: DirectEffect) -> str:
    """Say at which direct effect the conclusion about an effect turns."""
    now, then = ("excludes", "includes") if lines.sign(0) else ("includes", "excludes")
    text = f"If {lines.instrument} is valid, the 95% interval for {lines.variable} {now} zero."
    if not np.isfinite(turn := lines.turning_point()):
        return f"{text} No direct effect changes that."
    whole = lines.reduced_form.mean()
    return f"{text} It {then} zero from a direct effect of {turn:.3g}, where the whole reduced form is {whole:.3g}."
