"""How an effect would change if an instrument had a direct effect on the outcome.

A direct effect γ takes γ z from the outcome. The effects then fall by γ times the coefficients of z in a regression on
the fitted first stages and the outcome's controls. With one instrument that is γ over its first-stage coefficient.
Applied to every draw, this gives the posterior at any assumed γ without sampling again. It is exact with no instrument
to spare and a flat prior. Otherwise it keeps the models' weights and the instruments' agreement as they were.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float

from ivbma_jax.analysis.draws.selection import evenly_spaced_draws
from ivbma_jax.analysis.summaries.needed_controls import prior_covariance, prior_mean
from ivbma_jax.analysis.summaries.summary import summarise
from ivbma_jax.errors import InputError, nearest
from ivbma_jax.run.posterior import Posterior

_TAIL = 0.025
_LEAST_DRAWS, _MOST_DRAWS = 200, 4000
_MOST_WORK = 2e9  # draws × columns³
_POINTS = 61


class DirectEffect(NamedTuple):
    """One effect's draws, as straight lines in one instrument's assumed direct effect.

    Attributes:
        effect: the draws if the instrument is valid.
        slope: how each changes with a unit of direct effect.
        reduced_form: the draws of the instrument's whole effect on the outcome.
    """

    instrument: str
    variable: str
    effect: Float[np.ndarray, " draws"]
    slope: Float[np.ndarray, " draws"]
    reduced_form: Float[np.ndarray, " draws"]

    @classmethod
    def of(cls, posterior: Posterior, instrument: str | None, variable: str | None) -> "DirectEffect":
        """Compute the lines. A name may be None if there is only one choice, or one instrument with a stated prior."""
        layout, units, r = posterior.layout, posterior.model.units, posterior.layout.endogenous
        _check(posterior)
        candidates = plausibly_exogenous(posterior) or layout.names.instruments
        instrument = _chosen("instrument", instrument, layout.names.instruments, candidates)
        variable = _chosen("variable", variable, layout.names.endogenous, layout.names.endogenous)
        column, place, width = layout.columns.index(instrument), layout.columns.index(variable), len(layout.columns)

        draws = evenly_spaced_draws(posterior, int(np.clip(_MOST_WORK / width**3, _LEAST_DRAWS, _MOST_DRAWS)))
        to_width = ((0, 0), (0, width - len(layout.outcome_terms)))
        coef, included = (np.pad(posterior.pooled(f"outcome_{kind}")[draws], to_width) for kind in ("coef", "included"))
        stages = np.pad(posterior.pooled("first_stage_coef")[draws].astype(float), ((0, 0), (0, 0), (r, 0)))
        regressors = posterior.model.space.regressors(included[:, None])[:, 0]

        # The regressions, in standardised units. Once the columns are centred, the intercept has no part in them.
        standardised = stages * units.spread / units.spread[:r, None] * ~(layout.is_intercept & posterior.model.centred)
        slopes = np.zeros(len(draws))
        for draw in np.flatnonzero(regressors[:, place]):
            design = np.vstack([standardised[draw], np.eye(width)[r:]])[regressors[draw]]
            products = design @ np.asarray(units.gram)
            solution = np.linalg.lstsq(products @ design.T, products[:, column])[0]
            slopes[draw] = -solution[regressors[draw, :place].sum()] * units.spread[column] / units.spread[place]
        whole = (coef[:, :r] * stages[..., column]).sum(1) + coef[:, column]
        return cls(instrument, variable, coef[:, place] - slopes * coef[:, column], slopes, whole)

    def span(self) -> Float[np.ndarray, " points"]:
        """Choose direct effects from a little short of none to beyond the whole reduced form."""
        low, high = np.quantile(self.reduced_form, (0.001, 0.999))
        low, high = min(low, -high / 4), max(high, -low / 4)
        if low == high:  # an instrument that no draw uses
            low, high = -1.0, 1.0
        grid = np.linspace(low, high, _POINTS)
        return grid - grid[np.abs(grid).argmin()]

    def table(self, values: ArrayLike | None = None) -> pd.DataFrame:
        """Summarise the effect at each of some direct effects, by default those of `span`."""
        grid = self.span() if values is None else _finite_numbers(values)
        effects = self.effect + np.outer(grid, self.slope)
        low, median, high = np.quantile(effects, (_TAIL, 0.5, 1 - _TAIL), axis=1)
        figures = {"mean": effects.mean(1), "sd": effects.std(1), "q2.5": low, "median": median, "q97.5": high}
        return pd.DataFrame(figures | {"P(>0)": (effects > 0).mean(1)}, pd.Index(grid, name="direct_effect"))

    def sign(self, value: float) -> int:
        """Return 1 or -1 if the 95% interval at this direct effect lies on that side of zero, and else 0."""
        effects = self.effect + value * self.slope
        return int((effects > 0).mean() > 1 - _TAIL) - int((effects < 0).mean() > 1 - _TAIL)

    def turning_point(self) -> float:
        """Find the direct effect nearest to none at which `sign` changes, or infinity if it never does."""
        moves = np.abs(self.slope) > 1e-8 * np.abs(self.slope).max(initial=0)
        crossings = -self.effect[moves] / self.slope[moves]  # where each draw passes zero
        at_zero = self.sign(0)
        ordered = crossings[np.argsort(np.abs(crossings))].tolist()
        return next((value for value in ordered if self.sign(value * (1 + 1e-9)) != at_zero), np.inf)


def plausibly_exogenous(posterior: Posterior) -> tuple[str, ...]:
    """Name the instruments whose direct effect on some outcome has a stated prior."""
    plausible = posterior.model.space.plausible
    return () if plausible is None else tuple(np.array(posterior.layout.columns)[plausible.any(0)].tolist())


def stated_direct_effects(posterior: Posterior) -> pd.DataFrame:
    """Tabulate the prior and the posterior of a single outcome equation's direct effects that have a stated prior."""
    names = list(plausibly_exogenous(posterior))
    columns = np.array([posterior.layout.columns.index(name) for name in names])
    table = summarise(posterior).loc[posterior.layout.names.outcome].loc[names, ["mean", "sd", "q2.5", "q97.5"]]
    prior_sd = np.sqrt(np.diagonal(prior_covariance(posterior, columns)))
    return table.assign(prior_mean=prior_mean(posterior, columns), prior_sd=prior_sd)


