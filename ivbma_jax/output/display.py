"""A fit as a person first reads it: the effects, whether to believe them, and what they rest on."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ivbma_jax.analysis.checks import printed_checks
from ivbma_jax.analysis.convergence.verdict import verdict
from ivbma_jax.analysis.diagnostics.instruments import unanswerable_doubts
from ivbma_jax.analysis.draws.outcomes import marginal_posterior, outcome_names
from ivbma_jax.analysis.kinds import kind_of
from ivbma_jax.analysis.summaries.effects import are_separate, endogenous_effects
from ivbma_jax.analysis.summaries.rules import FORCED, forced_instruments, held_by
from ivbma_jax.analysis.summaries.summary import instruments, summarise, theories
from ivbma_jax.data.names import INTERCEPT
from ivbma_jax.output.assumptions import assumption_sections, exogeneity_text
from ivbma_jax.output.categories import by_category, category_labels
from ivbma_jax.output.equations import with_signs
from ivbma_jax.output.facts import rows_text, strength_texts, worries
from ivbma_jax.output.pleiotropy import pleiotropy_sections, second_opinion
from ivbma_jax.output.presentation import presentation_of
from ivbma_jax.output.sections import WARNING, Section, formatted
from ivbma_jax.output.wording import RULES, base_notes, base_text, latent_remark, needed_notes, prior_text
from ivbma_jax.run.posterior import Posterior

_MOST_ROWS = 12
_MOST_STAGES = 4  # that each get a column in the table of instruments
_MOST_OUTCOMES = 4  # that each get a column in the table of controls
_NOTABLE = 0.05  # a control is listed as an instrument from this probability on
_MOMENTS = ["mean", "sd", "q2.5", "q97.5"]


def sections(posterior: Posterior) -> list[Section]:
    """Lay out a fit's printout."""
    found: list[Section] = []
    for name in outcome_names(posterior):
        found += _effects(marginal_posterior(posterior, name), name)
    found += [*second_opinion(posterior), _checks(posterior)]
    found += [*assumption_sections(posterior), *pleiotropy_sections(posterior)]
    for build in (_instruments, _controls, _theories, _fit):
        if (section := build(posterior)) is not None:
            found.append(section)
    return found


def _effects(posterior: Posterior, name: str) -> Iterator[Section]:
    """Lay out the effects on one outcome: on its observed scale if it has a latent one, and then as coefficients."""
    names = posterior.layout.names
    family = posterior.model.likelihood.responses[0]
    is_choice = len(names.outcomes) > 1
    if family.is_latent:
        scale = "the probability of each category of" if is_choice else family.mean_of
        averages, notes = endogenous_effects(posterior)
        if names.endogenous and are_separate(posterior):  # the linear estimates are of one column at a time
            averages = averages.join(presentation_of(posterior).beside_effects(averages.index))
        yield Section(f"Average effects on {scale} {name}", averages, tuple(WARNING + note for note in notes))
    if not names.endogenous:  # the controls' table holds every coefficient
        return
    tables = {equation: _coefficients(posterior, equation) for equation in names.outcomes}
    bases = base_notes(names, names.endogenous)
    if is_choice:
        scale = f"latent scale: each category's utility less that of {base_text(names, name)}"
        yield Section(f"Effects on {name} ({scale})", pd.concat(tables), bases)
    else:
        yield Section(f"Effects on {name}{latent_remark(family.is_latent)}", tables[name], bases)


def _coefficients(posterior: Posterior, equation: str) -> pd.DataFrame:
    """Tabulate the endogenous variables' coefficients in one outcome equation, with their instruments' strength."""
    columns = [*_MOMENTS, "P(>0)"]
    if posterior.settings.prior.diffuse:  # under which the mean need not exist
        columns.insert(3, "median")
    if posterior.settings.prior.select_endogenous:
        columns += ["P(<0)", "pip", "prior_pip"]
    table = with_signs(posterior, equation).loc[list(posterior.layout.names.endogenous), columns]
    if not posterior.model.likelihood.is_latent[0]:
        table = table.join(presentation_of(posterior).beside_effects(table.index))
    table[kind_of(posterior).strength_name] = pd.Series(strength_texts(posterior))
    return table


def _checks(posterior: Posterior) -> Section:
    """Lay out the checks, with the worrying ones marked as warnings."""
    lines = tuple(WARNING + text if worrying else text for text, worrying in printed_checks(posterior))
    return Section("Checks", lines=lines)


def _instruments(posterior: Posterior) -> Section | None:
    """Lay out the probability of acting as an instrument, for the named instruments and any notable controls."""
    layout = posterior.layout
    if not layout.endogenous:
        return None
    table = instruments(posterior)
    if not 1 < layout.endogenous <= _MOST_STAGES:
        table = table[["role", "probability"]]
    doubtful = np.array(layout.columns)[np.asarray(posterior.model.space.doubtful)]
    if in_question := sorted({*doubtful.tolist()} - {*unanswerable_doubts(posterior)}):
        for name, pip in _by_outcome(posterior, summarise(posterior)["pip"]).items():
            label = "P(invalid)" if layout.outcomes == 1 else f"P(invalid for {name})"
            table = table.assign(**{label: pip.reindex(in_question)})
    table = table[(table["role"] == "instrument") | (table["probability"] >= _NOTABLE)]
    forced = forced_instruments(posterior)[table.index] & (table["probability"] == 1)
    table = by_category(table.assign(rule=forced.map({True: FORCED, False: ""})), category_labels(posterior))
    rules = table.pop("rule")
    excluded = "not in the outcome equation" if layout.outcomes == 1 else "in no outcome equation"
    heading = f"Probability of acting as an instrument (in a first stage, {excluded})"
    return _most_probable(heading, table, rules, by="probability", rest_in="fit.instruments()")


