import jax
import numpy as np
import pytest

from ivbma_jax.numerics.xla.products import dot


@pytest.mark.parametrize(("rows", "inner", "columns"), [(3, 4, 5), (6, 7, 8), (33, 50, 41)])
def test_dot_is_the_matrix_product_alone_and_in_a_batch(rows, inner, columns):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(2, rows, inner)), rng.normal(size=(inner, columns))
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(dot)(left[0], right), left[0] @ right, atol=1e-12)
        np.testing.assert_allclose(jax.jit(jax.vmap(dot, (0, None)))(left, right), left @ right, atol=1e-12)
