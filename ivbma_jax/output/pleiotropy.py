"""What the printout and the tables say of direct effects that are learnt, and of the estimators that allow for some."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ivbma_jax.analysis.classical.associations import summary_estimates
from ivbma_jax.analysis.classical.robust_associations import egger
from ivbma_jax.analysis.reading import p_text
from ivbma_jax.analysis.summaries.pleiotropy import pleiotropy
from ivbma_jax.output.sections import Section
from ivbma_jax.run.posterior import Posterior

_ASSUMPTIONS = {
    "IVW": "IVW needs direct effects that average zero.",
    "MR-Egger": "MR-Egger needs them to be unrelated to the variants' strength.",
    "Weighted median": "The weighted median needs half of the weight to be on valid variants.",
}


def second_opinion(posterior: Posterior) -> Iterator[Section]:
    """Set MR-Egger and the weighted median beside IVW, for summary statistics of enough variants."""
    data = posterior.data
    if data.associations is None or len(estimates := summary_estimates(data)) < 2:
        return
    columns: dict[str, np.ndarray] = {}
    for name, (estimate, error) in estimates.items():
        columns |= {name: estimate, f"{name} se": error}
    lines = [" ".join(_ASSUMPTIONS[name] for name in estimates)]
    intercept, error = egger(data).intercepts[:, 0]
    if len(data.names.endogenous) == 1 and np.isfinite(intercept):
        p = p_text(2 * ndtr(-abs(intercept) / error))
        lines.append(f"MR-Egger's intercept, the variants' average direct effect, is {intercept:.3g} ({p}).")
    yield Section("Second opinion", pd.DataFrame(columns, list(data.names.endogenous)), tuple(lines))


def pleiotropy_sections(posterior: Posterior) -> Iterator[Section]:
    """Lay out the share, the mean and the scale of the direct effects on each outcome, if they are learnt."""
    for outcome, (table, directional) in pleiotropy(posterior).items():
        lines = (
            "The mean and the sd are in standard errors, for instruments turned so that their first-stage coefficient "
            f"is positive. The probability that the mean is not zero is {directional:.2f} (prior 0.50).",
            "P(invalid) counts a direct effect of any size. The checks name those probably over 2 standard errors.",
        )
        yield Section(f"Direct effects of the doubtful instruments on {outcome}", table, lines)


def pleiotropy_facts(posterior: Posterior, labels: Mapping[str, str]) -> dict[str, str]:
    """Return, by heading, the rows on those direct effects at the foot of a table."""
    facts = {}
    found = pleiotropy(posterior)
    for outcome, (table, directional) in found.items():
        suffix = f", {labels.get(outcome, outcome)}" if len(found) > 1 else ""
        facts[f"Share of doubtful instruments with a direct effect{suffix}"] = f"{table['median']['share']:.2f}"
        facts[f"Probability that direct effects have a direction{suffix}"] = f"{directional:.2f}"
    return facts
