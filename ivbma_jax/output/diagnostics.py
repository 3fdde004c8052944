"""The diagnostics as users hold and read them."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ivbma_jax.analysis.classical.sandwich import uses_sandwich
from ivbma_jax.analysis.diagnostics.diagnose import diagnose
from ivbma_jax.output.facts import errors_text
from ivbma_jax.output.sections import WARNING, Section, as_html, as_text
from ivbma_jax.run.posterior import Posterior

_HEADINGS = {
    "validity": "Validity of the instruments",
    "strength": "Strength of the instruments",
    "anderson_rubin": "Anderson-Rubin 95% sets, which hold however little the instruments explain",
    "endogeneity": "Endogeneity: correlation of each first stage's error with the outcome's",
    "comparison": "Beside OLS, 2SLS, LIML and UJIVE on the full model",
    "likelihood": "Suitability of the likelihood",
}


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """The result of `Fit.diagnostics`. A figure that does not exist is left out, and a reading says why.

    Attributes:
        validity: `exactly_identified`, the share of the posterior with nothing to test; over the rest,
            `sargan_p`, and the Bayesian test's `log_bayes_factor` and `probability_invalid`.
            `full_model_sargan_p` tests every named instrument, whether the posterior uses it or not.
            With robust or clustered errors, `full_model_hansen_p` replaces all of those tests.
        strength: `partial_r2` and `F`, then for one variable `effective_F` and `critical_F`, or for several
            `conditional_F` and `cragg_donald`, all on the full model; `from_controls` is over the posterior.
        endogeneity: the posterior of each error correlation.
        comparison: the posterior beside OLS, 2SLS, LIML and UJIVE, and 2SBMA on request.
        readings: sentences for each part, and for the "likelihood".
        warnings: the readings that should worry a reader.
        anderson_rubin: each effect's 95% set, as (lower, upper) pairs. It may be empty or reach infinity.

    With several outcome equations, `validity`, `endogeneity`, `comparison` and `anderson_rubin` are first indexed by
    the outcome.
    """

    validity: pd.Series
    strength: pd.DataFrame
    endogeneity: pd.DataFrame
    comparison: pd.DataFrame
    readings: dict[str, tuple[str, ...]]
    warnings: tuple[str, ...]
    anderson_rubin: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, posterior: Posterior, two_stage_bma: bool = False) -> "Diagnostics":
        found = diagnose(posterior, two_stage_bma)
        readings = {name: tuple(text for text, _ in part) for name, (_, part) in found.items()}
        if uses_sandwich(posterior.data):
            readings["comparison"] += (f"The classical figures take the errors as {errors_text(posterior.data)}.",)
        return cls(
            **{name: figures for name, (figures, _) in found.items() if figures is not None},
            readings=readings,
            warnings=tuple(text for _, part in found.values() for text, worrying in part if worrying),
        )

    def sections(self) -> list[Section]:
        found = []
        weighted = {"comparison": "Beside the inverse-variance-weighted estimate"} if "ivw" in self.comparison else {}
        for name, heading in (_HEADINGS | weighted).items():
            figures = getattr(self, name, None)
            table = pd.DataFrame(figures if isinstance(figures, pd.Series | pd.DataFrame) else None)
            lines = tuple(WARNING * (text in self.warnings) + text for text in self.readings.get(name, ()))
            found += [Section(heading, None if table.empty else table, lines)] * bool(lines)
        return found

    def __repr__(self) -> str:
        return as_text(self.sections())

    def _repr_html_(self) -> str:
        return as_html(self.sections())
