"""Each schedule's arithmetic over the rows, against NumPy's."""

import jax
import numpy as np
import pytest

from ivbma_jax.likelihood.observations import Observations
from ivbma_jax.numerics.xla.rowwise import VectorProducts, WholeProducts


@pytest.mark.parametrize("row_products", [VectorProducts(), WholeProducts()], ids=repr)
@pytest.mark.parametrize(("rows", "columns", "equations"), [(9, 3, 2), (256, 5, 2), (301, 30, 6)])
def test_errors_and_their_products(rows, columns, equations, row_products):
    rng = np.random.default_rng(0)
    design, responses = rng.normal(size=(rows, columns)), rng.normal(size=(equations, rows))
    coef, weights = rng.normal(size=(equations, columns)), rng.normal(size=rows)  # a mixture's may be negative

    @jax.jit
    def products(observations):
        errors = observations.errors(coef)
        kept = observations.weighted(weights).with_gram().reduce(coef).metric
        return (
            kept,
            observations.reduce(coef).metric,
            observations.replace(gram=None).products(errors, np.stack([weights, -weights]))[0],
        )

    with jax.enable_x64(True):
        kept, plain, weighted = products(Observations(design, responses, design.T @ design, row_products))
    joined = np.c_[design, responses.T - design @ coef.T]
    np.testing.assert_allclose(plain, joined.T @ joined, atol=1e-10)
    np.testing.assert_allclose([kept, weighted], [joined.T @ (joined * weights[:, None])] * 2, atol=1e-10)
