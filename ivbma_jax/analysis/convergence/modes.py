"""Chains that sit in different parts of the posterior, and what sets them apart."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from ivbma_jax.run.posterior import Posterior, by_outcome, by_term, terms

# In a shorter run, chains that have not met may only be slow.
_LEAST_ITERATIONS, _LEAST_DRAWS = 500, 50
_APART = 0.9  # of each chain's draws lie where the other's do not
_MOST_CHAINS = 256  # that are compared, pair by pair
_MOST_NAMED = 4


@dataclass(frozen=True)
class Mode:
    """Where some of the chains stayed.

    Attributes:
        chains: their numbers. How many they are says nothing of the mode's probability.
        effects: each endogenous variable's mean and sd there; with several outcomes, under "x on y".
        holds: the (equation, variable) pairs that are mostly in here, and mostly out in another mode.
    """

    chains: tuple[int, ...]
    effects: dict[str, tuple[float, float]]
    holds: tuple[tuple[str, str], ...]

    def __str__(self) -> str:
        effects = _some([f"{name} is {mean:.3g} (sd {sd:.2g})" for name, (mean, sd) in self.effects.items()])
        holds = _some([f"{variable} in {equation}" for equation, variable in self.holds])
        count = len(self.chains)
        return f"In {count} chain{'s' * (count > 1)} the effect of {effects}{f', with {holds}' * bool(holds)}."


def find_modes(posterior: Posterior, by_inclusion: bool) -> tuple[Mode, ...]:
    """The sets of chains that never meet in an effect or, if `by_inclusion`, in a variable's inclusion.

    There are none if all meet. A chain that meets every other has crossed between modes, and belongs to none.
    """
    layout, length = posterior.layout, posterior.shape[1]
    if length < _LEAST_DRAWS or length * posterior.settings.thin < _LEAST_ITERATIONS:
        return ()
    names = [x + f" on {y}" * (layout.outcomes > 1) for y in layout.names.outcomes for x in layout.names.endogenous]
    effects = by_outcome(posterior.draws, "coef")[:_MOST_CHAINS, ..., : layout.endogenous]
    effects = effects.reshape(len(effects), length, len(names))
    low, high = np.quantile(effects, (0.5 - _APART / 2, 0.5 + _APART / 2), axis=1)
    shares = by_term({name: values[:_MOST_CHAINS] for name, values in posterior.draws.items()}, "included").mean(1)
    apart = (low[:, None] > high[None]).any(2)
    if by_inclusion:
        apart |= np.array([(share - shares > _APART).any(1) for share in shares])
    sets = _sets(apart | apart.T)
    if len(sets) < 2 or 2 * sum(map(len, sets)) < len(apart):
        return ()
    inclusion = np.array([shares[chains].mean(0) for chains in sets])
    differs, labels = np.ptp(inclusion, axis=0) > 0.5, terms(posterior.layout)
    return tuple(
        Mode(
            tuple(chains),
            {
                name: (float(draws.mean()), float(draws.std()))
                for name, draws in zip(names, effects[chains].T, strict=True)
            },
            tuple(labels[term] for term in np.flatnonzero(differs & (share > 0.5))),
        )
        for chains, share in zip(sets, inclusion, strict=True)
    )


def describe(modes: tuple[Mode, ...]) -> str:
    rest = len(modes) - _MOST_NAMED
    return " ".join([*map(str, modes[:_MOST_NAMED]), *[f"fit.convergence.modes has {rest} more."] * (rest > 0)])


def _sets(apart: Bool[np.ndarray, "chains chains"]) -> list[list[int]]:
    """Sets in which no two chains are apart, the largest first. The most clearly placed chains found them."""
    sets: list[list[int]] = []
    for chain in np.argsort(-apart.sum(1), kind="stable")[: apart.any(1).sum()].tolist():
        home = next((members for members in sets if not apart[chain, members].any()), None)
        if home is None:
            sets.append(home := [])
        home.append(chain)
    return sorted(map(sorted, sets), key=len, reverse=True)


def _some(parts: list[str]) -> str:
    rest = len(parts) - _MOST_NAMED
    return ", ".join(parts[:_MOST_NAMED]) + f" and {rest} more" * (rest > 0)
