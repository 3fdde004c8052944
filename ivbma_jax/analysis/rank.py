"""Whether the instruments identify every effect: the posterior of the rank of their first-stage coefficients."""

import pandas as pd

from ivbma_jax.analysis.classical.rank import rank_posterior
from ivbma_jax.analysis.draws.outcomes import single_equation
from ivbma_jax.analysis.kinds import kind_of
from ivbma_jax.analysis.memo import memoise
from ivbma_jax.errors import InputError
from ivbma_jax.run.posterior import Posterior

DOUBTFUL_BELOW = 0.9  # a probability of full rank


@memoise
def rank_probabilities(posterior: Posterior) -> pd.Series:
    """Return the probability of each rank. Of several outcomes, which may trust other instruments, the worst counts."""
    signals = [kind_of(single_equation(posterior, name)).signal() for name in posterior.layout.names.outcomes]
    probabilities = rank_posterior(min(signals, key=lambda signal: signal.eigenvalues.min()))
    return pd.Series(probabilities, name="probability").rename_axis("rank")


def doubtful_rank(posterior: Posterior) -> pd.Series | None:
    """Return those probabilities if the instruments are weak by their F and full rank is doubtful, or else None."""
    if not kind_of(posterior).strength().weak.any():
        return None
    try:
        ranks = rank_probabilities(posterior)
    except InputError:
        return None
    return ranks if ranks.iloc[-1] < DOUBTFUL_BELOW else None


def rank_text(ranks: pd.Series) -> str:
    """Say in words what the probabilities of the ranks mean for the effects."""
    r, full = len(ranks) - 1, ranks.iloc[-1]
    subject = "the effect" if r == 1 else f"all {r} effects"
    text = f"The probability that the instruments identify {subject} is {full:.2f}, from even odds on each rank."
    if full >= DOUBTFUL_BELOW:
        return text
    rank = int(ranks.iloc[:-1].idxmax())
    directions = "one direction" if rank == 1 else f"{rank} directions"
    failure = f"they move the endogenous variables in only {directions}" if rank else "none of them is relevant"
    return f"{text} With probability {ranks[rank]:.2f}, {failure}. The posterior assumes full rank."
