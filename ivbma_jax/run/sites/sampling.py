"""From a formula and its options to the draws of `fit_sites`."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Annotated, Any, TypedDict

import numpy as np
from jaxtyping import Float

from ivbma_jax.data.checks.clusters import FEW_CLUSTERS
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.errors import ConvergenceWarning, DataWarning, InputError, nearest
from ivbma_jax.model.model import Model
from ivbma_jax.model.sites import LEAST_CLUSTERS, site_models
from ivbma_jax.options import FitOptions, FormulaOptions, LengthOptions, described, split
from ivbma_jax.prior.prior import Prior
from ivbma_jax.prior.ranges import POSITIVE
from ivbma_jax.prior.stated import stated_normals
from ivbma_jax.run.chains.progress import with_progress
from ivbma_jax.run.length import Length, Verdict
from ivbma_jax.run.posterior import terms
from ivbma_jax.run.settings import Settings
from ivbma_jax.run.sites.chains import PooledChains
from ivbma_jax.run.sites.posterior import PooledPosterior
from ivbma_jax.sampler.pooling import Hyperprior

CHAINS, WARMUP = 4, 200
_DRAWS, _MAX_DRAWS = 1000, 20_000
# The default priors of the population's mean and sd, in units of the outcome's sd over the variable's, within sites.
_WIDTH, _SD_SCALE = 10.0, 0.5

_NEEDS_NORMAL_ERRORS = "which integrates out each site's effect, and so needs a linear model with normal errors"
_REFUSED = {
    "families": f"{_NEEDS_NORMAL_ERRORS}. Fit a binary outcome as a linear probability, with robust=True",
    "exposure": f"{_NEEDS_NORMAL_ERRORS}. Divide the count by it",
    "errors": f"{_NEEDS_NORMAL_ERRORS}. Use robust=True, which does not assume them",
    "components": f"{_NEEDS_NORMAL_ERRORS}. Leave it out",
    "approximate": f"{_NEEDS_NORMAL_ERRORS}. Leave it out",
    "dtype": "which takes differences of log densities, and so needs float64. Leave it out",
    "batch": "which runs all its chains as one batch. Leave it out",
    "starts": "whose chains each have a start of their own. Leave it out",
    "checkpoint": "which keeps no states from which to resume. Leave it out, and save the fit when it ends",
}
_OWN_TEXT = {
    "draws": f"the draws to keep from each chain. By default {_DRAWS:,}, and then more until 2,000 are effective",
    "max_draws": f"the most per chain in reaching a target: {_MAX_DRAWS:,}",
}
SiteOptions: Any = TypedDict(  # type: ignore[misc]
    "SiteOptions",
    {
        name: Annotated[hint.__origin__, dataclasses.replace(option, doc=_OWN_TEXT.get(name, option.doc))]
        for (name, hint), option in zip(FitOptions.__annotations__.items(), described(FitOptions).values(), strict=True)
        if name not in _REFUSED
    },
    total=False,
)


def sample_sites(
    formula: str,
    data: Any,
    by: str,
    sd_scale: Any,
    options: Mapping[str, Any],
    judge: Callable[[PooledPosterior], Verdict],
) -> PooledPosterior:
    """Read the data, issue their notes, and run the chains until `judge` is content or their length is reached."""
    from ivbma_jax.data.sites import read_sites

    reading, rest = split(_supported(options), FormulaOptions)
    lengths, rest = split(rest, LengthOptions)
    progress = lengths.pop("progress", True)
    length = Length.parse(**lengths, usual=(_DRAWS, _MAX_DRAWS))
    settings = Settings.parse(**{"chains": CHAINS, "warmup": WARMUP} | rest)

    sites = read_sites(formula, data, by, reading)
    sites.together.require_first_stages("fit_sites")
    if settings.prior.diffuse:
        raise InputError("fit_sites gives the sites' effects a normal prior, which an improper prior has no room for.")
    prior = _naming_effects(settings.prior, settings.model(sites.together))
    together = settings.replace(prior=prior).model(sites.together)
    hyperprior = _hyperprior(settings.prior, sd_scale, together)
    models, borrows = site_models(together, sites.each, prior)
    notes = [*sites.together.notes, *_cluster_notes(sites.each)]
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=3)

    estimates, strengths = np.array([_two_stage(site, together) for site in sites.each]).swapaxes(0, 1)
    rows = np.array([len(site.y) for site in sites.each])
    chains = PooledChains(models, hyperprior, settings, sites.labels)

    def so_far(draws: int) -> PooledPosterior:
        return PooledPosterior(
            formula=formula,
            by=sites.by,
            outcome=together.layout.names.outcome,
            variables=list(together.layout.names.endogenous),
            sites=sites.labels,
            terms=[list(term) for term in terms(together.layout)],
            options={name: _plain(value) for name, value in reading.items() if value and name != "context"},
            settings=settings,
            hyperprior={name: values.tolist() for name, values in hyperprior._asdict().items()},
            data_notes=notes,
            by_site={"rows": rows, "borrows": borrows, "2SLS": estimates, "F": strengths} | chains.probabilities,
            draws=chains.draws(draws),
        )

    total, verdicts = length.draws, {}
    while True:
        list(with_progress(chains.run(total), chains.iteration, settings.schedule.iterations(total), progress))
        posterior = so_far(total)
        if length.target_ess is None:
            return posterior
        verdicts[total] = verdict = judge(posterior)
        if (wanted := length.next_total(verdicts)) <= total:
            break
        total = wanted
    if length.target_is_stated and verdict.ess < length.target_ess:
        message = f"Stopped at {total:,} draws per chain, with {verdict.ess:,.0f} effective draws of the "
        warnings.warn(f"{message}{length.target_ess:,.0f} asked for. Raise max_draws or thin.", ConvergenceWarning, 3)
    return posterior


def _supported(options: Mapping[str, Any]) -> dict[str, Any]:
    """Refuse the options of `fit` that do not apply, unless they are at their defaults, and drop those left open."""
    for name in _REFUSED.keys() & options:
        default = described(FitOptions)[name].default
        if options[name] is not default and not (isinstance(options[name], str | int) and options[name] == default):
            raise InputError(f"{name} is not supported by fit_sites, {_REFUSED[name]}.")
    return {name: value for name, value in options.items() if name not in _REFUSED and value is not None}


def _plain(value: Any) -> Any:
    return value if isinstance(value, str | bool) else [str(item) for item in value]


def _naming_effects(prior: Prior, model: Model) -> Prior:
    """Return the sites' prior, which names every effect. The population's mean and sd will replace those numbers."""
    layout = model.layout
    stated = {layout.columns[column]: pair for (_, column), pair in stated_normals(prior.coefficients, layout).items()}
    effects = zip(layout.names.endogenous, _effect_units(model).tolist(), strict=True)
    return prior.replace(coefficients=stated | {name: (0.0, unit) for name, unit in effects})


def _effect_units(model: Model) -> Float[np.ndarray, " endogenous"]:
    """Return the outcome's sd over each endogenous variable's."""
    return np.asarray(model.units.response_spread[0] / model.units.spread[: model.layout.endogenous])


def _hyperprior(prior: Prior, sd_scale: Any, model: Model) -> Hyperprior:
    """Resolve the population's prior. What the user's prior states of an effect, it states of the population's mean."""
    names, stated = model.layout.names.endogenous, stated_normals(prior.coefficients, model.layout)
    scales = (
        dict(sd_scale) if isinstance(sd_scale, Mapping) else {} if sd_scale is None else dict.fromkeys(names, sd_scale)
    )
    for name, scale in scales.items():
        if name not in names:
            raise InputError(f"sd_scale names {name!r}, which is no endogenous variable. {nearest(name, names)}")
        if not (np.ndim(scale) == 0 and np.asarray(scale).dtype.kind in "iuf" and POSITIVE[1](float(scale))):
            raise InputError(f"sd_scale must be a positive number, or a mapping of them by variable, not {scale!r}.")
    by_variable = [
        (*stated.get((0, column), (0.0, _WIDTH * unit)), scales.get(name, _SD_SCALE * unit))
        for column, (name, unit) in enumerate(zip(names, _effect_units(model), strict=True))
    ]
    return Hyperprior(*np.array(by_variable, float).T)


