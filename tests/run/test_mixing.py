import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from ivbma_jax import ConvergenceWarning, InputError
from ivbma_jax.run.mixing import BlockSums, mixing


@pytest.mark.parametrize("correlation", [0, 0.5, 0.98])
def test_effective_sample_size_of_an_autoregression(correlation):
    series = lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=(4, 11_000, 50)), axis=1)[:, 1000:]
    ratio = mixing(series + 1e9).ess / (40_000 * (1 - correlation) / (1 + correlation))
    assert ratio.mean() == pytest.approx(1, abs=0.08)


def test_chains_that_disagree_or_drift_are_caught():
    series = np.random.default_rng(0).normal(size=(4, 1000, 4))
    series[0, :, 0] += 1
    series[..., 1] += np.linspace(0, 1, 1000)
    series[..., 3] = 7
    figures = mixing(series)
    assert list(figures.r_hat > 1.01) == [True, True, False, False]
    assert figures.ess[0] < 100
    assert np.isnan(figures.ess[3])


@given(st.lists(st.integers(1, 999), max_size=6, unique=True))
def test_streaming_in_any_pieces_equals_one_pass(cuts):
    series = np.random.default_rng(0).normal(size=(2, 1000, 3)).cumsum(1)
    whole, pieces = BlockSums(2, 1000, 3, blocks=37), BlockSums(2, 1000, 3, blocks=37)
    for chain, values in enumerate(series):
        whole.add(chain, 0, values)
        for first, piece in zip([0, *sorted(cuts)], np.split(values, sorted(cuts)), strict=True):
            pieces.add(chain, first, piece)
    np.testing.assert_allclose(pieces.result(), whole.result())
    np.testing.assert_allclose(pieces.result()[:2], [series.mean((0, 1)), series.std((0, 1))])


def test_a_pytree_keeps_its_structure_and_shapes_and_a_lone_array_is_flat():
    rng = np.random.default_rng(0)
    tree = {
        "scalar": rng.normal(size=(4, 200)),
        "more": (rng.normal(size=(4, 200, 2, 3)), rng.random((4, 200, 2)) < 0.3),
    }
    found = mixing(tree | {"absent": None})
    assert found.mcse["scalar"].shape == ()
    np.testing.assert_allclose(found.mean["more"][0], tree["more"][0].mean((0, 1)))
    np.testing.assert_allclose(found.sd["more"][1], tree["more"][1].std((0, 1)))
    np.testing.assert_array_equal(found.mcse["more"][0].ravel(), mixing(tree["more"][0]).mcse)
    assert mixing(tree["scalar"]).r_hat.tolist() == [found.r_hat["scalar"]]


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("groups", [None, 2])
def test_a_broken_chain_fails_every_figure(value, groups):
    series = np.random.default_rng(0).normal(size=(4, 1000, 2))
    series[2, 500:, 0] = value
    with pytest.warns(ConvergenceWarning, match=r"draws\['a'\] holds NaN or infinity, first in chain 2"):
        found = mixing({"a": series}, groups)
    assert np.isnan(found.mcse["a"][0])
    assert (found.ess["a"][0], found.r_hat["a"][0]) == (0, np.inf)
    assert found.r_hat["a"][1] < 1.01


@pytest.mark.parametrize("groups", [1, 5, 8, 20])
def test_groups_that_cannot_be_nested_get_the_usual_r_hat(groups):
    apart = np.random.default_rng(0).normal(size=(8, 500)) + np.arange(8)[:, None]
    assert mixing(apart, groups).r_hat == mixing(apart).r_hat > 2


@pytest.mark.parametrize(
    ("draws", "message"),
    [({"a": np.ones(9)}, "first axis"), ([np.ones((2, 9)), np.ones((9, 2))], "the same"), ({}, "no arrays")],
)
def test_draws_of_the_wrong_shape_are_named(draws, message):
    with pytest.raises(InputError, match=message):
        mixing(draws)
