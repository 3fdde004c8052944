"""The methods of `Fit` that draw figures."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from ivbma_jax.run.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PlotMethods(Posterior):
    """Figures, which a notebook shows and `savefig` writes. None touches pyplot, so no window opens.

    Each raises an `InputError` if its `labels` name nothing in the fit.
    """

    def plot_inclusion(self, *, most: int = 100, labels: Mapping[str, str] | None = None) -> "Figure":
        """Plot each variable's inclusion probability in each equation.

        Args:
            most: how many variables to show, from the most probable down.
            labels: a mapping from variables' names to what the plot calls them.

        Returns:
            A matplotlib figure: bars, with the prior probabilities marked, or a heat map for more than five equations.

        Raises:
            InputError: if `most` is not a positive whole number.

        Example:
            ```python
            fit.plot_inclusion(most=20).savefig("inclusion.pdf")
            ```
        """
        from ivbma_jax.output.plots.inclusion import plot_inclusion

        return plot_inclusion(self, most, labels)

    def plot_coefficient(
        self, variable: str, *, equation: str | None = None, labels: Mapping[str, str] | None = None
    ) -> "Figure":
        """Plot a coefficient's posterior density and its mass at zero.

        An effect is shown beside its prior and, unless it is on a latent scale, the classical estimates.

        Args:
            variable: the name of the coefficient's column.
            equation: the name of its equation's response. By default, each outcome's equation.
            labels: a mapping from variables' names to what the plot calls them.

        Returns:
            A matplotlib figure, with a panel for each equation.

        Raises:
            InputError: if there is no such equation, or if it has no such variable.

        Example:
            ```python
            fit.plot_coefficient("educ")  # the effect
            fit.plot_coefficient("nearc4", equation="educ")  # an instrument, in the first stage
            ```
        """
        from ivbma_jax.output.plots.coefficients import plot_coefficient

        return plot_coefficient(self, variable, equation, labels)

    def plot_forest(
        self, *, equation: str | None = None, most: int = 100, labels: Mapping[str, str] | None = None
    ) -> "Figure":
        """Plot an equation's coefficients and their 95% intervals, per standard deviation of each variable.

        Args:
            equation: the name of its response. By default, each outcome's equation.
            most: how many variables to show: the endogenous ones, and then the most probable.
            labels: a mapping from variables' names to what the plot calls them.

        Returns:
            A matplotlib figure, with a panel for each equation.

        Raises:
            InputError: if there is no such equation, or if `most` is not a positive whole number.
        """
        from ivbma_jax.output.plots.coefficients import plot_forest

        return plot_forest(self, equation, most, labels)

    def plot_models(
        self, *, equation: str | None = None, most: int = 50, labels: Mapping[str, str] | None = None
    ) -> "Figure":
        """Map the most probable models: which variables each includes, and with which sign.

        Args:
            equation: the name of its response. By default, every equation, up to five.
            most: how many models to show for each equation.
            labels: a mapping from variables' names to what the plot calls them.

        Returns:
            A matplotlib figure, in which each model is a column as wide as its probability.

        Raises:
            InputError: if there is no such equation, or if `most` is not a positive whole number.
        """
        from ivbma_jax.output.plots.inclusion import plot_models

        return plot_models(self, equation, most, labels)

    def plot_direct_effect(
        self, instrument: str | None = None, *, variable: str | None = None, labels: Mapping[str, str] | None = None
    ) -> "Figure":
        """Plot an effect against the direct effect that an instrument is assumed to have on the outcome.

        Args:
            instrument: as for `direct_effect`.
            variable: likewise.
            labels: a mapping from variables' names to what the plot calls them.

        Returns:
            A matplotlib figure, with the effect's median and 95% interval. It runs from no direct effect to the
            instrument's whole reduced form and somewhat beyond both, and marks the `turning_point`.

        Raises:
            InputError: as `direct_effect` does.
        """
        from ivbma_jax.output.plots.direct_effect import plot_direct_effect

        return plot_direct_effect(self, instrument, variable, labels)

    def plot_associations(self, exposure: str | None = None, *, labels: Mapping[str, str] | None = None) -> "Figure":
        """Plot each variant's association with the outcome against that with an exposure, after `fit_summary`.

        Args:
            exposure: its name. By default, the first.
            labels: a mapping from variables' names to what the plot calls them.

        Returns:
            A matplotlib figure, with the lines that the posterior and the classical estimates imply, and with the
            variants that are probably pleiotropic marked.

        Raises:
            InputError: if the fit is not to summary statistics, or if there is no such exposure.
        """
        from ivbma_jax.output.plots.associations import plot_associations

        return plot_associations(self, exposure, labels)

    def plot_convergence(self, *, labels: Mapping[str, str] | None = None) -> "Figure":
        """Plot up to eight chains side by side, to show whether they agree.

        Args:
            labels: a mapping from variables' names to what the plot calls them.

        Returns:
            A matplotlib figure, with traces and running means of the slowest coefficients, each chain's inclusion
            probabilities, and every coefficient's effective sample size and R-hat.
        """
        from ivbma_jax.output.plots.chains import plot_convergence

        return plot_convergence(self, labels)
