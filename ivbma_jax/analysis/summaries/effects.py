"""Tables of average effects on the outcomes' observed scales."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivbma_jax.analysis.draws.choices import choices_of
from ivbma_jax.analysis.draws.outcomes import joint_posterior, marginal_posterior, outcome_equations, outcome_labels
from ivbma_jax.analysis.margins.arguments import groups, settings
from ivbma_jax.analysis.margins.averaging import Averager
from ivbma_jax.analysis.margins.changes import Change, Changes, Subject
from ivbma_jax.analysis.margins.regressors import Regressors
from ivbma_jax.analysis.memo import memoise
from ivbma_jax.errors import InputError, nearest
from ivbma_jax.run.posterior import Posterior

Noted = tuple[pd.DataFrame, list[str]]  # a table, with what its reader must be told


def average_effects(
    posterior: Posterior, variables: Any, at: Any, by: Any, trust: bool, context: Mapping[str, Any] | None
) -> Noted:
    """Summarise some variables' average effects on each outcome. `Fit.average_effects` describes the arguments."""
    regressors = Regressors.by_variable(posterior.data, posterior.layout, trust, context)
    changes = _changes(posterior, regressors)
    subjects = changes.subjects(regressors.factors)
    if variables is not None:
        known = {name: subject for subject in subjects for name in (subject.name, changes.name_of(subject))}
        names = list(variables) if pd.api.types.is_list_like(variables) else [variables]
        for name in map(str, names):
            if name not in known:
                raise InputError(f"The fit gives no average effect of {name!r}. {nearest(name, known)}")
        subjects = list(dict.fromkeys(known[str(name)] for name in names))
    table, notes = _table(posterior, regressors, changes, subjects, at, by)
    if table.empty:
        raise InputError(" ".join(notes) or "variables is empty. Name at least one.")
    return table, notes


@memoise
def endogenous_effects(posterior: Posterior) -> Noted:
    """Summarise the average effects of the variables that only the endogenous terms hold.

    A transformation that is itself an endogenous column, such as `log(x)`, stands in for its variable. A plain
    regression has those of all its variables.
    """
    if not posterior.layout.endogenous:
        regressors = Regressors.by_variable(posterior.data, posterior.layout)
        changes = _changes(posterior, regressors)
        table, notes = _table(posterior, regressors, changes, changes.subjects(regressors.factors))
        return (_column_effects(posterior), notes) if table.empty else (table, notes)
    if are_separate(posterior):
        return _column_effects(posterior), []
    data, endogenous = posterior.data, posterior.layout.names.endogenous
    regressors = Regressors.by_variable(data, posterior.layout)
    changes = _changes(posterior, regressors)
    pieces = [piece for piece, _, positions in regressors.products if positions[0] < len(endogenous)]
    exogenous = set()
    if (encoding := data.encoding) is not None:
        given = [term for term in encoding.terms if set(term.labels(encoding.factors)).isdisjoint(endogenous)]
        exogenous = {name for term in given for piece in term.pieces for name in piece}
    factors = [name for name in dict.fromkeys(name for piece in pieces for name in piece) if name not in exogenous]
    subjects = changes.subjects(factors)
    # Left out are exogenous variables, and those whose one factor has a row of its own.
    replaced = [[subject.name] for subject in subjects if subject.is_factor]
    subjects = [
        subject
        for subject in subjects
        if subject.is_factor or ((users := regressors.users(subject.name)) not in replaced and not exogenous & {*users})
    ]
    table, notes = _table(posterior, regressors, changes, subjects)
    return (_column_effects(posterior), notes) if table.empty else (table, notes)


def are_separate(posterior: Posterior) -> bool:
    """Tell whether each endogenous column can move alone, since no other is built from the same variable."""
    if (encoding := posterior.data.encoding) is None:
        return True
    endogenous, sources = set(posterior.layout.names.endogenous), []
    for term in (term for term in encoding.terms if endogenous & set(term.labels(encoding.factors))):
        factor, *others = (encoding.factors[name] for piece in term.pieces for name in piece)
        if others or (factor.code and (factor.contrast is not None or len(factor.suffixes) > 1)):
            return False
        sources += factor.sources
    return len(sources) == len(set(sources))


@memoise
def _column_effects(posterior: Posterior) -> pd.DataFrame:
    """Summarise the average effect of each endogenous column with the others held, as a linear coefficient is."""
    regressors = Regressors.by_column(posterior.data, posterior.layout)
    subjects = [Subject(name) for name in posterior.layout.names.of_interest]
    return _table(posterior, regressors, _changes(posterior, regressors), subjects)[0]


