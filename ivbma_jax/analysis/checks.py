"""Whether the effects can be believed: the readings that are cheap enough for every printout and table."""

from ivbma_jax.analysis.cautions.prior import dropped_categories, overruled_controls, unaveraged_stages
from ivbma_jax.analysis.convergence.verdict import verdict
from ivbma_jax.analysis.draws.outcomes import single_equation
from ivbma_jax.analysis.kinds import kind_of
from ivbma_jax.analysis.memo import memoise
from ivbma_jax.analysis.rank import doubtful_rank, rank_text
from ivbma_jax.analysis.reading import Reading, merged
from ivbma_jax.run.posterior import Posterior


@memoise
def cautions(posterior: Posterior) -> list[Reading]:
    """List what a user is warned of when a fit ends: notes on the input and hints, then doubts about the answer."""
    kind = kind_of(posterior)
    hints = [*posterior.data.notes, *unaveraged_stages(posterior), *kind.hints()]
    doubts = [
        *overruled_controls(posterior),
        *dropped_categories(posterior),
        *posterior.model.likelihood.doubts(posterior.draws),
        *kind.doubts(),
    ]
    return [Reading(text) for text in hints] + [Reading(text, worrying=True) for text in doubts]


@memoise
def printed_checks(posterior: Posterior) -> tuple[Reading, ...]:
    """List the readings that the printout shows under "Checks", with the worrying ones first."""
    outcomes = posterior.layout.names.outcomes
    readings = merged({name: kind_of(single_equation(posterior, name)).checks() for name in outcomes})
    if (ranks := doubtful_rank(posterior)) is not None:
        readings.append(Reading(rank_text(ranks), worrying=True))
    readings += cautions(posterior)
    if not verdict(posterior).converged:
        readings.insert(0, Reading("The chains have NOT converged, so these figures may be wrong.", worrying=True))
    return tuple(sorted(readings, key=lambda reading: not reading.worrying))
