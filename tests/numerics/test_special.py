import jax
import numpy as np
import pytest
from scipy import special

from ivbma_jax.numerics.special import gammaln, log, normal_beyond, normal_tail


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_log_gamma_is_scipys(dtype, tolerance):
    x = np.append(np.geomspace(1e-4, 1e9, 500), [1, 2, 0, -3]).astype(dtype)
    with jax.enable_x64(True):
        found = jax.jit(gammaln)(x)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, special.gammaln(x.astype(float)), rtol=tolerance, atol=tolerance)


def test_the_logarithm_is_numpys():
    x = np.append(np.geomspace(1e-300, 1e300, 999), np.linspace(0.5, 2, 301))
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-15)
        assert jax.grad(log)(4.0) == 0.25


def test_a_scaled_tail_does_not_underflow():
    x = np.geomspace(0.1, 1e6, 50, dtype=np.float32)
    np.testing.assert_allclose(jax.jit(normal_tail)(x, x), special.erfcx(x.astype(float) / 2**0.5) / 2, rtol=1e-5)


def test_the_normal_tail_and_its_inverse_are_scipys():
    x = np.append(np.linspace(-8, 12.5, 500), [-np.inf, np.inf]).astype(np.float32)
    np.testing.assert_allclose(jax.jit(normal_tail)(x), special.ndtr(-x.astype(float)), rtol=1e-5)
    chance = np.append(np.geomspace(1e-32, 0.5, 500), 1 - np.geomspace(2**-24, 0.5, 500)).astype(np.float32)
    np.testing.assert_allclose(jax.jit(normal_beyond)(chance), -special.ndtri(chance.astype(float)), rtol=2e-6)
