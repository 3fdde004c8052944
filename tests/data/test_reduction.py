import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ivbma_jax.data.arrays import from_arrays
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.reduction import reduce_rows
from ivbma_jax.errors import InputError


def draw(rows=40, columns=6, seed=0):
    return np.random.default_rng(seed).normal(size=(rows, columns))


def fit(matrix, **options):
    return from_arrays(matrix[:, 0], matrix[:, 1], matrix[:, 2:4], matrix[:, 4:], **options)


@settings(derandomize=True, deadline=None, max_examples=30, database=None)
@given(st.sampled_from([2, 3, 8, 9, 50, 40_000]), st.integers(1, 9), st.booleans(), st.integers(0, 99))
def test_reduction_holds_the_weighted_mean_and_scatter(rows, columns, weighted, seed):
    matrix = draw(rows, columns, seed) + np.arange(columns)
    weights = np.random.default_rng(seed).uniform(0.1, 3, rows) if weighted else np.ones(rows)
    reduction = reduce_rows([matrix[:, :-1], matrix[:, -1]], weights if weighted else None, absorbed=1)
    scatter = np.cov(matrix.T, aweights=weights, ddof=0) * weights.sum()
    np.testing.assert_allclose(reduction.factor.T @ reduction.factor, scatter, atol=1e-9)
    np.testing.assert_allclose(reduction.mean, np.average(matrix, 0, weights), atol=1e-12)
    assert (reduction.count, reduction.weight) == (rows - 1, pytest.approx(weights.sum()))
    assert not np.tril(reduction.factor, -1).any()
    assert not reduction.factor[rows:].any()


@pytest.mark.parametrize(("rows", "columns"), [(40, 60), (61, 60), (3000, 44), (3000, 45), (3000, 130)])
def test_a_wide_reduction_holds_the_scatter_whatever_the_columns_units_and_rank(rows, columns):
    matrix = draw(rows, columns)
    matrix[:, 3], matrix[:, 7] = matrix[:, 1] - matrix[:, 2], 5
    scale = np.geomspace(1e-9, 1e9, columns)
    factor = reduce_rows([matrix * scale]).factor / scale
    np.testing.assert_allclose(factor.T @ factor, rows * np.cov(matrix.T, ddof=0), atol=1e-12 * rows)
    assert not np.tril(factor, -1).any()


@pytest.mark.parametrize("rows", [5, 60_000])
def test_units_and_large_means_lose_nothing(rows):
    matrix = np.round(draw(rows) * 1024) / 1024  # so that adding 1e12 is exact
    scale = np.array([1, 1e12, 1e-12, 1, 1e-12, 1e12])
    plain, moved = fit(matrix), fit(matrix * scale + [1e12, 0, 0, -1e12, 0, 0])
    factor = moved.reduction.factor / scale[[1, 4, 5, 2, 3, 0]]
    expected = plain.reduction.factor
    np.testing.assert_allclose(factor.T @ factor, expected.T @ expected, atol=1e-12 * rows)


def test_large_arrays_are_not_copied():
    rng = np.random.default_rng(0)
    w = rng.standard_normal((1_100_000, 6), dtype=np.float32)
    z = rng.integers(0, 5, size=len(w))
    y, x = rng.standard_normal((2, len(w)))
    tracemalloc.start()
    data = from_arrays(y, x, z, w)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (w.nbytes + 3 * y.nbytes) / 5
    np.testing.assert_allclose(data.reduction.mean[1:7], w.mean(axis=0, dtype=float), atol=1e-12)


def test_arrays_keep_names_and_drop_missing_rows():
    frame = pd.DataFrame(draw(), columns=list("yxabcd"))
    frame.loc[3, "a"] = np.nan
    weights = np.where(np.arange(40) == 7, np.nan, 2.0)
    data = from_arrays(frame.y, frame.x, frame[["a", "b"]], frame[["c"]].to_numpy(), weights=weights)
    assert data.names.columns == ("a", "b", "W1", "x", "y")
    assert data.dropped == 2
    np.testing.assert_array_equal(data.y, frame.y.drop([3, 7]))
    np.testing.assert_array_equal(data.index, frame.index.drop([3, 7]))


def test_arrays_encode_by_block_or_by_name_after_storage():
    matrix = draw()
    original = fit(matrix)
    data = Dataset.from_storage(*original.to_storage())
    assert data.names == original.names
    assert data.fingerprint() == fit(np.asfortranarray(matrix)).fingerprint() != fit(matrix[::-1]).fingerprint()
    rows = data.encode({"X": matrix[:3, 1], "W": matrix[:3, 4:], "Z2": matrix[:3, 3]})
    assert rows.missing == ("Z1", "Y")
    np.testing.assert_array_equal(rows.w, matrix[:3, 4:])
    np.testing.assert_array_equal(rows.z, np.c_[np.full(3, np.nan), matrix[:3, 3]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Z": np.ones(40), "W": np.arange(40)}, "'Z1' is constant.*not identified"),
        ({"W": np.full(40, np.inf)}, "'W1' has infinite"),
        ({"W": np.ones(39)}, "W has 39 rows"),
        ({"W": ["a", "b"] * 20}, "'W1' must be numeric"),
        ({"weights": draw(40, 2)}, "weights has 2 columns"),
        ({"X": None}, "no endogenous"),
        ({"Z": None}, "not identified"),
        ({"weights": np.arange(40)}, "must be positive"),
        ({"y": pd.Series(range(40)), "W": pd.Series(range(40))[::-1]}, "different orders"),
    ],
)
def test_bad_arrays(change, message):
    with pytest.raises(InputError, match=message):
        from_arrays(**dict(zip(["y", "X", "Z"], draw().T, strict=False)) | change)


def test_a_column_of_ones_can_stand_in_for_the_intercept():
    assert fit(np.c_[draw(), np.ones(40)], intercept=False).notes == ()


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(st.sampled_from([6, 60]), st.integers(-12, 12), st.sampled_from([0, 1, 1e6, 1e11]), st.integers(0, 99))
def test_an_affine_copy_is_found_in_any_units(columns, power, shift, seed):
    matrix = draw(30, columns, seed)
    matrix[:, 3] = (matrix[:, 2] + shift) * 10.0**power
    data = fit(matrix)
    assert data.names.omitted == ("Z2",)
    assert "'Z2' is fitted exactly by 'Z1'" in data.notes[0]


@pytest.mark.parametrize("shape", [(3, 6), (10, 10), (10, 11), (10, 12), (20, 200)])
def test_more_candidates_than_rows(shape):
    assert "prior matters" in fit(draw(*shape)).notes[0]


@pytest.mark.parametrize("columns", [12, 60])
@pytest.mark.parametrize(("response", "name"), [(0, "Y"), (1, "X")])
def test_an_exact_fit_is_refused(columns, response, name):
    matrix = draw(30, columns)
    matrix[:, response] = 3 + matrix[:, 5] - 2 * matrix[:, -1]
    with pytest.raises(InputError, match=f"'{name}' is fitted exactly by 'W2' and 'W{columns - 4}'"):
        fit(matrix)


def test_arrays_need_no_heavy_imports():
    code = (
        "import sys, ivbma_jax.data.arrays;"
        "assert not {'pandas', 'scipy', 'formulaic', 'pyarrow', 'jax'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
