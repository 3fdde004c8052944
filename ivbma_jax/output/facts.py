"""What a reader must know of any fit, in plain words: its data, its instruments' strength, and its warnings."""

import numpy as np

from ivbma_jax.analysis.checks import cautions, printed_checks
from ivbma_jax.analysis.draws.outcomes import marginal_posterior, outcome_names
from ivbma_jax.analysis.kinds import kind_of
from ivbma_jax.analysis.summaries.effects import endogenous_effects
from ivbma_jax.output.assumptions import assumption_facts
from ivbma_jax.output.findings import finding
from ivbma_jax.output.labels import names_in
from ivbma_jax.output.pleiotropy import pleiotropy_facts
from ivbma_jax.output.presentation import presentation_of
from ivbma_jax.output.prior_words import prior_in_words
from ivbma_jax.output.wording import capitalised, exposure_text
from ivbma_jax.run.posterior import Posterior


def rows_text(posterior: Posterior) -> str:
    """Say how many rows were fitted, and how they were treated."""
    data = posterior.data
    text = f"{len(data.y):,} {presentation_of(posterior).rows_noun}"
    if data.dropped:
        text += f" ({data.dropped:,} dropped for missing values)"
    if data.weights is not None:
        text += ", weighted"
    if data.exposure is not None:
        text += f", exposure {exposure_text(data)}"
    if data.absorbed:
        text += f", {' and '.join(data.absorbed)} absorbed"
    return text


def strength_texts(posterior: Posterior) -> dict[str, str]:
    """Write each endogenous variable's F, with the word "weak" where it is.

    The favoured instruments' F follows, where it overrules that of all the instruments or stands in for it.
    """
    f, favoured_f, weak = kind_of(posterior).strength()
    texts = {}
    for name in f.index:
        text = _f_text(f[name])
        if np.isfinite(favoured_f[name]) and (np.isnan(f[name]) or not weak[name]):
            text += f"; favoured {_f_text(favoured_f[name])}"
        if weak[name]:
            text += " (weak)"
        texts[name] = text
    return texts


def table_facts(posterior: Posterior, labels: dict[str, str]) -> dict[str, str]:
    """Return the rows at the foot of a table, by heading. Those with nothing to say are left out."""
    presentation = presentation_of(posterior)
    facts = {presentation.count_heading: f"{len(posterior.data.y):,}"}
    f_heading = capitalised(kind_of(posterior).strength_name)
    strengths = strength_texts(posterior)
    for name, text in strengths.items():
        heading = f"{f_heading}, {labels.get(name, name)}" if len(strengths) > 1 else f_heading
        facts[heading] = text
    facts |= assumption_facts(posterior, labels) | pleiotropy_facts(posterior, labels)
    facts |= presentation.design_facts(labels)
    phrases = [phrase.partition(" ") for phrase in presentation.likelihood_text().split(", ")]  # as in "y probit"
    facts["Likelihood"] = ", ".join(labels.get(name, name) + space + rest for name, space, rest in phrases)
    facts["Prior"] = prior_in_words(posterior, labels)
    return {heading: text for heading, text in facts.items() if text}


def worries(posterior: Posterior) -> list[str]:
    """List the printout's checks that should worry a reader."""
    return [text for text, worrying in printed_checks(posterior) if worrying]


def table_warnings(posterior: Posterior, labels: dict[str, str]) -> list[str]:
    """Word for a paper's reader every warning that the printout shows, or that was issued when the fit was made."""
    texts = [*worries(posterior), *(text for text, _ in cautions(posterior))]
    for name in outcome_names(posterior):
        outcome = marginal_posterior(posterior, name)
        if outcome.model.likelihood.is_latent[0]:
            texts += endogenous_effects(outcome)[1]
    names = [*names_in(posterior), *posterior.layout.names.omitted]
    return list(dict.fromkeys(finding(text, names, labels) for text in texts))


def _f_text(f: float) -> str:
    """Write an F for a table."""
    if np.isnan(f):
        return "n/a"
    return f"{f:,.1f}" if f < 1e6 else "over 1e6"
