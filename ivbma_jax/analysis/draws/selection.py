"""Parts of the draws: one equation's, or an even sample."""

from typing import Any

import numpy as np
from jaxtyping import Int, Shaped

from ivbma_jax.equations.layout import Layout
from ivbma_jax.errors import InputError, nearest
from ivbma_jax.run.compiled.loop import Record
from ivbma_jax.run.posterior import Posterior, by_outcome


def choose_equation(layout: Layout, equation: Any) -> str:
    """Check the name of an equation and return it. None stands for the first outcome's."""
    if equation is None:
        return layout.names.outcome
    if equation not in layout.equations:
        raise InputError(f"There is no equation {equation!r}. {nearest(str(equation), layout.equations)}")
    return equation


def is_outcome(layout: Layout, equation: str) -> bool:
    """Tell whether an equation is an outcome's, and not a first stage."""
    return equation in layout.equations[: layout.outcomes]


def terms_of(layout: Layout, equation: str) -> tuple[str, ...]:
    """Return the variables that an equation can hold."""
    return layout.outcome_terms if is_outcome(layout, equation) else layout.first_stage_terms


def draws_of(draws: Record, layout: Layout, equation: str, kind: str) -> Shaped[np.ndarray, "chains draws terms"]:
    """Return one equation's draws of "coef", "included" or "probability"."""
    if is_outcome(layout, equation):
        return by_outcome(draws, kind)[:, :, layout.equations.index(equation)]
    return draws[f"first_stage_{kind}"][:, :, layout.names.endogenous.index(equation)]


def evenly_spaced_draws(posterior: Posterior, most: int) -> Int[np.ndarray, " draws"]:
    """Return the positions of at most this many pooled draws, evenly spaced along the chains."""
    total = int(np.prod(posterior.shape))
    return np.arange(min(most, total)) * total // min(most, total)
