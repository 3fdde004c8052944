"""`Fit`: what `ivb.fit` returns. Each method hands its work to a module that is imported when first used."""

import dataclasses
import functools
import os
import warnings
from typing import TYPE_CHECKING, Any

from ..errors import ConvergenceWarning, DataWarning
from ..run.settings import whole_number
from .cautions import cautions
from .convergence import Convergence, assess
from .posterior import Posterior
from .sampling import Length, sample

if TYPE_CHECKING:
    import pandas as pd


class Fit(Posterior):
    """The posterior of one model on one data set. Print it first."""

    @classmethod
    def of(cls, posterior: Posterior, warn: bool = True) -> "Fit":
        """Wrap fresh draws, warning about whatever is wrong with them."""
        fit = cls(**{field.name: getattr(posterior, field.name) for field in dataclasses.fields(posterior)})
        vars(fit).update(vars(posterior))  # with what has been computed from them
        if warn:
            for note in fit.notes:
                warnings.warn(note, DataWarning, stacklevel=4)
            if not fit.convergence.converged:
                warnings.warn(str(fit.convergence), ConvergenceWarning, stacklevel=4)
        return fit

    @functools.cached_property
    def convergence(self) -> Convergence:
        """The least effective sample size, the greatest R-hat, and whether they pass."""
        return assess(self)

    @functools.cached_property
    def notes(self) -> list[str]:
        """Warnings about the data and the likelihood."""
        return cautions(self)

    @functools.cached_property
    def _summary(self) -> "pd.DataFrame":
        from .summary import summarise

        return summarise(self)

    def summary(self) -> "pd.DataFrame":
        """A row for each (equation, variable). An equation is named after its response.

        `pip` is the Rao-Blackwellised inclusion probability, with Monte Carlo error `pip_mcse` and prior value
        `prior_pip`. `mean`, `sd` and the quantiles are over all models; `cond_mean` and `cond_sd` are given
        inclusion. `ess` and `r_hat` are the worse of the coefficient's and its inclusion's. A variable that
        no draw includes has no value in those last four.
        """
        return self._summary.copy()

    def instruments(self) -> "pd.DataFrame":
        """Each variable's probability of being in a first stage and not in the outcome equation."""
        from .summary import instruments

        return instruments(self)

    def theories(self) -> "pd.DataFrame":
        """The prior and posterior probability that each theory has a variable in each equation."""
        from .summary import theories

        return theories(self)

    def exogeneity(self) -> float:
        """The posterior probability that all the endogenous variables are in fact exogenous."""
        from .summary import exogeneity

        return exogeneity(self)

    def average_effects(self) -> "pd.DataFrame":
        """Each regressor's effect on a probit or censored outcome's observed mean, averaged over the rows."""
        from .effects import average_effects

        return average_effects(self)

    def to_arviz(self) -> Any:
        """The draws as an `InferenceData` under ArviZ 0, or a `DataTree` under ArviZ 1."""
        from .export import groups, wrap

        return wrap(groups(self))

    def extend(self, draws: int, *, progress: bool = True) -> "Fit":
        """A new fit with this many more draws per chain, as if the run had never stopped."""
        length = Length.parse(self.shape[1] + whole_number("draws", draws, 1), None, None)
        return Fit.of(sample(self.data, self.settings, length, progress=progress, earlier=self))

    def save(self, path: str | os.PathLike) -> None:
        """Write one netCDF file, with the data, that `ivb.load` and ArviZ both open."""
        from .storage import save

        save(self, path)

    def __repr__(self) -> str:
        from .display import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from .display import as_html

        return as_html(self)
