"""Cautions where the prior does something that its user may not expect."""

from collections.abc import Iterator

import numpy as np

from ivbma_jax.analysis.draws.observed import categories
from ivbma_jax.analysis.draws.selection import draws_of, terms_of
from ivbma_jax.analysis.summaries.needed_controls import terms_of_columns
from ivbma_jax.data.checks.values import listing
from ivbma_jax.model.build import bound_stages
from ivbma_jax.run.posterior import Posterior

_MANY_DUMMIES = 9
_AS_GOOD_AS_ALWAYS = 0.9  # an inclusion probability


def unaveraged_stages(posterior: Posterior) -> Iterator[str]:
    """Say so if the first stages are not averaged because some of them determine one another."""
    is_determined = bound_stages(posterior.settings.prior, posterior.model.units)
    names = np.array(posterior.layout.names.endogenous)[is_determined].tolist()
    if names and posterior.settings.average:
        yield (
            f"The first stages of {' and '.join(map(repr, names))} determine one another, exactly or nearly, "
            "so every first stage keeps all its candidates. If one is a power of another, centre it first."
        )


def overruled_controls(posterior: Posterior) -> Iterator[str]:
    """Warn if the stated prior lets go of controls on which the instruments depend."""
    if terms := terms_of_columns(posterior, posterior.model.space.overruled):
        prior = posterior.settings.prior
        fields = ("variable_inclusion", "theory_inclusion", "max_size", "expected_size", "controls_as_instruments")
        stated = " and ".join(field for field in fields if getattr(prior, field) not in (None, False, {}))
        yield (
            f"The prior does not keep {listing(terms)} in, although the instruments depend on "
            f"{'it' if len(terms) == 1 else 'them'}: what you stated in {stated or 'max_size'} wins. Leaving out "
            "such a control can bias the effect, even if it barely moves the outcome."
        )


def dropped_categories(posterior: Posterior) -> Iterator[str]:
    """Warn of each control with many levels that may be meant as fixed effects, but often leaves an equation."""
    layout = posterior.layout

    def inclusion(column: str, equation: str) -> float:
        included = draws_of(posterior.draws, layout, equation, "included")
        return included[..., terms_of(layout, equation).index(column)].mean()

    for term, dummies in categories(posterior.data):
        if len(dummies) < _MANY_DUMMIES or dummies[0] not in layout.names.controls:
            continue
        probability, equation = min((inclusion(dummies[0], name), name) for name in layout.equations)
        if probability < _AS_GOOD_AS_ALWAYS:
            yield (
                f"{term!r} is not acting as fixed effects: its {len(dummies):,} dummies leave the equation of "
                f"{equation!r} as a block, and are in with probability {probability:.2f}. To hold them in, use "
                f"absorb=, or ivb.Prior(always=[{term!r}])."
            )
