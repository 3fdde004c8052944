"""What can be said of a formula and its data without sampling: the roles, the notes and the classical estimates."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ivbma_jax.analysis.cautions.before_sampling import before_sampling
from ivbma_jax.analysis.classical import ESTIMATORS
from ivbma_jax.analysis.classical.estimators import overidentification
from ivbma_jax.analysis.classical.full import full_model
from ivbma_jax.analysis.classical.sandwich import cluster_counts, uses_sandwich
from ivbma_jax.analysis.classical.strength import deciding_f, strength
from ivbma_jax.analysis.diagnostics.instruments import SARGAN_LEVEL, WEAK_F, f_name
from ivbma_jax.analysis.reading import listing, p_text
from ivbma_jax.data.checks.values import listing as quoted_listing
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.model.model import Model
from ivbma_jax.output.sections import WARNING, Section
from ivbma_jax.run.duration import quicker_fit
from ivbma_jax.run.length import DRAWS
from ivbma_jax.run.settings import Settings


def check_sections(data: Dataset, model: Model) -> list[Section]:
    """Lay out the printout of `ivbma check`."""
    advice = quicker_fit(data, model, Settings(), DRAWS)
    notes = tuple(WARNING + note for note in (*data.notes, *before_sampling(data, model), *advice))
    return [
        Section("Roles", lines=tuple(_roles(data))),
        Section("Data", lines=tuple(_rows(data, model))),
        Section("Notes", lines=notes or ("None.",)),
        *([_strength(data.of_outcomes([data.names.outcome]))] if data.names.endogenous else []),
        *(_estimates(data.of_outcomes([name]), model.likelihood.has_latent) for name in data.names.outcomes),
    ]


def _roles(data: Dataset) -> Iterator[str]:
    """List the variables in each role. A term of several columns, such as a category, is given with their number."""
    names = data.names
    terms = {column: f"{term} ({len(columns)} columns)" for term, columns in names.terms for column in columns[1:]}
    terms |= {columns[0]: terms[columns[1]] for _, columns in names.terms if len(columns) > 1}
    roles: dict[str, Sequence[str]] = {
        "Outcome": names.outcomes,
        "Endogenous": names.endogenous,
        "Instruments": names.instruments,
        "Controls": ("Intercept",) * data.intercept + names.controls,
        "Absorbed": data.absorbed,
        "Left out as redundant": names.omitted,
    }
    for role, columns in roles.items():
        if columns:
            yield f"{role}: {', '.join(dict.fromkeys(terms.get(column, column) for column in columns))}"


def _rows(data: Dataset, model: Model) -> Iterator[str]:
    """Say how many rows are used, and how they are weighted and grouped. List the categories' levels."""
    yield f"Rows: {len(data.y):,} used, {data.dropped:,} dropped"
    if data.encoding and data.encoding.weights:
        yield f"Weights: {data.encoding.weights}"
    if data.clustered:
        ways = zip(data.clustered, cluster_counts(data), strict=True)
        yield f"Errors: clustered by {', '.join(f'{way} ({count:,} clusters)' for way, count in ways)}"
    else:
        yield f"Errors: {'robust' if data.robust else 'independent, of constant variance'}"
    if model.likelihood.is_approximate:
        yield f"Likelihood: the normal approximation to the estimates for {data.names.outcome}"
    for factor in data.encoding.factors.values() if data.encoding else ():
        if factor.levels:
            yield f"Levels of {factor.name}: {quoted_listing(factor.levels)}"


def _strength(data: Dataset) -> Section:
    """Lay out the first stages' statistics, and warn of weak instruments."""
    heading = "Strength of the instruments"
    if (table := strength(full_model(data))) is None:
        return Section(heading, lines=("It cannot be measured: the full model has too few rows or instruments.",))
    f = deciding_f(table)
    weak = f.index[f < WEAK_F]
    text = f"The instruments are weak for {listing(weak)}: the rule of thumb asks for an F of {WEAK_F}."
    shown = pd.DataFrame({"partial R2": table["partial_r2"], f_name(data): f})
    return Section(heading, shown, (WARNING + text,) if len(weak) else ())


def _estimates(data: Dataset, has_families: bool) -> Section:
    """Lay out the classical estimates for one outcome, and the test of the over-identifying restrictions."""
    columns: dict[str, np.ndarray] = {}
    lines = []
    for name, estimator in (ESTIMATORS if data.names.endogenous else {"OLS": ESTIMATORS["OLS"]}).items():
        estimate, error = estimator(data)
        if np.isnan(estimate).any():
            lines.append(f"{name} cannot be computed for this model.")
        else:
            columns |= {name: estimate, f"{name} se": error}
    if not np.isnan(p := overidentification(full_model(data))):
        test = f"{'Hansen' if uses_sandwich(data) else 'Sargan'}'s test"
        agreeing = f"{test} finds no sign of conflict among the instruments ({p_text(p)})."
        lines.append(agreeing if p >= SARGAN_LEVEL else f"{WARNING}The instruments disagree ({test}, {p_text(p)}).")
    if has_families:
        lines.append("These are for a linear model of the observed responses, without their families.")
    table = pd.DataFrame(columns, list(data.names.of_interest)) if columns else None
    return Section(
        f"Classical estimates of the effects on {data.names.outcome}, with every variable in", table, tuple(lines)
    )
