"""The diagnostics as users hold and read them."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ivbma_jax.analysis.classical.sandwich import uses_sandwich
from ivbma_jax.analysis.kinds import kind_of
from ivbma_jax.output.presentation import presentation_of
from ivbma_jax.output.sections import WARNING, Section, as_html, as_text
from ivbma_jax.run.posterior import Posterior


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """Tests of the instruments and classical estimates, as `Fit.diagnostics` returns them. Print it to read them.

    A figure that does not exist is left out, and a reading says why. With several outcome equations, `validity`,
    `endogeneity`, `comparison` and `anderson_rubin` are first indexed by the outcome.

    Attributes:
        validity: `exactly_identified`, the share of the posterior with nothing to test; over the rest,
            `sargan_p`, and the Bayesian test's `log_bayes_factor` and `probability_invalid`.
            `full_model_sargan_p` tests every named instrument, whether the posterior uses it or not.
            With robust or clustered errors, `full_model_hansen_p` replaces all of those tests.
            Summary statistics have `cochran_q`, its `df` and `cochran_p`, and the posterior's `overdispersion` and
            `probability_overdispersed`.
        strength: a row for each endogenous variable: `partial_r2` and `F`, then for one variable `effective_F` and
            `critical_F`, or for several `conditional_F` and `cragg_donald`, all on the full model. `from_controls`,
            the share of the fit that comes from controls acting as instruments, is over the posterior.
            Summary statistics have `mean_F` or, for several exposures, `conditional_F`.
        endogeneity: the posterior of the correlation of each first stage's error with the outcome's. It is empty for
            summary statistics.
        comparison: each effect's posterior `mean` and `sd` beside `ols`, `2sls`, `liml` and `ujive`, with their
            standard errors, and `2sbma` on request. Summary statistics have `ivw` instead.
        readings: sentences on each of those parts and on the "likelihood", by name.
        warnings: the readings that should worry a reader.
        anderson_rubin: each effect's 95% set, as (lower, upper) pairs. It may be empty or reach infinity.
        comparison_heading: the heading under which `comparison` is printed.

    Example:
        ```python
        diagnostics = fit.diagnostics()
        print(diagnostics)
        diagnostics.strength["F"]
        diagnostics.anderson_rubin["educ"]
        ```
    """

    validity: pd.Series
    strength: pd.DataFrame
    endogeneity: pd.DataFrame
    comparison: pd.DataFrame
    readings: dict[str, tuple[str, ...]]
    warnings: tuple[str, ...]
    anderson_rubin: dict[str, Any] = field(default_factory=dict)
    comparison_heading: str = "Beside the classical estimates"

    @classmethod
    def of(cls, posterior: Posterior, two_stage_bma: bool = False) -> "Diagnostics":
        """Compute a fit's diagnostics as `Fit.diagnostics` does, but without raising their warnings.

        Args:
            posterior: the fit.
            two_stage_bma: whether to add 2SBMA to `comparison`.

        Returns:
            The diagnostics.

        Raises:
            InputError: if 2SBMA is asked for, and does not exist for these data.
        """
        presentation = presentation_of(posterior)
        parts = kind_of(posterior).diagnose(two_stage_bma)
        readings = {name: tuple(text for text, _ in part) for name, (_, part) in parts.items()}
        if uses_sandwich(posterior.data):
            readings["comparison"] += (f"The classical figures take the errors as {presentation.errors_text()}.",)
        return cls(
            **{name: figures for name, (figures, _) in parts.items() if figures is not None},
            readings=readings,
            warnings=tuple(text for _, part in parts.values() for text, worrying in part if worrying),
            comparison_heading=presentation.comparison_heading,
        )

    def sections(self) -> list[Section]:
        """Lay the diagnostics out for printing.

        Returns:
            A named tuple for each part that has readings, with its `heading`, its `table` or None, and its `lines`.
        """
        headings = {
            "validity": "Validity of the instruments",
            "strength": "Strength of the instruments",
            "anderson_rubin": "Anderson-Rubin 95% sets, which hold however little the instruments explain",
            "endogeneity": "Endogeneity: correlation of each first stage's error with the outcome's",
            "comparison": self.comparison_heading,
            "likelihood": "Suitability of the likelihood",
        }
        sections = []
        for name, heading in headings.items():
            lines = tuple(WARNING + text if text in self.warnings else text for text in self.readings.get(name, ()))
            if not lines:
                continue
            figures = getattr(self, name, None)
            has_table = isinstance(figures, pd.Series | pd.DataFrame) and not figures.empty
            sections.append(Section(heading, pd.DataFrame(figures) if has_table else None, lines))
        return sections

    def __repr__(self) -> str:
        return as_text(self.sections())

    def _repr_html_(self) -> str:
        return as_html(self.sections())
