"""The methods of `Fit` that check its instruments and its sampler."""

import warnings
from typing import TYPE_CHECKING

from ivbma_jax.analysis.draws.outcomes import joint_posterior
from ivbma_jax.errors import DataWarning
from ivbma_jax.run.posterior import Posterior

if TYPE_CHECKING:
    import pandas as pd

    from ivbma_jax.output.diagnostics import Diagnostics


class DiagnosticMethods(Posterior):
    """Tests, classical estimates, and the sampler's acceptance rates."""

    def diagnostics(self, *, two_stage_bma: bool = False) -> "Diagnostics":
        """Test the instruments' validity and strength, and set the posterior beside the classical estimates.

        The classical figures are robust or clustered when the fit is. Whatever should worry a reader is also issued as
        a `DataWarning`.

        Args:
            two_stage_bma: whether to add two-stage Bayesian model averaging to the classical estimates.

        Returns:
            A `Diagnostics`, with tables on validity, strength, Anderson-Rubin sets, endogeneity and the classical
            estimates. Print it to read each in words.

        Raises:
            InputError: if 2SBMA is asked for, and does not exist for these data.

        Example:
            ```python
            diagnostics = fit.diagnostics()
            print(diagnostics)
            diagnostics.comparison[["mean", "2sls", "liml"]]
            ```
        """
        from ivbma_jax.output.diagnostics import Diagnostics

        diagnostics = Diagnostics.of(self, two_stage_bma)
        for message in diagnostics.warnings:
            warnings.warn(message, DataWarning, stacklevel=2)
        return diagnostics

    def reduced_form(self) -> "pd.DataFrame":
        """Give each named instrument's whole effect on the outcome, with the other instruments and controls held.

        In each draw it is the first stages' coefficients times the effects, plus any direct effect. It is on the
        outcome's latent scale, if there is one. Columns that do not exist are left out, and a `DataWarning` says why.

        Returns:
            A row for each (equation, variable), with the posterior `mean`, `sd`, `q2.5` and `q97.5`. Beside them, `ols`
            and `ols_se` regress the observed outcome on every instrument and control, robust or clustered when the fit
            is. Unlike the posterior, they do not assume that the instruments act through the endogenous variables.

        Raises:
            InputError: if the fit is to summary statistics, or if it names no instruments.

        Example:
            ```python
            fit.reduced_form().loc[("lwage", "nearc4")]
            ```
        """
        from ivbma_jax.analysis.summaries.reduced_form import reduced_form

        table, notes = reduced_form(self)
        for note in notes:
            warnings.warn(note, DataWarning, stacklevel=2)
        return table.copy()

    def two_stage_bma(self) -> "pd.DataFrame":
        """Fit the same data by Lenkoski, Eicher and Raftery's two-stage Bayesian model averaging (2SBMA).

        It weights models by BIC, lets controls act as instruments, and takes every response as linear with errors of
        one variance. Of the prior, only `always` and `select_endogenous` apply.

        Returns:
            A row for each (equation, variable), with its `pip`, `mean` and `sd`, and the mean's Monte Carlo error
            `mcse`.

        Raises:
            InputError: if the fit is to summary statistics, if there are more than 150 columns or too few rows for
                them, or if BIC leaves too few instruments to identify the effects.
        """
        from ivbma_jax.analysis.diagnostics.comparison import two_stage_table

        return two_stage_table(self).copy()

    def acceptance(self) -> "pd.Series":
        """Give the share of its proposals that each Metropolis move accepted.

        Returns:
            The acceptance rates, indexed by the moves that docs/method.md describes. A move that was never proposed is
            left out. The series is empty for a fit that was saved before the rates were recorded.
        """
        from ivbma_jax.analysis.summaries.summary import acceptance

        return acceptance(joint_posterior(self))
