"""The entry points that take data and return fits."""

import os
import warnings
from collections.abc import Mapping
from typing import Any, Unpack

from jaxtyping import ArrayLike

from ivbma_jax.analysis.cautions.before_sampling import before_sampling
from ivbma_jax.analysis.convergence.verdict import assess
from ivbma_jax.analysis.sites import assess as assess_sites
from ivbma_jax.data.arrays import from_arrays
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.stacks import from_stacks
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
from ivbma_jax.result.sites import PooledFit
from ivbma_jax.run.length import DRAWS, for_many_variants
from ivbma_jax.run.many_chains import plan
from ivbma_jax.run.prior_draws.prior_draws import prepare_prior
from ivbma_jax.run.sampling import sample, sample_many
from ivbma_jax.run.settings import Settings
from ivbma_jax.run.sites import sampling as site_sampling
from ivbma_jax.run.sites.sampling import SiteOptions


@spelled_out()
def fit(formula: str, data: Any, **options: Unpack[FitOptions]) -> Fit:
    """Average over the instrumental-variable models that a formula allows.

    It issues a `DataWarning` for whatever in the data deserves a look, and a `ConvergenceWarning` if the draws cannot
    be trusted.

    Args:
        formula: "y ~ controls + [endogenous ~ instruments]", or "y + v ~ ..." for several outcomes. It is evaluated
            as Python, so it must be yours.
        data: a pandas or polars frame, or a mapping of columns. Rows with missing values are dropped.

    Returns:
        The `Fit`. Print it first.

    Raises:
        InputError: if the formula, the data or an option cannot be used.
        SamplingError: if a chain leaves the finite numbers.

    Example:
        ```python
        import ivbma_jax as ivb
        from ivbma_jax.data.demo import card

        fit = ivb.fit("lwage ~ exper + black + south + [educ ~ nearc2 + nearc4]", card(), robust=True)
        print(fit)
        ```
    """
    from ivbma_jax.data.formula import from_formula

    reading, rest = split(options, FormulaOptions)
    return _fit(from_formula(formula, data, families=rest.get("families"), **reading), rest)


@spelled_out()
def fit_arrays(
    y: ArrayLike, X: ArrayLike, Z: ArrayLike | None, W: ArrayLike | None = None, **options: Unpack[FitArraysOptions]
) -> Fit:
    """Average over instrumental-variable models as `fit` does, with arrays in place of a formula.

    Columns that have no names are called Y (or Y1, Y2, ...), X (or X1, X2, ...), Z1, ... and W1, ....

    Args:
        y: the outcome, or a matrix with a column for each of several.
        X: the endogenous variables, with a row for each observation.
        Z: the instruments. It may be None if the prior lets controls act as instruments.
        W: the controls, with no column of ones. It is None if there are none.

    Returns:
        The `Fit`.

    Raises:
        InputError: if the arrays or an option cannot be used.
        SamplingError: if a chain leaves the finite numbers.

    Example:
        ```python
        rng = np.random.default_rng(0)
        Z, W, error = rng.normal(size=(200, 3)), rng.normal(size=(200, 2)), rng.normal(size=200)
        x = Z[:, 0] + error + rng.normal(size=200)
        fit = ivb.fit_arrays(0.5 * x + W[:, 0] + error, x, Z, W)
        fit.summary().loc[("Y", "X")]
        ```
    """
    reading, rest = split(options, ArrayOptions)
    return _fit(from_arrays(y, X, Z, W, families=rest.get("families"), **reading), rest)


