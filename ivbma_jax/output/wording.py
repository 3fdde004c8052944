"""Phrases about a fit that read the same for every kind of data."""

from collections.abc import Iterable, Mapping

from ivbma_jax.analysis.classical.sandwich import cluster_counts
from ivbma_jax.analysis.reading import listing
from ivbma_jax.analysis.summaries.needed_controls import needed_controls
from ivbma_jax.analysis.summaries.rules import FORCED, NEEDED, TIED
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.names import Names
from ivbma_jax.likelihood.families.base.family import Family
from ivbma_jax.run.posterior import Posterior

_MOST_NEEDED = 12

RULES = {
    FORCED: "the prior or identification requires it in every model, so its probability is no evidence.",
    NEEDED: "it predicts the instruments, so it is kept in every equation. Leaving it out could bias the effect.",
    TIED: "a first stage needs it, so a rule keeps it in the outcome equation, where alone it would not earn a place.",
}


def needed_notes(posterior: Posterior, labels: Mapping[str, str] | None = None) -> list[str]:
    """Say for each outcome whether the controls that the instruments need also matter to it."""
    labels = labels or {}
    notes = []
    for outcome, probabilities in needed_controls(posterior).dropna().items():
        if len(probabilities):
            controls = [f"{labels.get(term, term)} {value:.2f}" for term, value in probabilities.items()]
            notes.append(
                f"Probability, from even odds, that a needed control matters to {labels.get(outcome, outcome)}: "
                f"{listing(controls, _MOST_NEEDED)}."
            )
    return notes


def base_text(names: Names, response: str) -> str:
    """Name what a multinomial's equations are measured against. Ready-made columns do not name it."""
    for name, categories, _ in names.choices:
        if name == response:
            return f"the base, {categories[0]!r}"
    return "the base"


def base_notes(names: Names, columns: Iterable[str], labels: Mapping[str, str] | None = None) -> tuple[str, ...]:
    """Write a sentence on the base category of each multinomial response among some columns."""
    responses = names.responses(columns)
    return tuple(
        f"Each category of {(labels or {}).get(name, name)} is set against {base_text(names, name)}."
        for name, *_ in names.choices
        if name in responses
    )


def clusters_text(data: Dataset) -> str:
    """Name each way of clustering, with its number of clusters."""
    return " and ".join(f"{name} ({count:,})" for name, count in zip(data.clustered, cluster_counts(data), strict=True))


def exposure_text(data: Dataset) -> str:
    """Name the column of the counts' exposure. It is "given" for an array, and empty if there is none."""
    if data.exposure is None:
        return ""
    return str(data.encoding.exposure) if data.encoding else "given"


def latent_families(posterior: Posterior) -> dict[str, Family]:
    """Return the family of each response that has a latent scale, under the name that the user gave the response."""
    names = posterior.layout.names
    pairs = zip(posterior.layout.equations, posterior.model.likelihood.responses, strict=True)
    return {names.responses([equation])[0]: family for equation, family in pairs if family.is_latent}


def prior_text(posterior: Posterior) -> str:
    """Describe the prior, and say so if the models are not averaged."""
    text = posterior.settings.prior.describe()
    return text if posterior.settings.average else f"{text}; no model averaging"


def latent_remark(is_latent: bool) -> str:
    """Return what follows the heading of coefficients that are on a latent scale, or nothing."""
    return " (latent scale)" if is_latent else ""


def capitalised(text: str) -> str:
    """Make the first letter a capital, and leave the others as they are."""
    return text[0].upper() + text[1:]
