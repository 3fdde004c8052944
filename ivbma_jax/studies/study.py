"""`Study`: what `simulation_study` returns."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from ivbma_jax.errors import InputError, nearest
from ivbma_jax.options import whole_number
from ivbma_jax.prior.prior import Prior
from ivbma_jax.studies.designs import Replicate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Study:
    """The results of `simulation_study`.

    In a grid, the index of every table begins with the "design", the "prior" or both: those that came as a list or a
    mapping.

    Attributes:
        replicates: a row for each (method, replicate, equation, variable). The columns are the `true` value, the
            posterior `mean` and `sd`, `pip`, the `lower` and `upper` ends of the 95% interval, whether that `covered`
            the truth, `ess` and `r_hat`. An effect has its variable's first-stage `F`. `converged` is the verdict on
            the replicate's chains. The methods are "ivbma", "iv" and, on request, "2sbma". The effects also have your
            own estimators, and "2sls" and "liml" unless a response has a family or the named instruments are too few.
        endogenous: the names of the endogenous variables.
        prior: the prior that was used. In a grid, a mapping to it from the tuple of each cell's labels.
        simulated: each design's replicates, by its label. `data` returns one.
    """

    replicates: pd.DataFrame
    endogenous: tuple[str, ...]
    prior: Prior | Mapping[tuple, Prior]
    simulated: Mapping[Hashable, Sequence[Replicate]] = field(default_factory=dict)

    def summary(self) -> pd.DataFrame:
        """Summarise every coefficient over the replicates, as the paper's two tables do.

        Returns:
            A frame indexed by (equation, variable). `true` is the truth, and `iv` and `ivbma` are medians of the
            posterior mean. `pip_median`, `pip_lower` and `pip_upper` are the 50%, 2.5% and 97.5% quantiles of the
            inclusion probability. Each method also has its mean squared error and the coverage of its 95% intervals,
            as in `ivbma_mse` and `ivbma_coverage`.
        """
        scored, levels = self._with_errors(), [*self._grid, "equation", "variable"]
        methods = [method for method in ("iv", "2sbma", "ivbma") if method in scored.index.unique("method")]
        grouped = {method: scored.xs(method, level="method").groupby(levels, sort=False) for method in methods}
        columns = {
            "true": grouped["ivbma"]["true"].median(),
            **{method: grouped[method]["mean"].median() for method in methods},
        }
        for name, level in (("median", 0.5), ("lower", 0.025), ("upper", 0.975)):
            columns[f"pip_{name}"] = grouped["ivbma"]["pip"].quantile(level)
        for name, source in (("mse", "squared_error"), ("coverage", "covered")):
            columns |= {f"{method}_{name}": grouped[method][source].mean() for method in methods}
        return pd.DataFrame(columns)

    def effects(self) -> pd.DataFrame:
        """Score how well each method estimates each endogenous variable's effect.

        Returns:
            `median_bias`, `median_absolute_error`, `mse`, the `coverage` of 95% intervals, `median_sd`, `median_ess`,
            the intervals' `median_width` and the first stage's `median_F`. The index is (variable, method), after the
            equation if there are several outcomes.
        """
        scored = self._effect_errors()
        several = len(scored.index.unique("equation")) > 1
        if several:  # each outcome's rows together
            scored = scored.iloc[scored.groupby([*self._grid, "equation"], sort=False).ngroup().argsort(kind="stable")]
        return scored.groupby([*self._grid, *["equation"] * several, "variable", "method"], sort=False).agg(
            median_bias=("error", "median"),
            median_absolute_error=("error", lambda error: error.abs().median()),
            mse=("squared_error", "mean"),
            coverage=("covered", "mean"),
            median_sd=("sd", "median"),
            median_ess=("ess", "median"),
            median_width=("width", "median"),
            median_F=("F", "median"),
        )

    def data(self, replicate: int, design: Hashable = None) -> Replicate:
        """Give back one replicate's data, to look into it.

        Args:
            replicate: its number in `replicates`, from 0.
            design: its design's label, if the study has several.

        Returns:
            A copy of its NumPy arrays and its truth.

        Raises:
            InputError: if there is no such replicate or design.

        Example:
            ```python
            y, X, Z, W, truth = study.data(17)
            print(ivb.fit_arrays(y, X, Z, W))
            ```
        """
        label = next(iter(self.simulated)) if design is None and len(self.simulated) == 1 else as_label(design)
        if label not in self.simulated:
            if None in self.simulated:
                raise InputError("This study has one design, with no label. Leave out design.")
            raise InputError(f"design must be one of {', '.join(map(repr, self.simulated))}, not {design!r}.")
        replicates = self.simulated[label]
        return copy.deepcopy(replicates[whole_number("replicate", replicate, 0, len(replicates) - 1)])

    def plot(self, variable: str | None = None, *, outcome: str | None = None) -> "Figure":
        """Plot each method's median absolute error and coverage over the grid, with their Monte Carlo errors.

        The designs run along each panel, on a scale if their labels are numbers, and each prior has a column. With one
        design, the priors run along it.

        Args:
            variable: the endogenous variable whose effect to show. By default, each design's first.
            outcome: the outcome that it acts on. By default, each design's first that has a stated truth.

        Returns:
            A matplotlib figure.

        Raises:
            InputError: if there is no such variable or outcome, or the designs state no truth for it.
        """
        from ivbma_jax.studies.study_plot import plot_study

        scored = self._effect_errors()
        scored = scored[scored["true"].notna()].reset_index()
        if scored.empty:
            raise InputError("No effect can be scored. State the outcome's equation in the design's truth.")
        for column, kind, name in (("variable", "endogenous variable", variable), ("equation", "outcome", outcome)):
            names = scored[column]
            if name is not None and name not in set(names):
                raise InputError(f"The study scores no {kind} {name!r}. {nearest(str(name), names.unique())}")
            first = (
                names.groupby(scored["design"], sort=False).transform("first") if "design" in scored else names.iloc[0]
            )
            scored = scored[names == (first if name is None else name)]
        return plot_study(scored)

    @property
    def _grid(self) -> list[str]:
        """Those of "design" and "prior" that have labels."""
        return [name for name in ("design", "prior") if name in self.replicates.index.names]

    def _with_errors(self) -> pd.DataFrame:
        """Return `replicates` with each estimate's error. A score is NaN without a truth, or an interval to judge."""
        table = self.replicates
        error, width = table["mean"] - table["true"], table["upper"] - table["lower"]
        covered = table["covered"].where(table["true"].notna() & width.notna()).astype(float)
        return table.assign(error=error, squared_error=error**2, width=width, covered=covered)

    def _effect_errors(self) -> pd.DataFrame:
        """Return the effects' rows of `_with_errors`."""
        scored = self._with_errors()
        return scored[scored.index.isin(self.endogenous, level="variable")]

    def __repr__(self) -> str:
        def text(table: pd.DataFrame) -> str:
            return table.to_string(float_format="{:.4g}".format, na_rep="")

        count = self.replicates.index.get_level_values("replicate").nunique()
        if isinstance(self.prior, Prior):
            parts = [
                f"{count} replicates. Prior: {self.prior.describe()}.",
                text(self.effects()),
                text(self.summary().round(3)),
            ]
        else:
            parts = [f"{count} replicates in each of {len(self.prior)} cells.", text(self.effects())]
        verdicts = self.replicates["converged"].dropna().groupby([*self._grid, "method", "replicate"], sort=False).all()
        if not verdicts.all():
            parts.insert(1, f"{(~verdicts).sum()} of {len(verdicts)} fits have NOT converged. Raise draws or thin.")
        return "\n\n".join(parts)


def as_label(key: Any) -> Hashable:
    """Return the label of a design or a prior. A tuple or None becomes text, since pandas gives those a meaning."""
    if isinstance(key, tuple):
        return ", ".join(map(str, key))
    return "None" if key is None else key
