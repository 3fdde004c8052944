import jax
import numpy as np
import pytest
from scipy import special, stats

from ivbma_jax.numerics.truncated_normal import excess, opposite

UNIFORM, BOUND = np.meshgrid([1e-7, 1e-3, 0.2, 0.5, 0.9], [-40, -3, 0, 2, 9.9, 10.1, 15, 40, 1e3])


@pytest.mark.parametrize("width", [None, 0.3])
def test_truncated_normals_invert_their_tail_probability_far_out(width):
    bound = BOUND if width is None else BOUND.clip(-width / 2)
    with jax.enable_x64(True):
        found = np.asarray(jax.jit(excess)(UNIFORM.astype(np.float32), bound, width and np.full_like(bound, width)))
    tail, cut = (np.exp(special.log_ndtr(-bound - x) - special.log_ndtr(-bound)) for x in (found, width or np.inf))
    np.testing.assert_allclose(tail, cut + (1 - cut) * UNIFORM, rtol=0.02)
    np.testing.assert_allclose(tail, cut + (1 - cut) * UNIFORM, atol=1e-4)


@pytest.mark.parametrize("bound", [-30.0, -1.0, 3.0, 12.0])
def test_overrelaxation_keeps_the_distribution_and_crosses_its_median(bound):
    rng, target = np.random.default_rng(0), stats.truncnorm(bound, np.inf)
    before, uniform = target.rvs(20_000, rng), rng.random(20_000, np.float32).clip(2**-24)
    start = np.full_like(uniform, bound)
    after = bound + np.asarray(jax.jit(lambda *given: excess(opposite(*given), start))(uniform, start, before - bound))
    assert stats.kstest(after, target.cdf).pvalue > 1e-3
    assert stats.spearmanr(before, after).statistic < (-0.8 if bound < 10 else 4 / np.sqrt(20_000))
