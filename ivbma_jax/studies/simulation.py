"""A Monte Carlo study of IVBMA and IV in one call, for one design and prior or for a grid of them."""

import contextlib
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.errors import ConvergenceWarning, InputError, nearest
from ivbma_jax.model.model import Model
from ivbma_jax.options import StudyOptions, spelled_out, whole_number
from ivbma_jax.prior.prior import Prior, as_prior
from ivbma_jax.run.chains.chains import compiling_ahead
from ivbma_jax.run.chains.progress import with_progress
from ivbma_jax.run.posterior import terms
from ivbma_jax.run.settings import Settings
from ivbma_jax.studies.designs import DESIGNS, Design, Replicate
from ivbma_jax.studies.estimators import (
    Estimator,
    Figures,
    checked_estimators,
    classical_estimates,
    first_stage_f,
    own_estimates,
    two_stage_bma_estimates,
)
from ivbma_jax.studies.replicates import read, simulate, true_coefficients
from ivbma_jax.studies.study import Study, as_label
from ivbma_jax.studies.tally import Scores, Tally

_AVERAGE_BY_METHOD = {"ivbma": True, "iv": False}
_DEFAULT_OPTIONS = {"chains": 1, "warmup": 100}
_COLUMNS = ["true", "mean", "sd", "pip", "covered", "ess", "r_hat", "lower", "upper", "F", "converged"]
# A study averages over replicates, so each one needs less than a fit does.
_LEAST_ESS, _MOST_R_HAT = 100, 1.05


class _Cell(NamedTuple):
    """One design under one prior.

    Attributes:
        labels: where it is in the grid, under "design" and "prior" if those vary.
        model: the first replicate's.
        estimates: of the effects, by the methods that use no prior.
    """

    labels: dict[str, Hashable]
    settings: Settings
    model: Model
    datasets: list[Dataset]
    truth: Float[np.ndarray, "replicates terms"]
    f: Float[np.ndarray, "replicates endogenous"]
    estimates: dict[str, Figures]


@spelled_out(**_DEFAULT_OPTIONS)
def simulation_study(
    replicates: int = 200,
    *,
    design: str | Design | Sequence[str | Design] | Mapping[Any, str | Design] = "paper",
    prior: str | Prior | Sequence[str | Prior] | Mapping[Any, str | Prior] | None = None,
    estimators: Mapping[str, Estimator] | None = None,
    draws: int = 1600,
    two_stage_bma: bool = False,
    progress: bool = True,
    **options: Unpack[StudyOptions],
) -> Study:
    """Simulate a design many times, and fit every replicate with model averaging (IVBMA) and without (IV).

    Several designs or priors make a grid. Each of its cells is the study that it would be on its own, so all priors
    see the same data. `seed` fixes the data as well as the draws, unless the design has a NumPy generator of its own.
    A replicate's data do not depend on how many replicates there are.

    Args:
        replicates: the number of data sets of each design.
        design: "paper", "weak", "invalid3", "invalid6", "endogenous", "judges", "confounded", "alike", or your own
            `Design`. For a grid, a list of them, or a mapping from labels to them. Labels may be numbers.
        prior: replaces the design's. For a grid, a list or a mapping likewise.
        estimators: your own, by name. Each takes a `Replicate` of NumPy arrays. It returns an estimate, or a tuple
            (estimate, standard error) or (estimate, lower, upper) for a 95% interval. With several effects each is
            an array, in the order of the outcomes and within those of the endogenous variables.
        draws: the number from each chain. They are summed as they come, and only the outermost 5% are held.
        two_stage_bma: also score 2SBMA, which is linear whatever the families. It is not compiled, so it is slow.
        progress: show a bar in terminals and notebooks.

    Returns:
        A `Study`, with every replicate's data and estimates, and their summaries.

    Raises:
        InputError: if a design is unknown or repeats one data set, a replicate cannot be fitted, the truth names an
            unknown variable, or an estimator returns something else.
        SamplingError: if a chain reaches NaN or infinity.

    Warns:
        ConvergenceWarning: if an effect has under 100 effective draws, or an R-hat above 1.05, in some replicate.
        DataWarning: if one of your estimators gives NaN.

    Example:
        ```python
        study = ivb.simulation_study(200, design=["weak", "endogenous"], prior=["default", "paper"])
        study.effects()
        study.plot()
        ```
    """
    if "average" in options:
        raise InputError("A study always fits both with and without averaging. Leave out average.")
    draws, replicates = whole_number("draws", draws, 8), whole_number("replicates", replicates, 1)
    estimators = checked_estimators(estimators)
    designs = [(labels, _as_design(each)) for labels, each in _axis("design", design)]
    priors = [(labels, as_prior(each) if each else None) for labels, each in _axis("prior", prior)]

    # Whatever can be refused is refused before any chain runs.
    cells, simulated = [], {}
    for labels, each in designs:
        common = Settings.parse(**{**_DEFAULT_OPTIONS, "prior": each.prior, **each.options, **options})
        with _naming(labels):
            simulated[labels.get("design")] = data = simulate(each, replicates, common.seed)
        cells += _cells(labels, each, data, common, priors, estimators)

    tables = {}
    for cell in cells:
        with _naming(cell.labels):
            tables[tuple(cell.labels.values())] = _run(cell, draws, two_stage_bma, progress)
    endogenous = tuple(dict.fromkeys(name for cell in cells for name in cell.model.layout.names.endogenous))
    if not cells[0].labels:
        return Study(tables[()], endogenous, cells[0].settings.prior, simulated)
    used = {tuple(cell.labels.values()): cell.settings.prior for cell in cells}
    return Study(pd.concat(tables, names=list(cells[0].labels)), endogenous, used, simulated)