def _controls(posterior: Posterior) -> Section | None:
    """Lay out the most probable controls of the outcome equations, if there are any controls."""
    layout, names = posterior.layout, posterior.layout.names
    controls = [INTERCEPT, *names.controls] if layout.intercept else list(names.controls)
    if not controls:
        return None
    summary = summarise(posterior).assign(rule=held_by(posterior))
    if layout.intercept:  # that it is forced surprises nobody, and would cost every printout a line
        summary.loc[summary.index.isin([INTERCEPT], "variable") & (summary["rule"] == FORCED), "rule"] = ""
    labels = category_labels(posterior)
    summary = by_category(summary, labels)
    controls = list(dict.fromkeys(labels.get(name, name) for name in controls))
    if layout.outcomes > 1:
        section = _controls_side_by_side(posterior, summary, controls)
    else:
        table = summary.loc[names.outcome].loc[controls]
        heading = "Controls in the outcome equation"
        if not names.endogenous:
            heading = f"Coefficients for {names.outcome}{latent_remark(posterior.model.likelihood.has_latent)}"
        columns = [*_MOMENTS, "pip", "prior_pip"]
        section = _most_probable(heading, table[columns], table["rule"], by="pip", rest_in="fit.summary()")
    return section._replace(lines=(*section.lines, *needed_notes(posterior)))


def _controls_side_by_side(posterior: Posterior, summary: pd.DataFrame, controls: list[str]) -> Section:
    """Lay out a column for each of the first outcomes, and a row for each of the controls most probable in any."""
    texts = formatted(summary[["mean", "pip"]])
    cells = texts["mean"] + " (" + (texts["pip"] + " " + summary["rule"]).str.strip() + ")"
    pip = _by_outcome(posterior, summary["pip"]).loc[controls]
    order = pip.max(axis=1).sort_values(ascending=False, kind="stable").index[:_MOST_ROWS]
    shown = _by_outcome(posterior, cells).loc[order].iloc[:, :_MOST_OUTCOMES]
    rules = _by_outcome(posterior, summary["rule"]).loc[order].iloc[:, :_MOST_OUTCOMES]
    lines = _explain_rules(rules)
    if shown.size < pip.size:
        lines.insert(0, f"... and {pip.size - shown.size} more in fit.summary()")
    subject = "Controls in the outcome equations" if posterior.layout.endogenous else "Coefficients"
    return Section(f"{subject}: mean (inclusion probability)", shown, tuple(lines))


def _theories(posterior: Posterior) -> Section | None:
    """Lay out the theories' probabilities, if the prior names any."""
    if not posterior.settings.prior.theories:
        return None
    return Section("Theories: probability that at least one variable is in", theories(posterior))


def _fit(posterior: Posterior) -> Section:
    """Lay out what was fitted and how, and whether the chains converged."""
    settings = posterior.settings
    presentation = presentation_of(posterior)
    lines = [
        f"Prior: {prior_text(posterior)}.",
        f"Data: {rows_text(posterior)}.",
        f"Errors: {presentation.errors_text()}.",
    ]
    if likelihood := presentation.likelihood_text():
        lines.append(f"Likelihood: {likelihood}.")
    if posterior.model.error_prior.allows_exogeneity:
        lines.append(exogeneity_text(posterior))
    chains, draws = posterior.shape
    source = "from your own states" if posterior.is_from_states else f"seed {settings.seed}"
    lines.append(f"Draws: {chains:,} chains of {draws:,}, {settings.kernel} kernel, {source}.")
    lines.append(str(verdict(posterior)))
    if verdict(posterior).converged and worries(posterior):
        lines.append("That vouches for the computation alone. The warnings under Checks still stand.")
    return Section("Fit", lines=tuple(lines))


def _by_outcome(posterior: Posterior, values: pd.Series) -> pd.DataFrame:
    """Rearrange a column of the summary, with the outcome equations side by side."""
    return pd.DataFrame({name: values.loc[name] for name in posterior.layout.names.outcomes})


def _explain_rules(rules: pd.Series | pd.DataFrame) -> list[str]:
    """Write a line on the meaning of each rule that appears."""
    return [f"{rule}: {meaning}" for rule, meaning in RULES.items() if (rules == rule).any(axis=None)]


def _most_probable(heading: str, table: pd.DataFrame, rules: pd.Series, by: str, rest_in: str) -> Section:
    """Lay out the rows that are highest in the column `by`, and mark and explain any that a rule holds in."""
    shown = table.sort_values(by, ascending=False, kind="stable").head(_MOST_ROWS)
    rules = rules[shown.index]
    lines = _explain_rules(rules)
    if lines:
        shown = shown.assign(rule=rules)
    if len(table) > _MOST_ROWS:
        lines.insert(0, f"... and {len(table) - _MOST_ROWS} more in {rest_in}")
    return Section(heading, shown, tuple(lines))