@spelled_out()
def fit_summary(
    formula: str,
    data: Any,
    *,
    se: Mapping[str, str | None] | None = None,
    correlation: Any = None,
    error_correlation: Any = None,
    variants: str | None = None,
    odds_ratios: bool = False,
    **options: Unpack[SummaryOptions],
) -> Fit:
    """Average over models for published estimates, as in two-sample Mendelian randomisation.

    With more than 60 variants, the default run keeps fewer draws.

    Args:
        formula: "outcome ~ exposure + exposure", naming the columns of the variants' associations with each.
        data: a frame or a mapping of columns, with a row for each variant, such as TwoSampleMR's harmonised table.
            If it has a column mr_keep, only the rows in which that is true are used.
        se: for the outcome and each exposure, the column of its standard errors. By default se.outcome for
            beta.outcome, and likewise for any name that begins with beta. An exposure with None, or with no entry, is
            taken as exact.
        correlation: the variants' correlation matrix, if the estimates are marginal and the variants not independent.
            If it has labels, it is matched to the variants by name.
        error_correlation: the correlation between the errors of a variant's estimates, where samples overlap. It is a
            mapping such as `{("ldl", "hdl"): -0.1}`, a matrix with labels or in the formula's order, or with one
            exposure a number. Pairs that it leaves out are independent.
        variants: a column of their names. By default SNP if `se` is left out too, or else an index of text, or else
            Z1, Z2, ....
        odds_ratios: the outcome's estimates are log odds ratios, so print the effects as odds ratios too.

    Returns:
        The `Fit`, in which the variants are the instruments. Whatever needs individuals' rows, such as `Fit.predict`,
        is refused.

    Raises:
        InputError: if the formula, the estimates, their correlation or an option cannot be used.
        SamplingError: if a chain leaves the finite numbers.

    Example:
        ```python
        fit = ivb.fit_summary("chd ~ ldl", data, se={"chd": "chd_se", "ldl": "ldl_se"}, variants="rsid")
        fit.plot_associations()
        ```
    """
    from ivbma_jax.data.summaries import from_summaries

    dataset = from_summaries(formula, data, se, correlation, variants, odds_ratios, error_correlation)
    return _fit(dataset, for_many_variants(len(dataset.y), correlation is None, options))


@spelled_out(chains=8, warmup=500)
def fit_stack(
    y: Any,
    X: Any,
    Z: Any,
    W: Any = None,
    *,
    intercept: bool = True,
    weights: Any = None,
    cluster: Any = None,
    robust: bool = False,
    exposure: Any = None,
    draws: int = DRAWS // 4,
    progress: bool = True,
    **options: Unpack[SettingsOptions],
) -> list[Fit]:
    """Fit many data sets as `fit_arrays` does, compiling once and running them in batches.

    Each run has a fixed length. One warning of each kind says how many of the fits have such a problem.

    Args:
        y: the outcomes, as an array or a list with an entry for each data set.
        X: the endogenous variables, likewise.
        Z: the instruments, likewise.
        W: the controls, likewise, with no column of ones. It is None if there are none.
        intercept: add a column of ones.
        weights: precisions or, if robust, sampling weights, with an entry for each data set. A row whose weight is zero
            is absent, so data sets of unequal sizes can be padded to one array.
        cluster: each row's cluster, in one or two ways, with an entry for each data set.
        robust: let the errors' variance differ from row to row.
        exposure: what the mean of each count is proportional to, with an entry for each data set.
        draws: how many draws to keep from each chain.
        progress: show a bar in terminals and notebooks.

    Returns:
        A `Fit` for each data set, in order.

    Raises:
        InputError: if the arguments hold different numbers of data sets, or if one of them or an option cannot be used.
        SamplingError: if a chain leaves the finite numbers.

    Example:
        ```python
        rng = np.random.default_rng(0)
        Z, error = rng.normal(size=(20, 200, 3)), rng.normal(size=(20, 200))  # 20 data sets of 200 rows
        x = Z[..., 0] + error + rng.normal(size=(20, 200))
        fits = ivb.fit_stack(0.5 * x + error, x, Z)
        effects = [fit.summary().loc[("Y", "X"), "mean"] for fit in fits]
        ```
    """
    settings = Settings.parse(**options)
    stacks = {"y": y, "X": X, "Z": Z, "W": W, "weights": weights, "cluster": cluster, "exposure": exposure}
    datasets = from_stacks(stacks, intercept=intercept, robust=robust, families=settings.families)
    posteriors = sample_many([(data, settings) for data in datasets], draws, progress=progress)
    fits = [Fit.of(posterior, warn=False) for posterior in posteriors]
    prepare_prior(fits)
    warn_about({f"data set {index}": fit for index, fit in enumerate(fits)})
    return fits