def _axis(name: str, given: Any) -> list[tuple[dict[str, Hashable], Any]]:
    """List the designs or the priors, each with its label under `name`. A single one has no label."""
    if isinstance(given, Mapping):
        labels, values = list(map(as_label, given)), list(given.values())
    elif isinstance(given, list | tuple):
        labels, values = [_describe(value, place) for place, value in enumerate(given)], list(given)
    else:
        return [({}, given)]
    if not values or len(set(labels)) < len(labels):
        raise InputError(f"{name} must list one {name} or more, each once; its labels are {labels}.")
    return [({name: label}, value) for label, value in zip(labels, values, strict=True)]


def _describe(value: Any, place: int) -> str:
    """Label a design or a prior that came in a list."""
    if isinstance(value, Design):
        return f"design {place + 1}"
    return value.describe() if isinstance(value, Prior) else str(value)


def _as_design(design: Any) -> Design:
    if isinstance(design, Design):
        return design
    if not isinstance(design, str) or design not in DESIGNS:
        raise InputError(f"design must be an ivb.Design or a name, not {design!r}. {nearest(str(design), DESIGNS)}")
    return DESIGNS[design]


def _place(labels: Mapping[str, Hashable]) -> str:
    """Write a cell's labels for the start of a message, or nothing if there is no grid."""
    return "".join(f"{name.capitalize()} {label!r}: " for name, label in labels.items())


@contextlib.contextmanager
def _naming(labels: Mapping[str, Hashable]) -> Iterator[None]:
    """Say in any `InputError` which part of a grid it concerns."""
    try:
        yield
    except InputError as error:
        error.args = (_place(labels) + str(error),)
        raise


def _cells(
    labels: dict[str, Hashable],
    design: Design,
    replicates: list[Replicate],
    common: Settings,
    priors: list[tuple[dict[str, Hashable], Prior | None]],
    estimators: Mapping[str, Estimator],
) -> list[_Cell]:
    """Prepare a design's cell for each prior. They share all that needs no prior."""
    with _naming(labels):
        datasets = read(design, replicates, common.families)
        names = datasets[0].names
        own = {}
        for name, estimator in estimators.items():
            own[name] = own_estimates(name, estimator, replicates, len(names.outcomes) * len(names.endogenous))
    f = np.array([first_stage_f(data) for data in datasets])
    cells = []
    for prior_labels, prior in priors:
        with _naming(labels | prior_labels):
            settings = common if prior is None else common.replace(prior=prior)
            model = settings.model(datasets[0])
            truth = np.array([true_coefficients(replicate.truth, model.layout) for replicate in replicates])
        has_classical = not model.likelihood.has_latent and len(names.instruments) >= len(names.endogenous)
        estimates = (classical_estimates(datasets) if has_classical else {}) | own
        cells.append(_Cell(labels | prior_labels, settings, model, datasets, truth, f, estimates))
    return cells


