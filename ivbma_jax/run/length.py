"""How long a fit runs: the stopping rule."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol

from ivbma_jax.errors import InputError
from ivbma_jax.options import whole_number

DRAWS = 4000
TARGET_ESS = 2000
MAX_DRAWS = 40_000
_MANY_VARIANTS = 60
# Effective draws grow in step with draws, once chains mix. A run is stalled if this many times the draws
# has not multiplied them by that much.
_MORE_DRAWS, _LEAST_GAIN = 3, 1.5


class Verdict(Protocol):
    """What the stopping rule needs to know of some draws. `analysis.convergence` supplies it."""

    @property
    def ess(self) -> float: ...

    @property
    def converged(self) -> bool: ...

    @property
    def modes(self) -> tuple: ...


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
        """`usual` holds the defaults of `draws` and `max_draws`."""
        if target_ess is not None and not (isinstance(target_ess, Real) and 0 < target_ess < math.inf):
            raise InputError(f"target_ess must be a positive number, not {target_ess!r}.")
        most = usual[1] if max_draws is None else whole_number("max_draws", max_draws, 1)
        first = min(usual[0], most) if draws is None else whole_number("draws", draws, 1)
        target = TARGET_ESS if draws is None and target_ess is None else target_ess
        return cls(first, target, max(most, first), target_ess is not None)

    def next_total(self, verdicts: Mapping[int, Verdict]) -> int:
        """The number of draws to go on to, given the verdict at each length so far. It is the last, if that will do."""
        draws = max(verdicts)
        verdict = verdicts[draws]
        assert self.target_ess is not None
        if (verdict.ess >= self.target_ess and verdict.converged) or is_stalled(verdicts):
            return draws
        growth = min(max(1.2 * self.target_ess / max(verdict.ess, 1), 1.25), 4)
        unit = 100 if draws >= 1000 else 8
        return min(unit * math.ceil(draws * growth / unit), self.max_draws)


def for_many_variants(count: int, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options, with a shorter run where they are open. Each draw is then costly, and nearly independent."""
    stated = {name: value for name, value in options.items() if value is not None}
    if count <= _MANY_VARIANTS:
        return stated
    return {"warmup": 50, **({} if "draws" in stated else {"draws": 200, "target_ess": 500}), **stated}


def is_stalled(verdicts: Mapping[int, Verdict]) -> bool:
    """Whether more draws would not help: the chains sit in different modes, or have long stopped improving."""
    draws = max(verdicts)
    now, earlier = verdicts[draws], [length for length in verdicts if _MORE_DRAWS * length <= draws]
    if now.converged:
        return False
    return bool(now.modes) or (bool(earlier) and now.ess < _LEAST_GAIN * verdicts[max(earlier)].ess)
