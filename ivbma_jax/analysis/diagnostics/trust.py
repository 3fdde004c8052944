"""Whether the effects can be believed: the readings that are cheap enough for every printout and table."""

from ivbma_jax.analysis.diagnostics.cautions import cautions, verdict
from ivbma_jax.analysis.diagnostics.instruments import read_agreement, read_borrowed, read_strength
from ivbma_jax.analysis.diagnostics.second_opinion import read_second_opinion
from ivbma_jax.analysis.diagnostics.shape import read_modes, read_prior_share
from ivbma_jax.analysis.diagnostics.variants import read_heterogeneity, read_variant_strength
from ivbma_jax.analysis.draws.outcomes import single_equation
from ivbma_jax.analysis.memo import memoise
from ivbma_jax.analysis.reading import Reading, merged
from ivbma_jax.run.posterior import Posterior

_READERS = (read_second_opinion, read_strength, read_prior_share, read_modes, read_agreement, read_borrowed)
_SUMMARY_READERS = (read_variant_strength, read_modes, read_heterogeneity)


@memoise
def trust(posterior: Posterior) -> tuple[Reading, ...]:
    """The worrying ones first."""
    readers = _SUMMARY_READERS if posterior.data.associations else _READERS
    each = {name: single_equation(posterior, name) for name in posterior.layout.names.outcomes}
    readings = merged({name: [reading for read in readers for reading in read(one)] for name, one in each.items()})
    readings += cautions(posterior)
    if not verdict(posterior).converged:
        readings.insert(0, Reading("The chains have NOT converged, so these figures may be wrong.", True))
    return tuple(sorted(readings, key=lambda reading: not reading.worrying))
