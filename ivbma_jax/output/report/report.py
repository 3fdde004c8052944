"""The HTML report, and the folder that `ivbma fit --out` writes."""

import base64
import functools
import itertools
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ivbma_jax.analysis.checks import cautions
from ivbma_jax.analysis.convergence.verdict import verdict
from ivbma_jax.analysis.diagnostics.comparison import two_stage_table
from ivbma_jax.analysis.draws.outcomes import joint_posterior, outcome_names
from ivbma_jax.analysis.draws.selection import is_outcome
from ivbma_jax.analysis.rank import rank_probabilities, rank_text
from ivbma_jax.analysis.summaries import models
from ivbma_jax.analysis.summaries.direct_effects import can_vary_direct_effects, plausibly_exogenous
from ivbma_jax.analysis.summaries.reduced_form import reduced_form
from ivbma_jax.analysis.summaries.roles import roles
from ivbma_jax.analysis.summaries.rules import held_by
from ivbma_jax.analysis.summaries.summary import summarise
from ivbma_jax.errors import ConvergenceWarning, DataWarning, InputError
from ivbma_jax.output import display, facts
from ivbma_jax.output.diagnostics import Diagnostics
from ivbma_jax.output.findings import labelled_prose
from ivbma_jax.output.labels import Labels, checked_labels, names_in, with_labels
from ivbma_jax.output.presentation import presentation_of
from ivbma_jax.output.report import rerun
from ivbma_jax.output.sections import WARNING, Section, formatted
from ivbma_jax.output.tables.markup import as_csv
from ivbma_jax.run.callers import user_stacklevel
from ivbma_jax.run.posterior import Posterior
from ivbma_jax.run.saving.storage import save

_MOST_DENSITIES = 6
_MOST_EQUATIONS = 6
_PAIRS = 5  # of variables, from each end of the table of jointness


class Picture(NamedTuple):
    """A plot, ready to be embedded in the page."""

    description: str
    png: str  # in base 64


def write_folder(
    fit: Posterior,
    folder: str | os.PathLike,
    *,
    source: str | os.PathLike | None = None,
    reading: Mapping[str, Any] | None = None,
) -> None:
    """Write summary.csv, fit.nc and report.html, the least likely to fail first."""
    _write(Path(folder, "summary.csv"), as_csv(summarise(fit)))
    save(fit, Path(folder, "fit.nc"))
    write_report(fit, Path(folder, "report.html"), source=source, reading=reading)


def write_report(
    fit: Posterior,
    path: str | os.PathLike,
    *,
    source: str | os.PathLike | None = None,
    reading: Mapping[str, Any] | None = None,
    two_stage_bma: bool = False,
    labels: Labels = None,
) -> None:
    """Write a fit's report as one self-contained HTML page.

    Args:
        fit: the posterior.
        path: the file to write.
        source: the data file, to name in the instructions for a rerun.
        reading: the options that `read_table` was given for it.
        two_stage_bma: whether to add 2SBMA's estimates.
        labels: what to call the variables.
    """
    import jinja2

    labels = checked_labels(labels, [fit])
    names = names_in(fit)
    alerts = [*facts.worries(fit), *(text for text, _ in cautions(fit))]
    if not verdict(fit).converged:
        alerts.append(str(verdict(fit)))
    chapters = {
        chapter: [
            _labelled(block, names, labels) for name, build in parts.items() for block in _attempt(name, build, alerts)
        ]
        for chapter, parts in _contents(fit, two_stage_bma, labels).items()
    }
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["formatted"] = formatted
    environment.tests["picture"] = lambda block: isinstance(block, Picture)
    template = environment.from_string(files(__package__).joinpath("report.html.jinja").read_text("utf-8"))
    page = template.render(
        outcome=" and ".join(labels.get(name, name) for name in outcome_names(fit)),
        formula=fit.data.formula,
        alerts=[labelled_prose(alert, names, labels) for alert in dict.fromkeys(alerts)],
        chapters=chapters,
        warning=WARNING,
        provenance=rerun.provenance(joint_posterior(fit), source),
        commands=rerun.commands(joint_posterior(fit), source, reading or {}),
        snippet=rerun.python_snippet(fit, source, reading or {}),
    )
    _write(Path(path), page)


