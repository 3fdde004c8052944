"""Clocks, effective draws and memory."""

import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import psutil
from jaxtyping import Bool, Float

import ivbma_jax as ivb
from ivbma_jax.run.mixing import mixing
from ivbma_jax.run.posterior import by_term

from .problems import Problem

REPEATS = 3


class Run(NamedTuple):
    """Whole calls of `fit`, with set-up, warm-up and convergence checks."""

    fit: ivb.Fit
    first_seconds: float
    seconds: float  # the median of later calls

    @property
    def compile_seconds(self) -> float:
        return self.first_seconds - self.seconds

    @property
    def microseconds(self) -> float:
        """For one iteration of one chain."""
        return 1e6 * self.seconds / (self.fit.shape[0] * self.fit.position[0])

    @property
    def undecided(self) -> Bool[np.ndarray, " terms"]:
        """The inclusions with a probability from 0.05 to 0.95."""
        return np.abs(self.fit.mixing("included").mean - 0.5) < 0.45

    @property
    def ess(self) -> float:
        draws = self.fit.draws
        effects = draws["outcome_coef"][..., : self.fit.layout.endogenous]
        effects = effects.reshape(*effects.shape[:2], -1)
        return slowest(effects, by_term(draws, "included")[..., self.undecided])


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def microseconds_per_iteration(fit: ivb.Fit) -> float:
    """Time one iteration of one chain, by the difference between a long and a short `extend`.

    The difference leaves out the checks of the rows, which every call makes once.
    """

    def seconds(draws: int) -> float:
        return timed(lambda: fit.extend(draws, progress=False))[0]

    seconds(100)  # the first call may compile
    return 1e6 * (seconds(11_000) - seconds(1000)) / (10_000 * fit.shape[0])


def run(problem: Problem, repeats: int = REPEATS, **options: Any) -> Run:
    def call() -> ivb.Fit:
        return ivb.fit_arrays(*problem.arrays, intercept=problem.intercept, progress=False, **options)

    first, fit = timed(call)
    return Run(fit, first, float(np.median([timed(call)[0] for _ in range(repeats)])))


def slowest(
    effects: Float[np.ndarray, "chains draws endogenous"], masks: Bool[np.ndarray, "chains draws terms"]
) -> float:
    """Effective draws of the worst effect or inclusion. One that never moved counts as a single draw."""
    return float(np.nan_to_num(np.append(mixing(effects).ess, mixing(masks).ess), nan=1).min())


def peak_megabytes() -> float:
    """This process's peak on the host or, on an accelerator, the device's."""
    if (stats := jax.local_devices()[0].memory_stats()) and "peak_bytes_in_use" in stats:
        return stats["peak_bytes_in_use"] / 1e6
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e6
    import resource  # which Windows lacks

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
