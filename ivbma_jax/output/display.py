"""A fit as a person first reads it: the effects, whether to believe them, and what they rest on."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ivbma_jax.analysis.classical.associations import inverse_variance_weighted
from ivbma_jax.analysis.diagnostics.cautions import verdict
from ivbma_jax.analysis.diagnostics.instruments import f_name
from ivbma_jax.analysis.diagnostics.second_opinion import second_opinions
from ivbma_jax.analysis.diagnostics.trust import trust
from ivbma_jax.analysis.draws.outcomes import marginal_posterior, outcome_names
from ivbma_jax.analysis.summaries.effects import average_effects
from ivbma_jax.analysis.summaries.rules import FORCED, forced_instruments, held_by
from ivbma_jax.analysis.summaries.summary import exogeneity, instruments, summarise, theories
from ivbma_jax.data.names import INTERCEPT
from ivbma_jax.output import facts
from ivbma_jax.output.equations import with_signs
from ivbma_jax.output.sections import WARNING, Section, formatted
from ivbma_jax.run.posterior import Posterior

_MOST_ROWS, _MOST_STAGES, _MOST_OUTCOMES = 12, 4, 4
_NOTABLE = 0.05  # a control is listed as an instrument from this probability on
_MOMENTS = ["mean", "sd", "q2.5", "q97.5"]


def sections(posterior: Posterior) -> list[Section]:
    effects = [
        section for name in outcome_names(posterior) for section in _effects(marginal_posterior(posterior, name), name)
    ]
    parts = (_checks, _instruments, _controls, _theories, _fit)
    return effects + [section for part in parts if (section := part(posterior)) is not None]


def _effects(posterior: Posterior, name: str) -> Iterator[Section]:
    """One outcome's, on its observed scale and then as coefficients."""
    names, family = posterior.layout.names, posterior.model.likelihood.responses[0]
    is_choice, bases = len(names.outcomes) > 1, facts.base_notes(names, names.endogenous)
    if family.is_latent:
        scale = "the probability of each category of" if is_choice else family.mean_of
        averages = average_effects(posterior, names.endogenous)
        yield Section(f"Average effects on {scale} {name}", averages.join(_classical(posterior, averages.index)))
    tables = {equation: _coefficients(posterior, equation) for equation in names.outcomes}
    if is_choice:
        scale = f" (latent scale: each category's utility less that of {facts.base_text(names, name)})"
        yield Section(f"Effects on {name}{scale}", pd.concat(tables), bases)
    else:
        yield Section(f"Effects on {name}" + " (latent scale)" * family.is_latent, tables[name], bases)


def _coefficients(posterior: Posterior, equation: str) -> pd.DataFrame:
    columns = [*_MOMENTS, "P(>0)", *["P(<0)", "pip", "prior_pip"] * posterior.settings.prior.select_endogenous]
    table = with_signs(posterior, equation).loc[list(posterior.layout.names.endogenous), columns]
    if posterior.data.associations:
        table["IVW"], table["IVW se"] = inverse_variance_weighted(posterior.data).estimates
    elif not posterior.model.likelihood.is_latent[0]:
        table = table.join(_classical(posterior, table.index))
    table[f_name(posterior.data)] = pd.Series(facts.strength_texts(posterior))
    return table


def _classical(posterior: Posterior, index: pd.Index) -> pd.DataFrame:
    """The second opinion on one outcome's effects. A multinomial's base category, which comes first, has none."""
    opinions = list(second_opinions(posterior).values())
    if (first := opinions[0]) is None:
        return pd.DataFrame(index=index)
    blank = np.full_like(first.estimates, np.nan)
    rows = [blank] * (len(opinions) > 1) + [blank if own is None else own.estimates for own in opinions]
    errors = "clustered se" if posterior.data.clustered else "robust se"
    return pd.DataFrame(np.hstack(rows).T, index, [first.name, errors])


def _checks(posterior: Posterior) -> Section:
    return Section("Checks", lines=tuple(WARNING * worrying + text for text, worrying in trust(posterior)))


def _instruments(posterior: Posterior) -> Section:
    layout, table = posterior.layout, instruments(posterior)
    if not 1 < layout.endogenous <= _MOST_STAGES:
        table = table[["role", "probability"]]
    if layout.doubtful:
        for name, pip in _by_outcome(posterior, summarise(posterior)["pip"]).items():
            label = "P(invalid)" if layout.outcomes == 1 else f"P(invalid for {name})"
            table = table.assign(**{label: pip.reindex(layout.names.instruments)})
    table = table[(table["role"] == "instrument") | (table["probability"] >= _NOTABLE)]
    forced = forced_instruments(posterior)[table.index] & (table["probability"] == 1)
    table = facts.by_category(
        table.assign(rule=forced.map({True: FORCED, False: ""})), facts.category_labels(posterior)
    )
    marks = table.pop("rule")
    excluded = "not in the outcome equation" if layout.outcomes == 1 else "in no outcome equation"
    heading = f"Probability of acting as an instrument (in a first stage, {excluded})"
    return _shortened(heading, table, marks, "probability", "fit.instruments()")


