"""The classical estimates and statistics that a table adds on request."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ivbma_jax.analysis.classical.anderson_rubin import Intervals
from ivbma_jax.analysis.classical.associations import inverse_variance_weighted
from ivbma_jax.analysis.classical.reduced_form import instrument_coefficients
from ivbma_jax.analysis.diagnostics.comparison import confidence_sets
from ivbma_jax.analysis.diagnostics.instruments import full_model_p, name_of_test
from ivbma_jax.analysis.draws.observed import responses
from ivbma_jax.analysis.draws.outcomes import single_equation
from ivbma_jax.analysis.kinds import kind_of
from ivbma_jax.errors import InputError, nearest
from ivbma_jax.output.findings import finding
from ivbma_jax.output.labels import names_in
from ivbma_jax.output.presentation import presentation_of
from ivbma_jax.output.tables.markup import MISSING, NumberCell, number
from ivbma_jax.run.posterior import Posterior

Choice = bool | str | Sequence[str]
Facts = dict[str, str | NumberCell]
STATISTICS = ("anderson_rubin", "overidentification", "outcome_mean")
_ROBUST = "MR-Egger and the weighted median allow for some direct effects. The others take every instrument as valid."


def chosen_names(argument: str, given: Any, known: Collection[str]) -> list[str]:
    """Check an argument that is True for all of the `known` names, or some of them in any case of letters."""
    if given is None or isinstance(given, bool):
        return list(known) if given else []
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Sequence):
        raise InputError(f"{argument} takes True, or a list from {', '.join(map(repr, known))}; got {given!r}.")
    folded = {name.casefold(): name for name in known}
    for name in names:
        if str(name).casefold() not in folded:
            raise InputError(f"{argument} has no {name!r} for these data. {nearest(str(name), known)}")
    return list(dict.fromkeys(folded[name.casefold()] for name in names))


def chosen_estimators(given: Any, fits: Iterable[Posterior]) -> list[str]:
    """Check the argument `classical` against the estimators that any of the fits has."""
    return chosen_names("classical", given, dict.fromkeys(name for fit in fits for name in kind_of(fit).estimators))


def estimates(posterior: Posterior, equation: str, estimator: str) -> pd.DataFrame:
    """Tabulate one equation's classical `estimate` and `se`, which are NaN where they do not exist.

    An outcome has its effects. A first stage has its instruments' coefficients, by OLS alone.
    """
    names = posterior.layout.names
    figures, variables = np.empty((2, 0)), list(names.of_interest)
    if equation in names.outcomes:
        figures = kind_of(posterior).estimators[estimator](single_equation(posterior, equation).data)
    elif estimator == "OLS" and (found := instrument_coefficients(single_equation(posterior, names.outcome).data)):
        figures, variables = found[equation], list(names.instruments)
    else:
        variables = []
    return pd.DataFrame(figures.T, variables, ["estimate", "se"])


def classical_notes(fits: Collection[Posterior], estimators: Sequence[str]) -> list[str]:
    """Say what the classical columns hold, and what they assume."""
    if not estimators:
        return []
    text = f"{', '.join(estimators)}: standard errors are in parentheses. "
    if {"MR-Egger", "Weighted median"} & {*estimators}:
        text += _ROBUST
    elif any(fit.layout.endogenous for fit in fits):
        text += "Every instrument is taken as valid, and every control is included but not shown."
    else:
        text += "Every variable is included."
    errors = {presentation_of(fit).errors_text() for fit in fits}
    text += f" The errors are {errors.pop()}." if len(errors) == 1 else " The errors are treated as in each fit."
    if "UJIVE" in estimators:
        text += " UJIVE's standard error is always robust or clustered."
    if any(fit.model.likelihood.is_latent.any() for fit in fits):
        text += " These models are linear in the observed responses, and so are not on a latent scale."
    return [text]


def statistic_facts(
    posterior: Posterior, outcome: str, chosen: Collection[str], digits: int, labels: dict[str, str]
) -> tuple[Facts, list[str]]:
    """Return one outcome equation's chosen statistics by heading, and the notes that they need."""
    single = single_equation(posterior, outcome)
    data = single.data
    facts: Facts = {}
    if data.associations is not None:  # which have no rows to average, and no Anderson-Rubin set
        if "overidentification" in chosen:
            facts["Cochran's Q test, p"] = _p_cell(inverse_variance_weighted(data).p, digits)
        lacks_some = {*chosen} - {"overidentification"}
        return facts, ["Summary statistics give no Anderson-Rubin set and no mean."] if lacks_some else []
    notes = []
    if not data.names.endogenous:  # and so no instruments to test
        chosen = {*chosen} & {"outcome_mean"}
    if "anderson_rubin" in chosen:
        sets, readings = confidence_sets(single)
        for name in data.names.endogenous:
            suffix = f", {labels.get(name, name)}" if len(data.names.endogenous) > 1 else ""
            facts[f"Anderson-Rubin 95% set{suffix}"] = _set_cell(sets[name], digits) if sets else MISSING
        remarks = readings[len(sets) :]  # each set's own reading comes first, and only an empty one needs its words
        remarks += [reading for reading, pieces in zip(readings, sets.values(), strict=False) if not pieces]
        lead = "Anderson-Rubin sets. " if sets else ""
        notes += [f"{lead}{finding(text, names_in(single), labels)}" for text, _ in remarks]
    if "overidentification" in chosen:
        p = np.nan if single.model.likelihood.is_latent[0] else full_model_p(data)
        facts[f"{name_of_test(data)}, p"] = _p_cell(p, digits)
        if single.layout.doubtful and not np.isnan(p):
            notes.append("The test of over-identification covers every instrument, even if it is probably invalid.")
        if np.isnan(p):
            notes.append(
                "The test of over-identification needs an instrument to spare, enough rows or clusters, and an outcome "
                "without a latent scale."
            )
    if "outcome_mean" in chosen:
        is_known = len(data.y) and not (data.absorbed and data.observed is None)  # old files lack what was absorbed
        mean = np.average(responses(data)[outcome].astype(float), weights=data.weights) if is_known else np.nan
        facts["Mean of the outcome"] = NumberCell(number(mean, digits)) if is_known else MISSING
    return facts, notes


def _p_cell(p: float, digits: int) -> str | NumberCell:
    """Write a p-value to so many decimals, and never as zero."""
    if np.isnan(p):
        return MISSING
    return NumberCell(f"{p:.{digits}f}" if p >= 10**-digits else f"<{10**-digits:.{digits}f}")


def _set_cell(intervals: Intervals, digits: int) -> str | NumberCell:
    """Write a confidence set as a union of intervals."""
    pieces = []
    for low, high in intervals:
        opening = "(-∞" if np.isinf(low) else f"[{number(low, digits)}"
        closing = "∞)" if np.isinf(high) else f"{number(high, digits)}]"
        pieces.append(f"{opening}, {closing}")
    return NumberCell(" \N{UNION} ".join(pieces)) if pieces else "empty"
