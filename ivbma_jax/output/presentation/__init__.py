"""What differs in the output between instrumented rows, a plain regression and summary statistics."""

from ivbma_jax.analysis.kinds import DataKind, IndividualRows, PlainRegression, SummaryStatistics, kind_of
from ivbma_jax.output.presentation.presentation import Presentation
from ivbma_jax.output.presentation.rows import PlainPresentation, RowsPresentation
from ivbma_jax.output.presentation.summary_statistics import SummaryPresentation
from ivbma_jax.run.posterior import Posterior

__all__ = ["Presentation", "presentation_of"]

_PRESENTATIONS: dict[type[DataKind], type[Presentation]] = {
    IndividualRows: RowsPresentation,
    PlainRegression: PlainPresentation,
    SummaryStatistics: SummaryPresentation,
}


def presentation_of(posterior: Posterior) -> Presentation:
    """Return the presentation that suits the kind of data behind a posterior."""
    return _PRESENTATIONS[type(kind_of(posterior))](posterior)
