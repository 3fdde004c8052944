"""A pooled fit as a person first reads it."""

import pandas as pd

from ivbma_jax.analysis import sites
from ivbma_jax.analysis.convergence.verdict import Convergence
from ivbma_jax.analysis.reading import Reading
from ivbma_jax.output.sections import WARNING, Section
from ivbma_jax.run.sites.posterior import PooledPosterior

_MOST_SITES = 20
_MOST_TERMS = 12


def sections(posterior: PooledPosterior, verdict: Convergence) -> list[Section]:
    """Lay out the printout: the population, the checks, the sites, and what they rest on."""
    found = []
    for variable in posterior.variables:
        heading = f"Effect of {variable} on {posterior.outcome}, pooled over {len(posterior.sites):,} sites"
        found.append(Section(heading, sites.population(posterior, variable).drop(columns="median")))
    readings = [*map(Reading, posterior.data_notes), *sites.cautions(posterior)]
    if not verdict.converged:
        readings.insert(0, Reading("The chains have NOT converged, so these figures may be wrong.", worrying=True))
    if readings:
        readings.sort(key=lambda reading: not reading.worrying)
        found.append(Section("Checks", lines=tuple(WARNING * worrying + text for text, worrying in readings)))
    found += [_sites(posterior, variable) for variable in posterior.variables]
    return [*found, _inclusion(posterior), _fit(posterior, verdict)]


def _sites(posterior: PooledPosterior, variable: str) -> Section:
    """Lay out one variable's effects by site or, if the sites are many, at those where they are least and greatest."""
    table = sites.effects(posterior, variable).drop(columns="median")
    lines = ["2SLS and F are the site's own, with every column in. F assumes independent errors of equal variance."]
    if len(table) > _MOST_SITES:
        ordered, shown = table.sort_values("mean"), _MOST_SITES // 4
        table = pd.concat([ordered.head(shown), ordered.tail(shown)])
        lines.insert(0, f"These are the {shown} least and the {shown} greatest. effects() has all {len(ordered):,}.")
    return Section(f"Effect of {variable} by {posterior.by}", table, tuple(lines))


def _inclusion(posterior: PooledPosterior) -> Section:
    """Lay out each variable's inclusion probability in each equation, averaged over the sites."""
    means = sites.inclusion(posterior).mean()
    means = means[~means.index.isin(posterior.variables, "variable")]
    table = means.unstack("equation").reindex(means.index.unique("variable"), columns=means.index.unique("equation"))
    lines = ["inclusion() has each site's."]
    if len(table) > _MOST_TERMS:
        lines.insert(0, f"These are the {_MOST_TERMS} most probable of {len(table):,} variables.")
        table = table.loc[table.max(axis=1).nlargest(_MOST_TERMS).index]
    table = table.rename(columns="for {}".format).rename_axis(columns=None)
    return Section("Inclusion probabilities, averaged over sites", table, (" ".join(lines),))


def _fit(posterior: PooledPosterior, verdict: Convergence) -> Section:
    """Lay out the data, the priors and the sampling."""
    rows, settings = posterior.by_site["rows"], posterior.settings
    options = "".join(f", {name}={value!r}" for name, value in posterior.options.items())
    chains, draws = posterior.draws["effect"].shape[:2]
    by_variable = zip(posterior.variables, *posterior.hyperprior.values(), strict=True)
    lines = (
        f"{posterior.formula}{options}",
        f"{rows.sum():,} rows, from {rows.min():,} to {rows.max():,} a site. Each site has its own intercept.",
        f"Prior at each site: {settings.prior.describe()}{'' if settings.average else ', without averaging'}.",
        *(
            f"Prior of the effects of {variable}: their mean is normal({centre:.3g}, {width:.3g}), and their sd "
            f"half-normal({scale:.3g})."
            for variable, centre, width, scale in by_variable
        ),
        f"{chains} chains of {draws:,} draws. {verdict}",
    )
    return Section("Fit", lines=lines)
