"""How long a fit runs: the stopping rule."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol

from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.layers.summaries import MANY_VARIANTS
from ivbma_jax.options import whole_number

DRAWS = 4000
TARGET_ESS = 2000
MAX_DRAWS = 40_000
# Effective draws grow in step with draws, once chains mix. A run is stalled if this many times the draws
# has not multiplied them by that much.
_MORE_DRAWS, _LEAST_GAIN = 3, 1.5


class Verdict(Protocol):
    """What the stopping rule needs to know of some draws. `analysis.convergence` supplies it."""

    @property
    def ess(self) -> float:
        """The effective sample size of the slowest quantity."""

    @property
    def converged(self) -> bool:
        """Whether the draws pass every check."""

    @property
    def modes(self) -> tuple:
        """The separate modes in which the chains sit, if they do."""


@dataclass(frozen=True)
class Length:
    """Keep `draws` per chain and then, if there is a target, more until it is met or `max_draws` are kept.

    Attributes:
        adapts_warmup: end the warm-up when the chains have mixed, whatever the settings say.
    """

    draws: int
    target_ess: float | None
    max_draws: int
    target_is_stated: bool
    adapts_warmup: bool = False

    @classmethod
    def parse(
        cls,
        draws: int | None = None,
        target_ess: float | None = None,
        max_draws: int | None = None,
        usual: tuple[int, int] = (DRAWS, MAX_DRAWS),
    ) -> "Length":
        """Check the options on a run's length, and fill in the rest. `usual` holds the default draws and max_draws."""
        if target_ess is not None and not (isinstance(target_ess, Real) and 0 < target_ess < math.inf):
            raise InputError(f"target_ess must be a positive number, not {target_ess!r}.")
        most = usual[1] if max_draws is None else whole_number("max_draws", max_draws, 1)
        first = min(usual[0], most) if draws is None else whole_number("draws", draws, 1)
        target = TARGET_ESS if draws is None and target_ess is None else target_ess
        return cls(first, target, max(most, first), target_ess is not None)

    def next_total(self, verdicts: Mapping[int, Verdict]) -> int:
        """Choose the number of draws to go on to, given the verdict at each length so far. To stop, it is the last."""
        draws = max(verdicts)
        verdict = verdicts[draws]
        assert self.target_ess is not None
        if (verdict.ess >= self.target_ess and verdict.converged) or is_stalled(verdicts):
            return draws
        growth = min(max(1.2 * self.target_ess / max(verdict.ess, 1), 1.25), 4)
        unit = 100 if draws >= 1000 else 8
        return min(unit * math.ceil(draws * growth / unit), self.max_draws)


def for_many_variants(count: int, are_independent: bool, options: Mapping[str, Any]) -> dict[str, Any]:
    """Keep fewer draws of many variants, unless the run's length is stated.

    If they are correlated, each iteration is costly and nearly independent. If not, it is keeping a draw that costs.
    """
    stated = {name: value for name, value in options.items() if value is not None}
    if count <= MANY_VARIANTS:
        return stated
    defaults = {} if are_independent else {"warmup": 50}
    if "draws" not in stated:
        defaults |= {"draws": 200, "target_ess": 500} | ({"thin": 5} if are_independent else {})
    return defaults | stated


def is_stalled(verdicts: Mapping[int, Verdict]) -> bool:
    """Tell whether more draws would not help: the chains sit in different modes, or have long stopped improving."""
    draws = max(verdicts)
    now = verdicts[draws]
    if now.converged:
        return False
    if now.modes:
        return True
    much_shorter = [length for length in verdicts if _MORE_DRAWS * length <= draws]
    return bool(much_shorter) and now.ess < _LEAST_GAIN * verdicts[max(much_shorter)].ess