def _contents(fit: Posterior, two_stage_bma: bool, labels: dict[str, str]) -> dict[str, dict[str, Callable[[], Any]]]:
    """List each chapter's parts, by name. A part is a function that makes a figure or a list of sections."""
    from ivbma_jax.output.plots import chains, coefficients, direct_effect, inclusion

    plotted = fit.layout.names.of_interest[:_MOST_DENSITIES]
    effects: dict[str, Callable[[], Any]] = {"Effects": lambda: display.sections(fit)}
    for name in plotted:
        effects[f"Posterior of the effect of {name}"] = functools.partial(
            coefficients.plot_coefficient, fit, name, labels=labels
        )
    for name in plotted:
        for title, plot in presentation_of(fit).report_plots(name).items():
            effects[title] = functools.partial(plot, labels=labels)
    instruments = fit.layout.names.instruments
    doubted = plausibly_exogenous(fit) or (instruments if len(instruments) == 1 else ())
    for instrument, name in list(itertools.product(doubted, plotted))[:_MOST_DENSITIES]:
        if can_vary_direct_effects(fit):
            effects[f"The effect of {name} if {instrument} has a direct effect"] = functools.partial(
                direct_effect.plot_direct_effect, fit, instrument, name, labels
            )
    effects["Forest plot"] = lambda: coefficients.plot_forest(fit, labels=labels)
    diagnostics: dict[str, Callable[[], Any]] = {"Diagnostics": lambda: _diagnostics(fit)}
    if instruments:
        diagnostics["Rank"] = lambda: _rank(fit)
    if fit.data.associations is None and instruments:
        diagnostics["Reduced form"] = lambda: _reduced_form(fit)
    if two_stage_bma:
        diagnostics["2SBMA"] = lambda: _two_stage(fit)
    return {
        "Effects": effects,
        "Diagnostics": diagnostics,
        "Models": {
            "Inclusion probabilities": lambda: inclusion.plot_inclusion(fit, labels=labels),
            "Map of the most probable models": lambda: inclusion.plot_models(fit, labels=labels),
            "Roles": lambda: [Section("Probability of each role", roles(fit).rename(columns="P({})".format))],
            "Models": lambda: [*_top_models(fit), *_model_summaries(fit), *_jointness(fit)],
        },
        "Convergence": {"Convergence across chains": lambda: chains.plot_convergence(fit, labels)},
        "All coefficients": {"Summary": lambda: _coefficients(fit)},
    }


def _diagnostics(fit: Posterior) -> list[Section]:
    """Lay out the diagnostics, and raise their warnings for `_attempt` to collect."""
    found = Diagnostics.of(fit)
    for message in found.warnings:
        warnings.warn(message, DataWarning, stacklevel=1)
    return found.sections()


def _rank(fit: Posterior) -> list[Section]:
    """Lay out the probability of each rank of the instruments' first-stage coefficients."""
    heading = "Rank of the instruments' first-stage coefficients"
    try:
        ranks = rank_probabilities(fit)
    except InputError as error:
        return [Section(heading, lines=(str(error),))]
    return [Section(heading, ranks.to_frame(), (rank_text(ranks),))]


def _reduced_form(fit: Posterior) -> list[Section]:
    """Lay out each outcome equation's reduced form."""
    table, notes = reduced_form(fit)
    return [
        Section(f"Reduced form of {name}", None if table.empty else table.loc[name], tuple(notes))
        for name in fit.layout.names.outcomes
    ]


def _labelled(block: Section | Picture, names: list[str], labels: dict[str, str]) -> Section | Picture:
    """Put the labels in a block's heading, table and sentences."""
    if isinstance(block, Picture):
        return block._replace(description=with_labels(block.description, labels))
    if not labels:
        return block

    def label(cell: Any) -> Any:
        return labels.get(cell, with_labels(cell, labels)) if isinstance(cell, str) else cell

    table = block.table
    if table is not None:
        if "variables" in table:
            table = table.assign(variables=table["variables"].map(label))
        headings = {name: label(name) for name in table.columns if "for " in str(name)}  # the others name statistics
        if {*table.columns} <= {*names}:
            headings = labels
        table = formatted(table).rename(index=label, columns=headings)
    return Section(label(block.heading), table, tuple(labelled_prose(line, names, labels) for line in block.lines))


