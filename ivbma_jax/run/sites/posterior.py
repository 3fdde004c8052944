"""The draws of `fit_sites`, with what is needed to read them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ivbma_jax.run.settings import Settings


@dataclass(frozen=True, eq=False, repr=False)
class PooledPosterior:
    """The posterior of effects that are pooled over sites.

    Attributes:
        formula: the formula as given.
        by: the column that names the sites.
        outcome: the outcome's name.
        variables: the endogenous variables' names.
        sites: the sites' names.
        terms: the (equation, variable) of each coefficient that a site may have.
        options: those that said how to read the data, such as `cluster`.
        settings: the prior as given, and the sampler's options.
        hyperprior: for each variable, the `centre` and `width` of the normal prior on the population's mean, and the
            `sd_scale` of the half-normal prior on its sd.
        data_notes: the warnings about the data.
        by_site: arrays with a row for each site: its `rows`, whether it `borrows` the prior's scales, its `2SLS`
            estimates, their first stages' `F`, and the `pip` of each of `terms`. If the prior allows exogeneity, also
            each variable's `P(exogenous)`.
        draws: "population_mean", "population_sd" and "new_site_effect" by (chain, draw, variable), and "effect" by
            (chain, draw, site, variable).
    """

    formula: str
    by: str
    outcome: str
    variables: list[str]
    sites: list[Any]
    terms: list[list[str]]
    options: dict[str, Any]
    settings: Settings
    hyperprior: dict[str, list[float]]
    data_notes: list[str]
    by_site: dict[str, np.ndarray]
    draws: dict[str, np.ndarray]
