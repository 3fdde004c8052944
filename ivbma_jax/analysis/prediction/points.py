"""Rules for integrating over the unit cube."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

GAUSS_NODES = (1, 12, 8)  # along each axis, by how many there are


class Points(NamedTuple):
    """An integration rule: each point's log weight, and its coordinates in the unit cube."""

    log_weights: Float[np.ndarray, " points"]
    coordinates: Float[np.ndarray, "axes #draws points #rows"]


def gauss(axes: int) -> Points:
    """Return the Gauss-Legendre product rule, which suits a smooth function of a few axes."""
    nodes, weights = np.polynomial.legendre.leggauss(GAUSS_NODES[axes])
    grid = np.indices([len(nodes)] * axes).reshape(axes, len(nodes) ** axes)
    return Points(np.log(weights / 2)[grid].sum(0), (nodes[grid[:, None, :, None]] + 1) / 2)


def sobol(axes: int, count: int, draws: int, rows: int = 1, seed: int = 0) -> Points:
    """Return `count` Sobol points, with another digital shift for each draw and row, so that errors average out.

    The first axis is left as it is, which loses nothing.
    """
    shifts = np.random.default_rng(seed).integers(count, size=(axes, draws, 1, rows))
    shifts[0] = 0
    cells = _sobol_cells(axes, count)[:, None, :, None] ^ shifts
    return Points(np.full(count, -np.log(count)), (cells + 0.5) / count)


@functools.cache
def _sobol_cells(axes: int, count: int) -> Int[np.ndarray, "axes count"]:
    """Return the cell, out of `count` along each axis, in which each Sobol point lies."""
    from scipy.stats import qmc

    return (qmc.Sobol(axes, seed=0).random(count).T * count).astype(int)
