"""Chains that sit in different parts of the posterior, and what sets them apart."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from ivbma_jax.analysis.reading import listing
from ivbma_jax.run.posterior import Posterior, by_outcome, by_term, terms

# In a shorter run, chains that have not met may only be slow.
_LEAST_ITERATIONS = 500
_LEAST_DRAWS = 50
_APART = 0.9  # of each chain's draws lie where the other's do not
_MOST_CHAINS = 256  # that are compared, pair by pair
_MOST_NAMED = 4


@dataclass(frozen=True)
class Mode:
    """A mode of the posterior in which some of the chains stayed, as listed in `Convergence.modes`.

    `str(mode)` describes it in a sentence.

    Attributes:
        chains: the numbers of those chains, from 0. How many they are says nothing of the mode's probability.
        effects: each endogenous variable's posterior mean and standard deviation within the mode. With several
            outcomes the keys read "x on y".
        holds: the (equation, variable) pairs that are mostly included in this mode, and mostly excluded in another.

    Example:
        ```python
        for mode in fit.convergence.modes:
            print(mode.chains, mode.effects)
        ```
    """

    chains: tuple[int, ...]
    effects: dict[str, tuple[float, float]]
    holds: tuple[tuple[str, str], ...]

    def __str__(self) -> str:
        effects = [f"{name} is {mean:.3g} (sd {sd:.2g})" for name, (mean, sd) in self.effects.items()]
        chains = "chains" if len(self.chains) > 1 else "chain"
        text = f"In {len(self.chains)} {chains} the effect of {listing(effects, _MOST_NAMED)}"
        if self.holds:
            included = [f"{variable} in {equation}" for equation, variable in self.holds]
            text += f", with {listing(included, _MOST_NAMED)}"
        return f"{text}."


def find_modes(posterior: Posterior, by_inclusion: bool) -> tuple[Mode, ...]:
    """Group the chains that never overlap in an effect or, if `by_inclusion`, in a variable's inclusion.

    There are no modes if all the chains overlap. A chain that overlaps every other has crossed between modes, and
    belongs to none.
    """
    layout = posterior.layout
    length = posterior.shape[1]
    if length < _LEAST_DRAWS or length * posterior.settings.thin < _LEAST_ITERATIONS:
        return ()
    draws = {name: values[:_MOST_CHAINS] for name, values in posterior.draws.items()}
    names = [
        f"{x} on {y}" if layout.outcomes > 1 else x for y in layout.names.outcomes for x in layout.names.endogenous
    ]
    effects = by_outcome(draws, "coef")[..., : layout.endogenous]
    effects = effects.reshape(len(effects), length, len(names))
    inclusion_by_chain = by_term(draws, "included").mean(1)

    low, high = np.quantile(effects, (0.5 - _APART / 2, 0.5 + _APART / 2), axis=1)
    apart = (low[:, None] > high[None]).any(2)
    if by_inclusion:
        apart |= np.array([(chain - inclusion_by_chain > _APART).any(1) for chain in inclusion_by_chain])
    groups = _group_chains(apart | apart.T)
    if len(groups) < 2 or 2 * sum(map(len, groups)) < len(apart):
        return ()

    inclusion_by_mode = np.array([inclusion_by_chain[chains].mean(0) for chains in groups])
    differs = np.ptp(inclusion_by_mode, axis=0) > 0.5
    labels = terms(layout)
    modes = []
    for chains, inclusion in zip(groups, inclusion_by_mode, strict=True):
        moments = {
            name: (float(values.mean()), float(values.std()))
            for name, values in zip(names, effects[chains].T, strict=True)
        }
        holds = tuple(labels[term] for term in np.flatnonzero(differs & (inclusion > 0.5)))
        modes.append(Mode(tuple(chains), moments, holds))
    return tuple(modes)


def describe(modes: tuple[Mode, ...]) -> str:
    """Describe the first few modes, and count the rest."""
    sentences = [str(mode) for mode in modes[:_MOST_NAMED]]
    if len(modes) > _MOST_NAMED:
        sentences.append(f"fit.convergence.modes has {len(modes) - _MOST_NAMED} more.")
    return " ".join(sentences)


def _group_chains(apart: Bool[np.ndarray, "chains chains"]) -> list[list[int]]:
    """Form groups within which no two chains are apart, and return the largest first.

    The chains that are apart from the most others are placed first, and so found the groups.
    """
    groups: list[list[int]] = []
    order = np.argsort(-apart.sum(1), kind="stable")
    for chain in order[: apart.any(1).sum()].tolist():
        for members in groups:
            if not apart[chain, members].any():
                members.append(chain)
                break
        else:
            groups.append([chain])
    return sorted(map(sorted, groups), key=len, reverse=True)
