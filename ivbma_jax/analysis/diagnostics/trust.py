"""Whether the effects can be believed: the readings that are cheap enough for every printout and table."""

from ...run.posterior import Posterior
from ..cautions import cautions, verdict
from ..memo import once
from ..outcomes import alone
from ..reading import Reading, merged
from .instruments import read_agreement, read_borrowed, read_strength
from .second_opinion import read_second_opinion
from .shape import read_modes, read_prior_share
from .variants import read_heterogeneity, read_variant_strength

_READERS = (read_second_opinion, read_strength, read_prior_share, read_modes, read_agreement, read_borrowed)
_SUMMARY_READERS = (read_variant_strength, read_modes, read_heterogeneity)


@once
def trust(posterior: Posterior) -> tuple[Reading, ...]:
    """The worrying ones first."""
    readers = _SUMMARY_READERS if posterior.data.associations else _READERS
    each = {name: alone(posterior, name) for name in posterior.layout.names.outcomes}
    readings = merged({name: [reading for read in readers for reading in read(one)] for name, one in each.items()})
    readings += cautions(posterior)
    if not verdict(posterior).converged:
        readings.insert(0, Reading("The chains have NOT converged, so these figures may be wrong.", True))
    return tuple(sorted(readings, key=lambda reading: not reading.worrying))