def _cluster_notes(sites: list[Dataset]) -> list[str]:
    """Refuse clusters that are the sites themselves, and note sites that have few."""
    counts = np.array([site.clusters.max(0).min() + 1 for site in sites if site.clusters is not None])
    if not counts.size or counts.min() >= FEW_CLUSTERS:
        return []
    if counts.max() == 1:
        raise InputError(
            "Each site lies within one cluster. The sites' own intercepts and effects already allow for what their "
            "rows share, so leave out cluster, or give a finer one. For unequal variances, use robust=True."
        )
    note = (
        f"{(counts < FEW_CLUSTERS).sum()} of the {len(counts)} sites have fewer than {FEW_CLUSTERS} clusters, so their "
        "own precision is uncertain, and with it the sd between sites."
    )
    if fewest := (counts < LEAST_CLUSTERS).sum():
        note += f" In the {fewest} with fewer than {LEAST_CLUSTERS}, each cluster counts as one row."
    return [note]


def _two_stage(site: Dataset, model: Model) -> Float[np.ndarray, "2 endogenous"]:
    """Compute a site's own 2SLS estimates with every column, and its first stages' plain F. Either may be NaN."""
    units = model.units
    columns = site.reduction.factor / (units.row_spread * np.sqrt(len(site.y)))
    x, w, z, y = (columns[:, span] for span in site.names.spans)

    def basis(vectors: np.ndarray) -> np.ndarray:
        axes, lengths, _ = np.linalg.svd(vectors, full_matrices=False)
        return axes[:, lengths > 1e-7]

    controls = basis(w)
    x, z, y = (block - controls @ (controls.T @ block) for block in (x, z, y))
    instruments = basis(z)
    fitted, df = instruments.T @ x, site.reduction.count - controls.shape[1] - instruments.shape[1]
    if df < 1 or not fitted.size or basis(fitted).shape[1] < x.shape[1]:
        return np.full((2, x.shape[1]), np.nan)
    unexplained = ((x - instruments @ fitted) ** 2).sum(0).clip(1e-14)
    estimates = np.linalg.lstsq(fitted, instruments.T @ y[:, 0])[0] * _effect_units(model)
    return np.array([estimates, (fitted**2).mean(0) / (unexplained / df)])
