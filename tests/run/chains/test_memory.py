"""Where a step reads the rows, nothing holds a value for each row and each draw."""

import tracemalloc

import jax
import jax.extend
import numpy as np
import pytest

import ivbma_jax as ivb
from ivbma_jax.run.chains.chains import Chains, Schedule


def largest(jaxpr):
    """The size of the largest array in a program, however deep."""
    own = (variable.aval.size for equation in jaxpr.eqns for variable in equation.outvars)
    return max([0, *own, *map(largest, jax.extend.core.subjaxprs(jaxpr))])


def arrays(rows):
    z, w, error, noise = np.random.default_rng(0).normal(size=(4, rows))
    return 1.0 * (z + w + error + noise > 0), z + error, z, w


def test_neither_the_loop_nor_its_records_hold_rows_by_draws():
    rows = 20_000
    with jax.enable_x64(True):
        model = ivb.Model.from_arrays(*arrays(rows), families={"Y": "probit"}, errors="t").astype(np.float64)
        chains = Chains([model], 1, 0, Schedule(0))
        program = chains._program()
        traced = program.jit(program.run).trace(*program.leaves)
    assert chains.draw_bytes < 1000
    assert program.loop.slots > 500
    assert rows <= largest(traced.jaxpr.jaxpr) < 20 * rows


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::ivbma_jax.ConvergenceWarning")
def test_further_draws_cost_a_fit_and_its_summary_less_than_a_byte_a_row():
    rows, peaks = 10_000, []
    for draws in (10, 500, 2500):  # the first compiles
        tracemalloc.start()
        str(ivb.fit_arrays(*arrays(rows), families={"Y": "probit"}, chains=1, warmup=50, draws=draws, progress=False))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 2000 * rows
