import jax
import numpy as np
import pytest
from scipy import stats

from ivbma_jax.likelihood.layers import student


@pytest.mark.parametrize("size", [2, 20])
def test_the_series_gives_the_chi_square_quantiles(size):
    normal = np.linspace(-5.3, 5.3, 41)
    found = np.polynomial.chebyshev.chebval(normal / student._NORMAL_REACH, student._chi_square_series(size).T)
    np.testing.assert_allclose(
        found, np.log(stats.chi2(student.DF_GRID[:, None] + size).ppf(stats.norm.cdf(normal))), atol=1e-5
    )


@pytest.mark.parametrize("df", [1.0, 7.0, 100.0])
def test_rows_that_share_a_logarithm_give_the_same_sums(df):
    distances = np.append(np.random.default_rng(0).f(2, 3, 9_900), np.geomspace(1e-12, 1e30, 101))
    distances[:: len(distances) // 16 + 1] = 1e20  # all sixteen of one product
    with jax.enable_x64(True):
        found = jax.jit(student._log_sums)(distances, student.DF_GRID, df)
    np.testing.assert_allclose(found, np.log1p(distances / student.DF_GRID[:, None]).sum(1), rtol=1e-6)
