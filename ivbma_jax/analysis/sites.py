"""From the draws of `fit_sites` to tables, a verdict and cautions."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ivbma_jax.analysis.convergence.ranks import exact
from ivbma_jax.analysis.convergence.verdict import Convergence
from ivbma_jax.analysis.reading import Reading, listing
from ivbma_jax.errors import InputError, nearest
from ivbma_jax.run.sites.posterior import PooledPosterior

POPULATION = {"mean": "population_mean", "sd between sites": "population_sd", "new site": "new_site_effect"}
_LEAST_DRAWS = 8
_WEAK_F = 10
_FEW_SITES = 5
_AGAINST_PRIOR = 2.5  # prior sds


class PooledConvergence(Convergence):
    """The verdict on the population's mean and sd and on every site's effect. A pooled fit cannot be extended."""

    def __str__(self) -> str:
        text = super().__str__()
        return text.replace("; fit.extend(draws) keeps this work", "").replace(", or call fit.extend(draws)", "")


def assess(posterior: PooledPosterior) -> Convergence:
    """Find the worst effective sample size and R-hat, of the population's figures and the sites' effects."""
    draws, figures = posterior.draws, dict[str, tuple[float, float]]()
    if draws["effect"].shape[1] < _LEAST_DRAWS:
        return PooledConvergence(ess=0.0, slowest="", r_hat=np.inf, least_settled="")
    for j, variable in enumerate(posterior.variables):
        quantities = {
            f"population {part} of {variable}": draws[f"population_{part}"][..., j] for part in ("mean", "sd")
        }
        quantities |= {f"{variable} at {site}": draws["effect"][:, :, s, j] for s, site in enumerate(posterior.sites)}
        figures |= {label: exact(np.ascontiguousarray(values)) for label, values in quantities.items()}
    labels, (ess, r_hat) = list(figures), np.array(list(figures.values())).T
    frozen = tuple(label for label, size in zip(labels, ess, strict=True) if np.isnan(size))
    ess, r_hat = np.nan_to_num(ess, nan=1), np.nan_to_num(r_hat, nan=np.inf)
    return PooledConvergence(
        float(ess.min()), labels[ess.argmin()], float(r_hat.max()), labels[r_hat.argmax()], frozen=frozen
    )


def effects(posterior: PooledPosterior, variable: str) -> pd.DataFrame:
    """Tabulate one variable's effect at each site, beside the site's own figures."""
    j, own = _position(posterior, variable), posterior.by_site
    table = _summary(posterior.draws["effect"][..., j], pd.Index(posterior.sites, name=posterior.by))
    further = {name: own[name][:, j] for name in ("2SLS", "F", "P(exogenous)") if name in own}
    return table.assign(rows=own["rows"], **further)


def population(posterior: PooledPosterior, variable: str) -> pd.DataFrame:
    """Tabulate the mean and sd of one variable's effects, and its effect at a new site."""
    j = _position(posterior, variable)
    draws = np.stack([posterior.draws[name][..., j] for name in POPULATION.values()], -1)
    table = _summary(draws, pd.Index(POPULATION, name="quantity"))
    table.loc["sd between sites", "P(>0)"] = np.nan
    return table


def inclusion(posterior: PooledPosterior) -> pd.DataFrame:
    """Tabulate each site's inclusion probabilities."""
    columns = pd.MultiIndex.from_tuples(map(tuple, posterior.terms), names=["equation", "variable"])
    return pd.DataFrame(posterior.by_site["pip"].clip(0, 1), pd.Index(posterior.sites, name=posterior.by), columns)


def cautions(posterior: PooledPosterior) -> Iterator[Reading]:
    """Yield what a user should know of a pooled fit, apart from the notes on its data."""
    sites = np.array([repr(site) for site in posterior.sites])
    for j, variable in enumerate(posterior.variables):
        strengths = posterior.by_site["F"][:, j]
        if (typical := np.median(np.nan_to_num(strengths))) < _WEAK_F:
            text = (
                f"The instruments of {variable} are weak at most sites (median F {typical:.1f}). Each site's estimate "
                "then leans towards least squares, and that bias does not average away, so the population's interval "
                "may miss. Merge small sites, or compare ivb.fit with the sites absorbed."
            )
            yield Reading(text, worrying=True)
        scale = posterior.hyperprior["sd_scale"][j]
        if np.median(posterior.draws["population_sd"][..., j]) > _AGAINST_PRIOR * scale:
            text = f"The effects of {variable} differ more than the prior expects, which holds their sd down."
            yield Reading(f"{text} Raise sd_scale above {scale:.3g}.", worrying=True)
    if len(sites) < _FEW_SITES:
        yield Reading(
            f"With only {len(sites)} sites, the sd between them is mostly its prior, and so is the width of the "
            "population's intervals. Try another sd_scale.",
            worrying=True,
        )
    if (unidentified := np.isnan(posterior.by_site["2SLS"][:, 0])).any():
        yield Reading(
            f"The instruments cannot identify an effect at {listing(sites[unidentified])}, so the figures there come "
            "mostly from the other sites."
        )
    if (borrows := posterior.by_site["borrows"]).any():
        yield Reading(
            f"The prior takes its scales from all the sites at {listing(sites[borrows])}, where there are too few "
            "rows or clusters, or some column does not vary on its own."
        )


def _position(posterior: PooledPosterior, variable: str) -> int:
    if variable not in posterior.variables:
        raise InputError(f"There is no endogenous variable {variable!r}. {nearest(variable, posterior.variables)}")
    return posterior.variables.index(variable)


def _summary(draws: np.ndarray, index: Any) -> pd.DataFrame:
    """Summarise draws that are indexed by (chain, draw, quantity)."""
    draws = draws.reshape(-1, len(index))
    low, median, high = np.quantile(draws, (0.025, 0.5, 0.975), axis=0)
    columns = {"mean": draws.mean(0), "sd": draws.std(0), "q2.5": low, "median": median, "q97.5": high}
    return pd.DataFrame(columns | {"P(>0)": (draws > 0).mean(0)}, index)