def can_vary_direct_effects(posterior: Posterior) -> bool:
    """Tell whether `DirectEffect.of` applies: to one outcome, with first stages that are linear."""
    return posterior.layout.outcomes == 1 and not posterior.model.likelihood.is_latent[1:].any()


def _check(posterior: Posterior) -> None:
    """Refuse a fit to which the module's method does not apply."""
    if not posterior.layout.names.instruments:
        raise InputError("This fit names no instruments, so none can have a direct effect.")
    if posterior.layout.outcomes > 1:
        raise InputError(
            "A direct effect is on one outcome equation, and this fit has several. Take one with fit.outcome(name). "
            "A multinomial outcome is not supported."
        )
    if not can_vary_direct_effects(posterior):
        raise InputError(
            "With a latent first stage, the effect is not linear in a direct effect, so the draws cannot be shifted. "
            "Fit again for each value, with ivb.Prior(coefficients={instrument: (value, small_sd)})."
        )


def _chosen(argument: str, name: str | None, known: tuple[str, ...], candidates: tuple[str, ...]) -> str:
    """Check a name against those `known`. None stands for the only one of the `candidates`."""
    if name is None and len(candidates) == 1:
        return candidates[0]
    if name is None:
        raise InputError(f"Say which {argument} is meant, as in {argument}={candidates[0]!r}.")
    if name not in known:
        raise InputError(f"There is no {argument} {name!r}. {nearest(str(name), known)}")
    return name


def _finite_numbers(values: ArrayLike) -> Float[np.ndarray, " points"]:
    numbers = np.ravel(values)
    if not numbers.size or numbers.dtype.kind not in "iuf" or not np.isfinite(numbers).all():
        raise InputError(f"values must be finite numbers, which are coefficients of the instrument; got {values!r}.")
    return numbers.astype(float)
