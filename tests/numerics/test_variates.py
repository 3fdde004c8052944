"""The variate generators against SciPy's distributions."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import ivbma_jax.numerics.variates as noise

COUNT, LEVEL = 100_000, 1e-4


def variates(request, transform, dtype=np.float64):
    with jax.enable_x64(True):
        return np.asarray(jax.jit(lambda key: transform(noise.draw(key, request, dtype)))(jax.random.key(0)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_basic_variates(dtype):
    def transform(drawn):
        return drawn[0], drawn[1], noise.logistic(drawn[1]), noise.gumbel(drawn[1])

    samples = variates((noise.Normal(COUNT), noise.Uniform(COUNT)), transform, dtype)
    assert np.isfinite(samples).all()
    for sample, name in zip(samples, ("norm", "uniform", "logistic", "gumbel_r"), strict=True):
        assert stats.kstest(sample, name).pvalue > LEVEL, name


@pytest.mark.parametrize("key", [jax.random.key(3), jax.random.PRNGKey(3), jax.random.key(3, impl="rbg")])
def test_long_runs_take_each_of_jaxs_own_bits_once(key):
    requests = (noise.Uniform(700), noise.Uniform(5), noise.Uniform(2, 300))
    drawn = np.concatenate(jax.jit(lambda key: noise.draw(key, requests, np.float32))(key), axis=None)
    expected = (np.asarray(jax.random.bits(key, drawn.shape, np.uint32)) // 2**9 + 0.5) / 2**23
    np.testing.assert_array_equal(np.sort(drawn), np.sort(expected))


def test_gamma_from_tiny_shapes_to_huge_ones():
    shapes = np.array([0.05, 0.5, 1, 1.5, 30, 5e6])
    samples = variates(
        noise.GammaNoise.request(COUNT, len(shapes)),
        lambda drawn: noise.gamma(drawn, np.tile(shapes, (COUNT, 1))),
    )
    for shape, sample in zip(shapes, samples.T, strict=True):
        assert stats.kstest(sample, stats.gamma(shape).cdf).pvalue > LEVEL, shape


def test_categorical():
    weights = np.array([0.5, 0, 0.1, 0.4])
    log_weights = np.tile(special.xlogy(1, weights)[:, None] + 1000, COUNT)
    counts = np.bincount(variates(noise.Uniform(COUNT), lambda uniform: noise.categorical(uniform, log_weights)))
    assert counts[1] == 0
    assert stats.chisquare(counts[weights > 0], COUNT * weights[weights > 0]).pvalue > LEVEL
