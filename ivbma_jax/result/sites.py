"""`PooledFit`: what `ivb.fit_sites` returns."""

import functools
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from ivbma_jax.analysis import sites
from ivbma_jax.analysis.convergence.verdict import Convergence
from ivbma_jax.run.sites.posterior import PooledPosterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PooledFit(PooledPosterior):
    """Effects that are pooled over sites, as `fit_sites` and `load` return them.

    Print it first. With several endogenous variables, each has a population of its own.

    Attributes:
        sites: the sites' names.
        variables: the endogenous variables' names.
        settings: the prior and the sampler's options.
        draws: "population_mean", "population_sd" and "new_site_effect" by (chain, draw, variable), and "effect" by
            (chain, draw, site, variable).

    Example:
        ```python
        pooled = ivb.fit_sites("y ~ w + [x ~ z1 + z2]", data, by="site")
        print(pooled)
        pooled.population().loc["new site"]
        ```
    """

    @functools.cached_property
    def convergence(self) -> Convergence:
        """The verdict on whether the draws can be trusted.

        Returns:
            A `Convergence` that judges the population's mean and sd, and every site's effect.
        """
        return sites.assess(self)

    @functools.cached_property
    def notes(self) -> list[str]:
        """The warnings about the data and the prior that were issued when the fit was made.

        Returns:
            Their texts. Notes on the input come first, and then whatever casts doubt on the answer.
        """
        return [*self.data_notes, *(text for text, worrying in sites.cautions(self) if worrying)]

    def effects(self, variable: str | None = None) -> pd.DataFrame:
        """Summarise the effect at each site.

        Args:
            variable: an endogenous variable. By default, all of them.

        Returns:
            A row for each site, or for each (variable, site) if there are several variables. After the posterior's
            `mean`, `sd`, quantiles and `P(>0)` come the site's `rows`, and its own `2SLS` estimate and first-stage
            `F`, which are NaN where the site alone does not identify the effect. Under a prior on exogeneity,
            `P(exogenous)` is the variable's probability of being exogenous at that site.

        Raises:
            InputError: if there is no such variable.
        """
        return self._by_variable(sites.effects, variable)

    def population(self, variable: str | None = None) -> pd.DataFrame:
        """Summarise the distribution from which the sites' effects come.

        Args:
            variable: an endogenous variable. By default, all of them.

        Returns:
            The rows "mean", "sd between sites" and "new site", for each variable if there are several. The last is
            the predicted effect at a site that is not in the data.

        Raises:
            InputError: if there is no such variable.
        """
        return self._by_variable(sites.population, variable)

    def inclusion(self) -> pd.DataFrame:
        """Give each site's posterior inclusion probabilities.

        Returns:
            A row for each site, and a column for each (equation, variable).
        """
        return sites.inclusion(self)

    def plot_forest(self, variable: str | None = None) -> "Figure":
        """Plot each site's effect beside its own 2SLS estimate, with the population's mean and a new site's effect.

        Args:
            variable: an endogenous variable. By default, a panel for each.

        Returns:
            A matplotlib figure.

        Raises:
            InputError: if there is no such variable.
        """
        from ivbma_jax.output.plots.sites import plot_forest

        return plot_forest(self, self.variables if variable is None else [variable])

    def to_arviz(self) -> Any:
        """Convert the draws for ArviZ, with the sites and variables as coordinates.

        Returns:
            An `InferenceData` under ArviZ 0, or a `DataTree` under ArviZ 1.
        """
        from ivbma_jax.output.export import wrap
        from ivbma_jax.run.sites.storage import labelled

        return wrap({"posterior": labelled(self)})

    def save(self, path: str | os.PathLike) -> None:
        """Save the fit as a netCDF file, which `load` and ArviZ open. It holds no rows of the data.

        Args:
            path: the file, which is replaced if it exists.

        Raises:
            InputError: if it cannot be written.
        """
        from ivbma_jax.run.sites.storage import save

        save(self, path)

    def _by_variable(self, tabulate: Callable[[Any, str], pd.DataFrame], variable: str | None) -> pd.DataFrame:
        if variable is None and len(self.variables) > 1:
            return pd.concat({name: tabulate(self, name) for name in self.variables}, names=["variable"])
        return tabulate(self, self.variables[0] if variable is None else variable)

    def __repr__(self) -> str:
        from ivbma_jax.output.sections import as_text
        from ivbma_jax.output.sites import sections

        return as_text(sections(self, self.convergence))

    def _repr_html_(self) -> str:
        from ivbma_jax.output.sections import as_html
        from ivbma_jax.output.sites import sections

        return as_html(sections(self, self.convergence))
