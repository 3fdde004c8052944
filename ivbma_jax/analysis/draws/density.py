"""A kernel density estimate whose cost is linear in the draws."""

import numpy as np
from jaxtyping import Float

_POINTS, _REACH, _TAIL = 1024, 4, 0.0005


def bandwidth(values: Float[np.ndarray, " draws"], ess: float | None = None) -> float:
    """Silverman's for `ess` independent draws, and no finer than the grid."""
    low, first, third, high = np.quantile(values, (_TAIL, 0.25, 0.75, 1 - _TAIL))
    spread = min(values.std(), (third - first) / 1.34 or np.inf)
    return max(0.9 * spread * (ess or len(values)) ** -0.2, (high - low) / _POINTS)


def density(values: Float[np.ndarray, " draws"], ess: float | None = None) -> Float[np.ndarray, "2 points"]:
    """A grid and the density on it. Empty if the draws do not vary."""
    low, high = np.quantile(values, (_TAIL, 1 - _TAIL)) if len(values) else (0, 0)
    if low == high:
        return np.empty((2, 0))
    width = bandwidth(values, ess)
    counts, edges = np.histogram(values, _POINTS, (low - _REACH * width, high + _REACH * width))
    step = edges[1] - edges[0]
    reach = int(_REACH * width / step)
    kernel = np.exp(-((np.arange(-reach, reach + 1) * step / width) ** 2) / 2)
    return np.array([edges[1:] - step / 2, np.convolve(counts, kernel / kernel.sum(), "same") / (len(values) * step)])
