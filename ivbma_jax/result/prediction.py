"""The methods of `Fit` that predict outcomes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ivbma_jax.run.posterior import Posterior

if TYPE_CHECKING:
    import pandas as pd

    from ivbma_jax.analysis.prediction.cross_validation import CrossValidation


class PredictionMethods(Posterior):
    """Predictions for new rows, and their scores out of sample."""

    def predict(
        self,
        new_data: Any = None,
        *,
        kind: str = "forecast",
        level: float = 0.95,
        trust: bool = False,
        context: Mapping[str, Any] | None = None,
    ) -> "pd.DataFrame":
        """Predict the outcome of each row, averaged over the models.

        A row with a missing value is predicted as NaN, with a `DataWarning`.

        Args:
            new_data: a frame or a mapping of columns. After `fit_arrays`, it may map "X", "Z" and "W" to arrays. By
                default, the fitted rows are predicted.
            kind: "forecast" if the endogenous variables were observed, so that their first-stage residuals say
                something of the outcome's error. "causal" if they are set, which needs no instruments unless some are
                doubtful.
            level: the probability in each interval.
            trust: after `load`, whether to evaluate a formula that goes beyond the allowed transformations.
            context: after `load`, the names that the formula took from the `context` of `fit`.

        Returns:
            A row for each row of the data. `mean` is the expected outcome, `lower` and `upper` bound a new outcome, and
            `mean_lower` and `mean_upper` bound the expected outcome. With several outcomes, each of those has a column
            for each outcome, and for each category of a multinomial.

        Raises:
            InputError: if the fit is to summary statistics, if `kind` or `level` is not valid, or if the new data lack
                a column that is needed or hold a value that the model cannot take.
            SamplingError: if extreme values keep a predictive quantile from being found.

        Example:
            ```python
            fit.predict(new_data)  # educ was observed
            fit.predict(new_data.assign(educ=16), kind="causal")  # educ is set
            ```
        """
        from ivbma_jax.analysis.prediction.predict import predict

        self.data.require_rows("predict")
        return predict(self, new_data, kind, level, trust, context)

    def cross_validate(
        self,
        *,
        folds: int | None = None,
        kind: str = "forecast",
        draws: int = 1000,
        seed: int = 0,
        progress: bool = True,
    ) -> "CrossValidation":
        """Refit without each part of the rows in turn, and score the predictions of the held-out outcomes.

        Each refit runs four chains, and takes the prior's scales from the rows that it keeps. Clusters stay whole. It
        issues a `ConvergenceWarning` if some predictions have not converged, and a `DataWarning` if some rows cannot
        be scored because no other fold has their fixed effects.

        Args:
            folds: the number of random parts. By default, each row or cluster is left out alone.
            kind: "forecast" or "causal", as in `predict`.
            draws: how many draws to keep from each chain of each refit.
            seed: fixes the parts and the refits' draws.
            progress: whether to show a bar in terminals and notebooks.

        Returns:
            A `CrossValidation`, with each row's scores. Print it for their means.

        Raises:
            InputError: if the fit is to summary statistics or is clustered in two ways, if there would be more than
                5,000 folds, if every level of an absorbed factor lies within one fold, or if the model cannot be
                fitted without some fold.

        Example:
            ```python
            fit.cross_validate(folds=10).summary()
            ```
        """
        from ivbma_jax.analysis.prediction.cross_validation import cross_validate

        self.data.require_rows("cross_validate")
        return cross_validate(self, folds, kind, draws, seed, progress)
