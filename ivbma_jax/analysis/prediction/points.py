"""Rules for integrating over the unit cube."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

GAUSS_NODES = (1, 12, 8)  # along each axis, by how many there are


class Points(NamedTuple):
    log_weights: Float[np.ndarray, " points"]
    places: Float[np.ndarray, "axes #draws points #rows"]


def gauss(axes: int) -> Points:
    """ConditionalNormal and Legendre's, for a smooth function of a few axes."""
    nodes, weights = np.polynomial.legendre.leggauss(GAUSS_NODES[axes])
    grid = np.indices([len(nodes)] * axes).reshape(axes, len(nodes) ** axes)
    return Points(np.log(weights / 2)[grid].sum(0), (nodes[grid[:, None, :, None]] + 1) / 2)


def sobol(axes: int, count: int, draws: int, rows: int = 1, seed: int = 0) -> Points:
    """Each draw and row gets another digital shift of them, so that their errors average out.

    The first axis is left as it is, which loses nothing.
    """
    shifts = np.random.default_rng(seed).integers(count, size=(axes, draws, 1, rows))
    shifts[0] = 0
    return Points(np.full(count, -np.log(count)), ((_cells(axes, count)[:, None, :, None] ^ shifts) + 0.5) / count)


@functools.cache
def _cells(axes: int, count: int) -> Int[np.ndarray, "axes count"]:
    from scipy.stats import qmc

    return (qmc.Sobol(axes, seed=0).random(count).T * count).astype(int)