def _run(cell: _Cell, draws: int, two_stage_bma: bool, progress: bool) -> pd.DataFrame:
    """Fit a cell's replicates, and return a row for each (method, replicate, equation, variable)."""
    settings, layout = cell.settings, cell.model.layout
    is_effect = np.array([variable in layout.names.endogenous for _, variable in terms(layout)])
    every_term = np.ones_like(is_effect)
    two_stage = two_stage_bma_estimates(cell.datasets, settings) if two_stage_bma else None
    methods = {method: settings.replace(average=average) for method, average in _AVERAGE_BY_METHOD.items()}
    tables = dict.fromkeys(methods)  # which fixes the order of the result's rows
    with compiling_ahead([each.start([each.model(cell.datasets[0])]) for each in methods.values()]):
        for method, each in reversed(methods.items()):  # IV compiles sooner, and runs while IVBMA still does
            models = [each.model(data) for data in cell.datasets]
            chains = each.suited_to(models).start(models)
            tally, title = Tally(chains, draws, len(is_effect)), _place(cell.labels) + method
            for _ in with_progress(chains.run(draws, tally), 0, settings.schedule.iterations(draws), progress, title):
                pass  # the draws go to the tally
            scores = tally.scores()
            converged = _verdicts(scores, is_effect, method, cell)
            tables[method] = _table(scores._asdict() | {"converged": converged[:, None] & every_term}, cell, every_term)
    tables |= {method: _table(figures, cell, is_effect) for method, figures in cell.estimates.items()}
    if two_stage is not None:
        tables["2sbma"] = _table(two_stage, cell, every_term)
    return pd.concat(tables, names=["method"])


def _table(figures: dict[str, np.ndarray], cell: _Cell, chosen: Bool[np.ndarray, " terms"]) -> pd.DataFrame:
    """Arrange one method's figures for the chosen terms in a row for each (replicate, equation, variable)."""
    layout, truth = cell.model.layout, cell.truth[:, chosen]
    labels = np.array(terms(layout))[chosen]
    levels = [np.repeat(np.arange(len(truth)), len(labels)), *np.tile(labels.T, len(truth))]
    index = pd.MultiIndex.from_arrays(levels, names=["replicate", "equation", "variable"])
    f = pd.DataFrame(cell.f, columns=list(layout.names.endogenous)).reindex(columns=labels[:, 1]).to_numpy()
    columns = {name: values.ravel() for name, values in (figures | {"true": truth, "F": f}).items()}
    table = pd.DataFrame(columns, index=index).reindex(columns=_COLUMNS).astype({"converged": "boolean"})
    return table.assign(covered=table["true"].between(table["lower"], table["upper"]))


def _verdicts(
    scores: Scores, is_effect: Bool[np.ndarray, " terms"], method: str, cell: _Cell
) -> Bool[np.ndarray, " replicates"]:
    """Tell whether each replicate has enough draws of every effect, which agree. Warn if some do not."""
    passes = (scores.ess >= _LEAST_ESS) & (scores.r_hat <= _MOST_R_HAT)
    is_never_in = (scores.sd == 0) & (scores.mean == 0)
    converged = (passes | is_never_in)[:, is_effect].all(1)
    if not converged.all():
        warnings.warn(
            f"{_place(cell.labels)}In {(~converged).sum()} of {len(converged)} replicates, {method} has an effect with "
            f"under {_LEAST_ESS} effective draws or an R-hat above {_MOST_R_HAT}. Raise draws or thin; "
            "study.replicates['converged'] shows which.",
            ConvergenceWarning,
            stacklevel=4,
        )
    return converged