@spelled_out(chains=site_sampling.CHAINS, warmup=site_sampling.WARMUP)
def fit_sites(
    formula: str,
    data: Any,
    by: str,
    *,
    sd_scale: float | Mapping[str, float] | None = None,
    **options: Unpack[SiteOptions],
) -> PooledFit:
    """Pool effects over sites, as in a multi-site trial or demand in many markets.

    Each site has its own intercept, coefficients and errors, and averages over its own models. The sites' effects
    come from one normal distribution, whose mean and sd are learnt. If the prior's `coefficients` names an effect,
    that is the prior of this mean. It warns as `fit` does.

    Args:
        formula: as for `fit`, with one outcome. Any fixed effects are each site's own.
        data: a pandas or polars frame, or a mapping of columns, with all the sites' rows.
        by: the column that names each row's site. A site may be too small to fit alone.
        sd_scale: the scale of the half-normal prior on the sd between sites, in the effect's units: one number, or a
            mapping by variable. By default, half the outcome's sd over the variable's, both within sites.

    Returns:
        The `PooledFit`. Print it first.

    Raises:
        InputError: if the formula, the data or an option cannot be used. `families` and `errors` cannot.
        SamplingError: if a chain leaves the finite numbers.

    Example:
        ```python
        pooled = ivb.fit_sites("score ~ age + [attended ~ offered]", trial, by="school")
        pooled.population()
        pooled.plot_forest()
        ```
    """
    pooled = PooledFit(**vars(site_sampling.sample_sites(formula, data, by, sd_scale, options, judge=assess_sites)))
    for note in pooled.notes[len(pooled.data_notes) :]:
        warnings.warn(note, DataWarning, stacklevel=2)
    if not pooled.convergence.converged:
        warnings.warn(str(pooled.convergence), ConvergenceWarning, stacklevel=2)
    return pooled


def load(path: str | os.PathLike) -> Any:
    """Open a fit that `Fit.save` or `PooledFit.save` wrote, or a checkpoint. Nothing in the file is evaluated.

    It issues a `ConvergenceWarning` if the draws cannot be trusted.

    Args:
        path: the netCDF file. One from any earlier release will do.

    Returns:
        The `Fit`, with its data, from which the chains can be extended. Or the `PooledFit`.

    Raises:
        InputError: if the file is missing, damaged or from a later release, or is a checkpoint with no draws yet.

    Example:
        ```python
        fit = ivb.load("fit.nc").extend(4000)
        ```
    """
    from ivbma_jax.run.saving import storage
    from ivbma_jax.run.sites import storage as site_storage

    loaded: Fit | PooledFit
    if site_storage.is_pooled(path):
        loaded = PooledFit(**site_storage.load(path))
    else:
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
    """Issue one warning of each kind for a batch of named fits, with a count and the first fit's problem."""
    noted = {name: fit.notes[0] for name, fit in fits.items() if fit.notes}
    unconverged = {name: str(fit.convergence) for name, fit in fits.items() if not fit.convergence.converged}
    for category, problems in ((DataWarning, noted), (ConvergenceWarning, unconverged)):
        if problems:
            name, problem = next(iter(problems.items()))
            warnings.warn(f"In {len(problems)} of {len(fits)} fits, first {name}: {problem}", category, stacklevel=3)


def _fit(data: Dataset, options: Mapping[str, Any]) -> Fit:
    """Sample one data set's posterior, and issue the warnings that need no draws before the chains start."""
    lengths, options = split(options, LengthOptions)
    running = {name: lengths.pop(name) for name in ("checkpoint", "progress") if name in lengths}
    told: list[str] = []

    def warn_early(model: Model) -> None:
        told.extend(before_sampling(data, model))
        for doubt in told:
            warnings.warn(doubt, DataWarning, stacklevel=5)

    settings, length = plan(data, options, lengths)
    posterior = sample(data, settings, length, judge=assess, inspect=warn_early, **running)
    return Fit.of(posterior, told=told)
