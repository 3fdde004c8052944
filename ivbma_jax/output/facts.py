"""What a reader must know of any fit, in plain words: the rows, the errors, the prior and the instruments' strength."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ivbma_jax.analysis.classical.sandwich import cluster_counts
from ivbma_jax.analysis.diagnostics.instruments import f_name, instrument_strength
from ivbma_jax.analysis.diagnostics.trust import trust
from ivbma_jax.analysis.diagnostics.variants import overdispersion
from ivbma_jax.analysis.draws.observed import categories
from ivbma_jax.analysis.reading import listing
from ivbma_jax.analysis.summaries.needed_controls import needed_controls
from ivbma_jax.analysis.summaries.rules import FORCED, NEEDED, TIED
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.names import Names
from ivbma_jax.likelihood.families.family import Family
from ivbma_jax.run.posterior import Posterior

_MOST_NEEDED = 12
_COEFFICIENT_FIGURES = ["mean", "sd", "q2.5", "q97.5"]

RULES = {
    FORCED: "the prior or identification requires it in every model, so its probability is no evidence.",
    NEEDED: "it predicts the instruments, so it is kept in every equation. Leaving it out could bias the effect.",
    TIED: "a first stage needs it, so a rule keeps it in the outcome equation, where alone it would not earn a place.",
}


def needed_notes(posterior: Posterior, labels: Mapping[str, str] | None = None) -> list[str]:
    """For each outcome, whether the controls that the instruments need also matter to it."""
    label, table = dict(labels or {}), needed_controls(posterior).dropna()
    return [
        f"Probability, from even odds, that a needed control matters to {label.get(outcome, outcome)}: "
        + listing((f"{label.get(term, term)} {value:.2f}" for term, value in values.items()), _MOST_NEEDED)
        + "."
        for outcome, values in table.items()
        if len(values)
    ]


def category_labels(posterior: Posterior, least: int = 2) -> dict[str, str]:
    """For each dummy of a category that moves as a whole and has so many or more, the label of its one line."""
    term = dict(zip(posterior.layout.columns, np.asarray(posterior.model.space.term), strict=True))
    return {
        column: f"{name} ({len(dummies):,} columns)"
        for name, dummies in categories(posterior.data)
        if len(dummies) >= least and len({term[column] for column in dummies}) == 1
        for column in dummies
        if column not in posterior.layout.names.endogenous
    }


def by_category(table: pd.DataFrame, labels: Mapping[str, str], blank: Any = np.nan) -> pd.DataFrame:
    """The table with one row for each labelled category, in which the coefficients' figures are `blank`."""
    table = table.copy()
    table.loc[table.index.isin(list(labels), "variable"), table.columns.intersection(_COEFFICIENT_FIGURES)] = blank
    table = table.rename(index=dict(labels))
    return table[~table.index.duplicated()]


def rows_text(data: Dataset) -> str:
    rows = f"{len(data.y):,} {'variants' if data.associations else 'rows'}"
    rows += f" ({data.dropped:,} dropped for missing values)" * bool(data.dropped)
    absorbed = f", {' and '.join(data.absorbed)} absorbed" * bool(data.absorbed)
    exposure = f", exposure {exposure_text(data)}" * (data.exposure is not None)
    return rows + ", weighted" * (data.weights is not None) + exposure + absorbed


def exposure_text(data: Dataset) -> str:
    """Its column's name. Empty if there is none."""
    return "" if data.exposure is None else str(data.encoding.exposure) if data.encoding else "given"


def base_text(names: Names, response: str) -> str:
    """What a choice's equations are measured against. Ready-made columns do not name it."""
    return next(
        (f"the base, {categories[0]!r}" for name, categories, _ in names.choices if name == response), "the base"
    )


def base_notes(names: Names, columns: Iterable[str]) -> tuple[str, ...]:
    """A sentence for each unordered response among some columns."""
    among = names.responses(columns)
    return tuple(
        f"Each category of {name} is set against {base_text(names, name)}."
        for name, *_ in names.choices
        if name in among
    )


def clusters_text(data: Dataset) -> str:
    return " and ".join(f"{name} ({count:,})" for name, count in zip(data.clustered, cluster_counts(data), strict=True))


