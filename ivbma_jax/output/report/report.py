"""The HTML report, and the folder that `ivbma fit --out` writes."""

import base64
import functools
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ivbma_jax.analysis.diagnostics.cautions import cautions, verdict
from ivbma_jax.analysis.diagnostics.comparison import two_stage_table
from ivbma_jax.analysis.draws.outcomes import joint_posterior, outcome_names
from ivbma_jax.analysis.draws.selection import is_outcome
from ivbma_jax.analysis.summaries import models
from ivbma_jax.analysis.summaries.rules import held_by
from ivbma_jax.analysis.summaries.summary import summarise
from ivbma_jax.errors import ConvergenceWarning, DataWarning, InputError
from ivbma_jax.output import display, facts
from ivbma_jax.output.diagnostics import Diagnostics
from ivbma_jax.output.report import rerun
from ivbma_jax.output.sections import WARNING, Section, formatted
from ivbma_jax.output.tables.markup import as_csv
from ivbma_jax.run.posterior import Posterior
from ivbma_jax.run.saving.storage import save

_MOST_DENSITIES = _MOST_EQUATIONS = 6
_PAIRS = 5


class Picture(NamedTuple):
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
) -> None:
    """`Fit.report`. `source` and `reading` are the data file and the options that `read_table` was given."""
    import jinja2

    alerts = [*facts.worries(fit), *(text for text, _ in cautions(fit))]
    alerts += [str(verdict(fit))] * (not verdict(fit).converged)
    chapters = {
        chapter: [block for name, build in parts.items() for block in _attempt(name, build, alerts)]
        for chapter, parts in _contents(fit, two_stage_bma).items()
    }
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["formatted"] = formatted
    environment.tests["picture"] = lambda block: isinstance(block, Picture)
    template = environment.from_string(files(__package__).joinpath("report.html.jinja").read_text("utf-8"))
    page = template.render(
        outcome=" and ".join(outcome_names(fit)),
        formula=fit.data.formula,
        alerts=list(dict.fromkeys(alerts)),
        chapters=chapters,
        warning=WARNING,
        provenance=rerun.provenance(joint_posterior(fit), source),
        command=rerun.command(joint_posterior(fit), source, reading or {}),
        snippet=rerun.python_snippet(fit, source, reading or {}),
    )
    _write(Path(path), page)


def _contents(fit: Posterior, two_stage_bma: bool) -> dict[str, dict[str, Callable[[], Any]]]:
    """Each chapter's parts. A part makes a figure or a list of sections."""
    from ivbma_jax.output.plots import associations, chains, coefficients, inclusion

    densities = {
        f"Posterior of the effect of {name}": functools.partial(coefficients.plot_coefficient, fit, name)
        for name in fit.layout.names.endogenous[:_MOST_DENSITIES]
    }
    for name in fit.layout.names.endogenous[:_MOST_DENSITIES] if fit.data.associations else ():
        densities[f"Associations with {name}"] = functools.partial(associations.plot_associations, fit, name)
    forest = {"Forest plot": lambda: coefficients.plot_forest(fit)}
    diagnostics: dict[str, Callable[[], Any]] = {"Diagnostics": lambda: _diagnostics(fit)}
    if two_stage_bma:
        diagnostics["2SBMA"] = lambda: _two_stage(fit)
    return {
        "Effects": {"Effects": lambda: display.sections(fit), **densities, **forest},
        "Diagnostics": diagnostics,
        "Models": {
            "Inclusion probabilities": lambda: inclusion.plot_inclusion(fit),
            "Map of the most probable models": lambda: inclusion.plot_models(fit),
            "Models": lambda: [*_top_models(fit), *_model_summaries(fit), *_jointness(fit)],
        },
        "Convergence": {"Convergence across chains": lambda: chains.plot_convergence(fit)},
        "All coefficients": {"Summary": lambda: _coefficients(fit)},
    }


def _diagnostics(fit: Posterior) -> list[Section]:
    found = Diagnostics.of(fit)
    for message in found.warnings:
        warnings.warn(message, DataWarning, stacklevel=1)
    return found.sections()


def _two_stage(fit: Posterior) -> list[Section]:
    table = two_stage_table(fit)
    return [Section(f"Two-stage BMA of the equation of {name}", table.loc[name]) for name in fit.layout.names.outcomes]


def _coefficients(fit: Posterior) -> list[Section]:
    summary = _written(summarise(fit), ess="{:,.0f}", r_hat="{:.3f}", pip_mcse="{:.4f}")
    summary.insert(1, "rule", held_by(fit))
    return [Section(f"Equation of {name}", summary.loc[name]) for name in fit.layout.equations]


def _written(table: pd.DataFrame, **formats: str) -> pd.DataFrame:
    """Some columns as text, where `formatted` would give too many digits or too few."""
    columns = {name: table[name].map(form.format, na_action="ignore") for name, form in formats.items()}
    return table.assign(**{name: column.astype(object).fillna("") for name, column in columns.items()})


def _top_models(fit: Posterior) -> list[Section]:
    found = []
    for name in fit.layout.equations[:_MOST_EQUATIONS]:
        top = _written(models.top_models(fit, name, 5), probability="{:.4f}", mcse="{:.4f}")
        outcome = "outcome equations" + f" for {name}" * (fit.layout.outcomes > 1)
        kind = outcome if is_outcome(fit.layout, name) else f"first stages for {name}"
        found.append(Section(f"The most probable {kind}", top.assign(variables=top["variables"].map(", ".join))))
    return found


def _model_summaries(fit: Posterior) -> list[Section]:
    median = tuple(f"{name}: {', '.join(kept) or 'nothing'}" for name, kept in models.median_model(fit).items())
    return [Section("The median-probability model", lines=median), Section("Model size", models.model_size(fit))]


def _jointness(fit: Posterior) -> Iterator[Section]:
    reading = "A positive doppelhofer_weeks marks complements, and a negative one substitutes."
    for name in fit.layout.names.outcomes[:_MOST_EQUATIONS]:
        if len(pairs := models.jointness(fit, name)):
            extremes = pairs if len(pairs) <= 2 * _PAIRS else pairs.iloc[[*range(_PAIRS), *range(-_PAIRS, 0)]]
            heading = "Jointness in the outcome equation" + f" for {name}" * (fit.layout.outcomes > 1)
            yield Section(heading, extremes.set_axis(extremes.index.map(" and ".join)), (reading,))


def _attempt(name: str, build: Callable[[], Any], alerts: list[str]) -> list[Section | Picture]:
    """One part's blocks. Its warnings, or its failure, join `alerts` and are raised again as warnings."""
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
            warnings.warn(warning.message, stacklevel=2)
    return blocks


def _write(path: Path, text: str) -> None:
    try:
        path.write_text(text, "utf-8", newline="")
    except OSError as error:
        raise InputError(f"Cannot write {str(path)!r}: {error.strerror}. Choose another path.") from error