def _two_stage(fit: Posterior) -> list[Section]:
    """Lay out 2SBMA's estimates of each outcome equation."""
    table = two_stage_table(fit)
    return [Section(f"Two-stage BMA of the equation of {name}", table.loc[name]) for name in fit.layout.names.outcomes]


def _coefficients(fit: Posterior) -> list[Section]:
    """Lay out the full summary of each equation."""
    summary = _written(summarise(fit), ess="{:,.0f}", r_hat="{:.3f}", pip_mcse="{:.4f}")
    summary.insert(1, "rule", held_by(fit))
    return [Section(f"Equation of {name}", summary.loc[name]) for name in fit.layout.equations]


def _written(table: pd.DataFrame, **formats: str) -> pd.DataFrame:
    """Write some columns as text in these formats, where `formatted` would give too many digits or too few."""
    columns = {name: table[name].map(form.format, na_action="ignore") for name, form in formats.items()}
    return table.assign(**{name: column.astype(object).fillna("") for name, column in columns.items()})


def _top_models(fit: Posterior) -> list[Section]:
    """Lay out the five most probable models of each of the first equations."""
    sections = []
    for name in fit.layout.equations[:_MOST_EQUATIONS]:
        if not is_outcome(fit.layout, name):
            heading = f"The most probable first stages for {name}"
        elif fit.layout.outcomes > 1:
            heading = f"The most probable outcome equations for {name}"
        else:
            heading = "The most probable outcome equations"
        top = _written(models.top_models(fit, name, 5), probability="{:.4f}", mcse="{:.4f}")
        sections.append(Section(heading, top.assign(variables=top["variables"].map(", ".join))))
    return sections


def _model_summaries(fit: Posterior) -> list[Section]:
    """Lay out the median-probability model and the models' size."""
    median = tuple(f"{name}: {', '.join(kept) or 'nothing'}" for name, kept in models.median_model(fit).items())
    return [Section("The median-probability model", lines=median), Section("Model size", models.model_size(fit))]


def _jointness(fit: Posterior) -> Iterator[Section]:
    """Lay out the strongest complements and substitutes in each of the first outcome equations."""
    reading = "A positive doppelhofer_weeks marks complements, and a negative one substitutes."
    for name in fit.layout.names.outcomes[:_MOST_EQUATIONS]:
        if len(pairs := models.jointness(fit, name)):
            extremes = pairs if len(pairs) <= 2 * _PAIRS else pairs.iloc[[*range(_PAIRS), *range(-_PAIRS, 0)]]
            heading = "Jointness in the outcome equation"
            if fit.layout.outcomes > 1:
                heading += f" for {name}"
            yield Section(heading, extremes.set_axis(extremes.index.map(" and ".join)), (reading,))


def _attempt(name: str, build: Callable[[], Any], alerts: list[str]) -> list[Section | Picture]:
    """Build one part's blocks. Its warnings, or its failure, join `alerts` and are raised again as warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            made = build()
            blocks = made if isinstance(made, list) else [Picture(name, base64.b64encode(made._repr_png_()).decode())]
        except Exception as error:  # whatever it is, the rest of the report is still worth having
            failure = f"The report's part {name!r} could not be made: {type(error).__name__}: {error}"
            warnings.warn(failure, DataWarning, stacklevel=1)
            blocks = [Section(name, lines=(failure,))]
    for warning in caught:
        if issubclass(warning.category, DataWarning | ConvergenceWarning):
            alerts.append(str(warning.message))
            warnings.warn(warning.message, stacklevel=user_stacklevel())
    return blocks


def _write(path: Path, text: str) -> None:
    """Write a text file, or raise an `InputError` that says why it cannot be written."""
    try:
        path.write_text(text, "utf-8", newline="")
    except OSError as error:
        raise InputError(f"Cannot write {str(path)!r}: {error.strerror}. Choose another path.") from error