def _controls(posterior: Posterior) -> Section | None:
    layout, names = posterior.layout, posterior.layout.names
    controls = [*[INTERCEPT] * layout.intercept, *names.controls]
    if not controls:
        return None
    summary = summarise(posterior).assign(rule=held_by(posterior))
    if layout.intercept:  # that it is forced surprises nobody, and would cost every printout a line
        summary.loc[summary.index.isin([INTERCEPT], "variable") & (summary["rule"] == FORCED), "rule"] = ""
    labels = facts.category_labels(posterior)
    summary, controls = facts.by_category(summary, labels), list(dict.fromkeys(labels.get(c, c) for c in controls))
    if layout.outcomes > 1:
        return _controls_side_by_side(posterior, summary, controls)
    table = summary.loc[names.outcome].loc[controls]
    heading = "Controls in the outcome equation"
    section = _shortened(heading, table[[*_MOMENTS, "pip", "prior_pip"]], table["rule"], "pip", "fit.summary()")
    return section._replace(lines=(*section.lines, *facts.needed_notes(posterior)))


def _controls_side_by_side(posterior: Posterior, summary: pd.DataFrame, controls: list[str]) -> Section:
    """A column for each of the first outcomes, and a row for each of the controls most probable in any."""
    texts = formatted(summary[["mean", "pip"]])
    cells = texts["mean"] + " (" + (texts["pip"] + " " + summary["rule"]).str.strip() + ")"
    pip = _by_outcome(posterior, summary["pip"]).loc[controls]
    order = pip.max(axis=1).sort_values(ascending=False, kind="stable").index[:_MOST_ROWS]
    shown, marks = (
        _by_outcome(posterior, each).loc[order].iloc[:, :_MOST_OUTCOMES] for each in (cells, summary["rule"])
    )
    more = [f"... and {pip.size - shown.size} more in fit.summary()"] * (shown.size < pip.size)
    heading = "Controls in the outcome equations: mean (inclusion probability)"
    return Section(heading, shown, (*more, *_keys(marks), *facts.needed_notes(posterior)))


def _theories(posterior: Posterior) -> Section | None:
    if not posterior.settings.prior.theories:
        return None
    return Section("Theories: probability that at least one variable is in", theories(posterior))


def _fit(posterior: Posterior) -> Section:
    data, settings, (chains, draws) = posterior.data, posterior.settings, posterior.shape
    lines = [
        f"Prior: {facts.prior_text(posterior)}.",
        f"Data: {facts.rows_text(data)}.",
        f"Errors: {facts.errors_text(data)}.",
    ]
    if likelihood := facts.likelihood_text(posterior):
        lines.append(f"Likelihood: {likelihood}.")
    if posterior.model.error_prior.exogeneity_log_odds is not None:
        found = exogeneity(posterior)
        lines.append(f"Probability that all is exogenous: {found:.2f} (prior {settings.prior.exogeneity:.2f}).")
    lines.append(f"Draws: {chains:,} chains of {draws:,}, {settings.kernel} kernel, seed {settings.seed}.")
    lines.append(str(verdict(posterior)))
    if verdict(posterior).converged and facts.worries(posterior):
        lines.append("That vouches for the computation alone. The warnings under Checks still stand.")
    return Section("Fit", lines=tuple(lines))


def _by_outcome(posterior: Posterior, values: pd.Series) -> pd.DataFrame:
    """A column of the summary, with the outcome equations side by side."""
    return pd.DataFrame({name: values.loc[name] for name in posterior.layout.names.outcomes})


def _keys(marks: pd.Series | pd.DataFrame) -> list[str]:
    return [f"{mark}: {meaning}" for mark, meaning in facts.RULES.items() if (marks == mark).any(axis=None)]


def _shortened(heading: str, table: pd.DataFrame, marks: pd.Series, by: str, whole: str) -> Section:
    """The most probable rows, with those that a rule holds in marked, and the marks explained."""
    shown = table.sort_values(by, ascending=False, kind="stable").head(_MOST_ROWS)
    marks = marks[shown.index]
    more = [f"... and {len(table) - _MOST_ROWS} more in {whole}"] * (len(table) > _MOST_ROWS)
    keys = _keys(marks)
    return Section(heading, shown.assign(rule=marks) if keys else shown, (*more, *keys))