def errors_text(data: Dataset) -> str:
    """What is assumed of the errors' dependence and variance."""
    if data.associations:
        variants = "independent" if data.associations.correlation is None else "correlated"
        return f"as published, for separate samples and {variants} variants"
    if data.clustered:
        return f"clustered by {clusters_text(data)}"
    if data.robust:
        return "independent, with any variance (robust)"
    variance = "constant variance" if data.weights is None else "constant variance once weighted"
    return f"assumed independent, with {variance}"


def latent_families(posterior: Posterior) -> dict[str, Family]:
    """Each response that has a latent scale, under the name that the user gave it."""
    names, families = posterior.layout.names, posterior.model.likelihood.responses
    pairs = zip(posterior.layout.equations, families, strict=True)
    return {names.responses([equation])[0]: family for equation, family in pairs if family.is_latent}


def likelihood_text(posterior: Posterior) -> str:
    """Empty for Gaussian responses with normal errors."""
    likelihood = posterior.model.likelihood
    if posterior.data.associations:
        median, probability = overdispersion(posterior).values()
        return f"summary statistics, with overdispersion {median:.3g} (probability of any {probability:.2f})"
    if not likelihood.needs_rows:
        return ""
    parts = [f"{name} {family.description}" for name, family in latent_families(posterior).items()]
    return ", ".join([*parts, likelihood.describe(posterior.draws)])


def prior_text(posterior: Posterior) -> str:
    return posterior.settings.prior.describe() + "; no model averaging" * (not posterior.settings.average)


def strength_texts(posterior: Posterior) -> dict[str, str]:
    """Each endogenous variable's F, with the word "weak" where it is."""
    f, favoured_f, weak = instrument_strength(posterior)
    texts = {}
    for name in f.index:
        overruled = np.isfinite(favoured_f[name]) and (np.isnan(f[name]) or not weak[name])
        favoured = f"; favoured {_f_text(favoured_f[name])}" * bool(overruled)
        texts[name] = _f_text(f[name]) + favoured + " (weak)" * bool(weak[name])
    return texts


def table_facts(posterior: Posterior, labels: dict[str, str]) -> dict[str, str]:
    """The rows at the foot of a table."""
    data, strengths = posterior.data, strength_texts(posterior)
    name = f_name(data)[0].upper() + f_name(data)[1:]
    facts = {"N": f"{len(data.y):,}"}
    facts |= {name + f", {labels.get(x, x)}" * (len(strengths) > 1): text for x, text in strengths.items()}
    clusters = zip(data.clustered, cluster_counts(data), strict=True)
    facts |= {
        "Fixed effects": ", ".join(labels.get(factor, factor) for factor in data.absorbed) or "none",
        "Clustering": ", ".join(f"{labels.get(way, way)} ({count:,})" for way, count in clusters)
        or "none" + " (robust)" * data.robust,
        "Weighted": "yes" * (data.weights is not None),
        "Exposure": labels.get(exposure_text(data), exposure_text(data)),
        "Likelihood": likelihood_text(posterior),
        "Prior": prior_text(posterior),
    }
    if data.associations:
        facts = {"Variants": facts.pop("N")} | facts | {"Fixed effects": "", "Clustering": ""}
    return {heading: text for heading, text in facts.items() if text}


def worries(posterior: Posterior) -> list[str]:
    return [text for text, worrying in trust(posterior) if worrying]


def table_warnings(posterior: Posterior, labels: dict[str, str]) -> list[str]:
    """The gist of each worry, without its advice, and with labels where it names variables."""
    gists = [re.split(r": |\. |\.$", text)[0] + "." for text in worries(posterior)]
    if not labels:
        return gists
    names = "|".join(re.escape(str(name)) for name in labels)
    named = re.compile(rf"(?:(?<=for )|(?<=of )|(?<=, )|(?<=[(']))({names})(?=[ ,)'.])")
    return [named.sub(lambda match: labels[match[1]], gist) for gist in gists]


def _f_text(f: float) -> str:
    return "n/a" if np.isnan(f) else f"{f:,.1f}" if f < 1e6 else "over 1e6"
