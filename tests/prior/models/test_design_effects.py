import tracemalloc

import numpy as np
import pytest

from ivbma_jax.data.arrays import from_arrays
from ivbma_jax.run.settings import Settings


def clustered_data(rows, controls, dtype, **options):
    rng = np.random.default_rng(0)
    group = np.arange(rows) % 50
    columns = rng.integers(50, size=(50, 1 + controls))[group] + rng.integers(50, size=(rows, 1 + controls))
    z, w = np.hsplit(columns.astype(dtype), [1])
    y, noise = rng.normal(size=(2, rows))
    return from_arrays(y, z[:, 0] + noise, z, w, cluster=group, **options)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("dtype", [np.int8, np.float32, float])
def test_design_effects_are_the_ratio_of_the_two_variances(dtype, intercept):
    data = clustered_data(60_000, 3, dtype, intercept=intercept)
    z, w = data.z[:, 0].astype(float), data.w.astype(float)
    if intercept:
        z, w = z - z.mean(), w - w.mean(0)
    residual = z - w @ np.linalg.lstsq(w, z)[0]
    sums = (w * residual[:, None]).reshape(-1, 50, 3).sum(0)
    expected = (sums**2).sum(0) / ((w**2).sum(0) * np.mean(residual**2))
    model = Settings().model(data)
    controls = model.layout.mask(data.names.controls)
    np.testing.assert_allclose(np.asarray(model.units.design_effects)[0, controls], expected, rtol=1e-4)


def test_a_clustered_model_does_not_copy_large_arrays():
    data = clustered_data(300_000, 30, np.float32)
    tracemalloc.start()
    Settings().model(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.w.nbytes
