"""What differs in the analysis between instrumented rows, a plain regression and summary statistics.

`kind_of` is the one place that tells them apart. `output.presentation` holds what differs in their wording.
"""

from ivbma_jax.analysis.kinds.kind import DataKind
from ivbma_jax.analysis.kinds.plain import PlainRegression
from ivbma_jax.analysis.kinds.rows import IndividualRows
from ivbma_jax.analysis.kinds.summary_statistics import SummaryStatistics
from ivbma_jax.run.posterior import Posterior

__all__ = ["DataKind", "IndividualRows", "PlainRegression", "SummaryStatistics", "kind_of"]


def kind_of(posterior: Posterior) -> DataKind:
    """Return the analysis that suits the kind of data behind a posterior."""
    if posterior.data.associations is not None:
        return SummaryStatistics(posterior)
    return IndividualRows(posterior) if posterior.layout.endogenous else PlainRegression(posterior)