def observed_effects(posterior: Posterior) -> pd.DataFrame:
    """Return the `mean` and `sd` of each endogenous column's effect in a single outcome equation, as it is observed."""
    if not posterior.model.likelihood.is_latent[0]:
        effects, moments = list(posterior.layout.names.of_interest), posterior.mixing("coef")
        places = [posterior.layout.columns.index(name) for name in effects]
        figures = {"mean": moments.mean[places], "sd": moments.sd[places]}
        return pd.DataFrame(figures, pd.Index(effects, name="variable"))
    name = posterior.layout.names.outcome
    outcome = marginal_posterior(joint_posterior(posterior), name)
    return of_equation(_column_effects(outcome), outcome, name)[["mean", "sd"]]


def of_equation(table: pd.DataFrame, outcome: Posterior, equation: str) -> pd.DataFrame:
    """Keep the part of one outcome's table that belongs to an equation: all of it, or a multinomial's category."""
    if outcome.layout.outcomes == 1:
        return table
    return table.loc[outcome_labels(outcome)[1 + outcome.layout.equations.index(equation)]]


def _changes(posterior: Posterior, regressors: Regressors) -> Changes:
    """Prepare the changes. The columns of a term, or of a multinomial, are taken to exclude one another if 0 or 1."""
    layout = posterior.layout
    exclusive = [columns for _, columns in layout.names.terms]
    exclusive += [
        tuple(layout.equations[index] for index in choice.equations) for choice in choices_of(posterior.model)
    ]
    return Changes(regressors, posterior.data, exclusive)


def _table(
    posterior: Posterior,
    fitted: Regressors,
    changes: Changes,
    subjects: Sequence[Subject],
    at: Any = None,
    by: Any = None,
) -> Noted:
    """Build a table of effects, with a part for each outcome or category, each setting and each group of rows."""
    notes, grouped = list(fitted.notes), groups(fitted, posterior.data, by)
    labels = outcome_labels(posterior)
    parts: dict[str, list[pd.DataFrame]] = {label: [] for label in labels}
    levels = ["variable"]
    for setting, columns in settings(fitted, at):
        to_setting = fitted.shift(fitted.given(columns))
        if not np.isfinite(to_setting.values).all():
            name = posterior.layout.outcome_terms[to_setting.positions[~np.isfinite(to_setting.values).all(0)][0]]
            raise InputError(f"{name!r} is not defined at the values in at. Choose others.")
        regressors = replace(fitted, variables=fitted.variables | columns) if columns else fitted
        found: list[Change] = []
        for subject in subjects:
            try:
                found += changes.of(subject, regressors)
            except InputError as error:
                notes.append(f"The average effect of {changes.name_of(subject)!r} is left out. {error}")
        levels = [*setting, *grouped[0][0], "variable"]
        if both := setting.keys() & grouped[0][0].keys():
            raise InputError(f"{min(both)!r} is in by, and has a list of values in at. Give it to one of the two.")
        outcomes = outcome_equations(posterior).values() if found else ()
        averagers = [Averager(posterior, equations, found, to_setting) for equations in outcomes]
        for group, rows in grouped:
            effects = [category for averager in averagers for category in averager.over(rows)]
            for label, draws in zip(labels, effects, strict=False):
                parts[label].append(_summary(draws, found, [*setting.values(), *group.values()]))
    notes = list(dict.fromkeys(notes))
    if not parts[labels[0]]:
        return pd.DataFrame(), notes
    tables = {label: pd.concat(tables).rename_axis(levels) for label, tables in parts.items()}
    return pd.concat(tables, names=["outcome"]) if len(labels) > 1 else tables[labels[0]], notes


def _summary(draws: np.ndarray, changes: Sequence[Change], outer: list[Any]) -> pd.DataFrame:
    """Summarise the draws of each change's effect, under these values of the index's outer levels."""
    low, median, high = np.quantile(draws, (0.025, 0.5, 0.975), axis=1)
    columns = {"effect": [change.kind for change in changes], "mean": draws.mean(1), "sd": draws.std(1)}
    index = pd.Index([(*outer, change.label) if outer else change.label for change in changes])
    return pd.DataFrame(columns | {"q2.5": low, "median": median, "q97.5": high}, index)
