"""A kernel density estimate whose cost is linear in the draws."""

import numpy as np
from jaxtyping import Float

_POINTS = 1024  # in the grid
_REACH = 4  # bandwidths, beyond which the kernel is cut off
_TAIL = 0.0005  # the share of the draws at each end that the grid need not cover


def bandwidth(values: Float[np.ndarray, " draws"], ess: float | None = None) -> float:
    """Return Silverman's bandwidth for `ess` independent draws, but none finer than the grid."""
    low, first, third, high = np.quantile(values, (_TAIL, 0.25, 0.75, 1 - _TAIL))
    spread = min(values.std(), (third - first) / 1.34 or np.inf)
    return max(0.9 * spread * (ess or len(values)) ** -0.2, (high - low) / _POINTS)


def density(values: Float[np.ndarray, " draws"], ess: float | None = None) -> Float[np.ndarray, "2 points"]:
    """Return a grid and the estimated density on it. Both are empty if the draws do not vary."""
    low, high = np.quantile(values, (_TAIL, 1 - _TAIL)) if len(values) else (0, 0)
    if low == high:
        return np.empty((2, 0))
    width = bandwidth(values, ess)
    counts, edges = np.histogram(values, _POINTS, (low - _REACH * width, high + _REACH * width))
    step = edges[1] - edges[0]
    reach = int(_REACH * width / step)
    kernel = np.exp(-((np.arange(-reach, reach + 1) * step / width) ** 2) / 2)
    smoothed = np.convolve(counts, kernel / kernel.sum(), "same")
    return np.array([edges[1:] - step / 2, smoothed / (len(values) * step)])
