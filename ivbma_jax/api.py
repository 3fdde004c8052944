"""The entry points that take data and return fits."""

import os
import warnings
from collections.abc import Mapping
from typing import Any, Unpack

from jaxtyping import ArrayLike

from ivbma_jax.analysis.cautions.before_sampling import before_sampling
from ivbma_jax.analysis.convergence.verdict import assess
from ivbma_jax.data.arrays import from_arrays
from ivbma_jax.data.choices import check_same_choices
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.errors import ConvergenceWarning, DataWarning, InputError
from ivbma_jax.model.model import Model
from ivbma_jax.options import (
    ArrayOptions,
    FitArraysOptions,
    FitOptions,
    FormulaOptions,
    LengthOptions,
    SettingsOptions,
    SummaryOptions,
    spelled_out,
    split,
)
from ivbma_jax.result import Fit
from ivbma_jax.run.length import DRAWS, for_many_variants
from ivbma_jax.run.many_chains import plan
from ivbma_jax.run.prior_draws.prior_draws import prepare_prior
from ivbma_jax.run.sampling import sample, sample_many
from ivbma_jax.run.settings import Settings


@spelled_out()
def fit(formula: str, data: Any, **options: Unpack[FitOptions]) -> Fit:
    """Average over the instrumental-variable models that a formula allows.

    Args:
        formula: "y ~ controls + [endogenous ~ instruments]", or "y + v ~ ..." for several outcomes. It is evaluated
            as Python, so it must be yours.
        data: a pandas or polars frame, or a mapping of columns.
    """
    from ivbma_jax.data.formula import from_formula

    reading, rest = split(options, FormulaOptions)
    return _fit(from_formula(formula, data, families=rest.get("families"), **reading), rest)


@spelled_out()
def fit_arrays(
    y: ArrayLike, X: ArrayLike, Z: ArrayLike | None, W: ArrayLike | None = None, **options: Unpack[FitArraysOptions]
) -> Fit:
    """`fit` for outcomes y, endogenous X, instruments Z and controls W, which holds no column of ones.

    Columns without names of their own are called Y (or Y1, Y2, ...), X (or X1, X2, ...), Z1, ... and W1, ....
    """
    reading, rest = split(options, ArrayOptions)
    return _fit(from_arrays(y, X, Z, W, families=rest.get("families"), **reading), rest)


@spelled_out()
def fit_summary(
    formula: str,
    data: Any,
    *,
    se: Mapping[str, str],
    correlation: Any = None,
    variants: str | None = None,
    **options: Unpack[SummaryOptions],
) -> Fit:
    """`fit` for published estimates from separate samples, as in two-sample Mendelian randomisation.

    Args:
        formula: "outcome ~ exposure + exposure", naming the columns of associations.
        data: a frame or a mapping of columns, with a row for each variant.
        se: for the outcome and each exposure, the column of its standard errors.
        correlation: the variants' correlation matrix, if the estimates are marginal and the variants not independent.
        variants: a column of their names. By default an index of text, or else Z1, Z2, ....
    """
    from ivbma_jax.data.summaries import from_summaries

    dataset = from_summaries(formula, data, se, correlation, variants)
    return _fit(dataset, for_many_variants(len(dataset.y), options))


@spelled_out(chains=8, warmup=500)
def fit_stack(
    y: Any,
    X: Any,
    Z: Any,
    W: Any = None,
    *,
    intercept: bool = True,
    draws: int = DRAWS // 4,
    progress: bool = True,
    **options: Unpack[SettingsOptions],
) -> list[Fit]:
    """`fit_arrays` for each data set along the arrays' first axis, compiled once and run in batches."""
    stacks = [stack for stack in (y, X, Z, W) if stack is not None]
    if (
        not all(hasattr(stack, "__len__") for stack in stacks)
        or len({len(stack) for stack in stacks}) != 1
        or not len(y)
    ):
        raise InputError("y, X, Z and W need a first axis of one length, with an entry for each data set.")
    settings, problems = Settings.parse(**options), []
    for index in range(len(y)):
        try:
            data = from_arrays(
                y[index],
                X[index],
                *(None if stack is None else stack[index] for stack in (Z, W)),
                intercept=intercept,
                families=settings.families,
            )
        except InputError as error:
            raise InputError(f"Data set {index}: {error}") from error
        problems.append((data, settings))
    check_same_choices([data.names for data, _ in problems], "Data set")
    fits = [Fit.of(posterior, warn=False) for posterior in sample_many(problems, draws, progress=progress)]
    prepare_prior(fits)
    warn_about({f"data set {index}": fit for index, fit in enumerate(fits)})
    return fits


def load(path: str | os.PathLike) -> Fit:
    """Open a saved fit or a checkpoint. Nothing in the file is evaluated."""
    from ivbma_jax.run.saving import storage

    loaded = Fit(**storage.load(path))
    if loaded.shape[1] == 0:
        raise InputError(
            f"{os.fspath(path)!r} is a checkpoint from warm-up, with no draws yet. Resume it with checkpoint=."
        )
    prepare_prior([loaded])
    if not loaded.convergence.converged:
        warnings.warn(str(loaded.convergence), ConvergenceWarning, stacklevel=2)
    return loaded


def warn_about(fits: Mapping[str, Fit]) -> None:
    """One warning of each kind for a batch of fits."""
    for category, troubles in (
        (DataWarning, {name: fit.notes[0] for name, fit in fits.items() if fit.notes}),
        (
            ConvergenceWarning,
            {name: str(fit.convergence) for name, fit in fits.items() if not fit.convergence.converged},
        ),
    ):
        for name, trouble in list(troubles.items())[:1]:
            warnings.warn(f"In {len(troubles)} of {len(fits)} fits, first {name}: {trouble}", category, stacklevel=3)


def _fit(data: Dataset, options: Mapping[str, Any]) -> Fit:
    lengths, options = split(options, LengthOptions)
    running = {name: lengths.pop(name) for name in ("checkpoint", "progress") if name in lengths}
    told: list[str] = []

    def warn_early(model: Model) -> None:
        told.extend(before_sampling(data, model))
        for doubt in told:
            warnings.warn(doubt, DataWarning, stacklevel=5)

    posterior = sample(data, *plan(data, options, lengths), judge=assess, inspect=warn_early, **running)
    return Fit.of(posterior, told=told)
