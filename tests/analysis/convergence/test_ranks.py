import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from ivbma_jax.analysis.convergence.ranks import exact, screen

pytestmark = pytest.mark.versions


def autoregression(seed, correlation, shape=(4, 2001)):
    noise = np.random.default_rng(seed).normal(size=(shape[0], shape[1] + 500, *shape[2:]))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=1)[:, 500:]


def by_arviz(draws):
    with warnings.catch_warnings(action="ignore"):
        import arviz as az

        tail = az.ess(draws, method="tail", prob=(0.05, 0.95))
        return min(float(az.ess(draws, method="bulk")), float(tail)), float(az.rhat(draws))


CASES = {
    "independent": lambda: autoregression(0, 0),
    "slow": lambda: autoregression(1, 0.99),
    "antithetic": lambda: autoregression(2, -0.5),
    "no mean": lambda: autoregression(3, 0.8) / autoregression(4, 0.8),
    "shifted": lambda: autoregression(5, 0.3) + np.array([[1], [0], [0], [0]]),
    "wider": lambda: autoregression(6, 0.3) * np.array([[3], [1], [1], [1]]),
    "spike and slab": lambda: autoregression(7, 0.2) * (autoregression(8, 0.9) > 0),
    "short": lambda: autoregression(9, 0.5, (8, 20)),
}


@pytest.mark.parametrize("case", CASES)
def test_the_exact_figures_are_arvizs(case):
    np.testing.assert_allclose(exact(draws := CASES[case]()), by_arviz(draws), rtol=1e-6)


@pytest.mark.parametrize("case", [case for case in CASES if case != "short"])
def test_the_screen_is_within_the_margin_that_the_verdict_allows_it(case):
    draws = CASES[case]()
    (ess, r_hat), (rough_ess, rough_r_hat) = exact(draws), np.ravel(screen(draws[..., None], None))
    assert rough_ess < 2 * ess
    assert r_hat < 1.01 or rough_r_hat - 1 > (r_hat - 1) / 2
    assert r_hat > 1.005 or (rough_ess > ess / 2 and rough_r_hat < 1.01)


def test_an_indicator_has_the_figures_of_its_mean():
    with warnings.catch_warnings(action="ignore"):
        import arviz as az
    included = autoregression(0, 0.9) > 0.5
    expected = float(az.ess(1.0 * included, method="bulk")), float(az.rhat(1.0 * included, method="split"))
    np.testing.assert_allclose(exact(included), expected, rtol=1e-6)
    np.testing.assert_allclose(np.ravel(screen(included[..., None], None)), expected, rtol=0.15)


@given(st.floats(0.02, 0.98), st.floats(-3, 3), st.integers(0, 99))
def test_ties_at_zero_raise_no_alarm_in_independent_draws(share, mean, seed):
    random = np.random.default_rng(seed)
    ess, r_hat = exact(random.normal(mean, 1, (4, 1000)) * (random.random((4, 1000)) < share))
    assert ess > 2000
    assert r_hat < 1.01


@given(st.floats(1e-6, 1e6), st.floats(-1e3, 1e3), st.permutations(range(4)))
def test_units_and_the_order_of_chains_change_nothing(scale, shift, order):
    draws = autoregression(0, 0.7, (4, 200))
    np.testing.assert_allclose(exact(scale * (draws[list(order)] + shift)), exact(draws), rtol=1e-4)


def test_nested_r_hat_measures_what_is_left_of_the_starts():
    """Its square is 1 plus the variance between starts over that within, whatever the groups' size."""
    for chains, offset in ((1024, 0.0), (1000, 0.3), (200, 0.5)):
        draws = autoregression(0, 0.8, (chains, 8)) + offset * (-1) ** np.arange(chains)[:, None]
        error = np.sqrt(2 / 15) * 16 / chains + 2 * offset / np.sqrt(chains)
        assert exact(draws, 16)[1] ** 2 - 1 == pytest.approx(offset**2, abs=4 * error)
    steady = autoregression(0, 0.8, (1024, 8))
    assert exact(steady)[1] > 1.1  # ordinary R-hat cannot pass such chains
    assert exact(steady + np.linspace(0, 1, 8), 16)[1] > 1.01
    variance_of_mean = (0.8 ** np.abs(np.subtract.outer(range(8), range(8)))).mean()
    assert exact(steady, 16)[0] == pytest.approx(1024 / variance_of_mean, rel=4 * np.sqrt(2 / 1024))


def test_nested_r_hat_is_arvizs_less_its_value_in_equilibrium():
    stats = pytest.importorskip("arviz_stats.base", reason="only ArviZ 1 has it").array_stats
    draws = autoregression(0, 0.95, (1024, 8)) + 0.3 * (-1) ** np.arange(1024)[:, None]
    theirs = float(stats.rhat_nested(draws, np.arange(1024) % 16))
    assert 0 < theirs**2 - exact(draws, 16)[1] ** 2 < 1.5 / 64


def test_a_quantity_is_screened_alike_among_many_and_alone():
    draws = np.random.default_rng(0).normal(size=(4, 300, 70))
    draws[..., 1::2] = draws[..., 1::2].cumsum(1)
    alone = np.hstack([screen(draws[..., [quantity]], None) for quantity in range(70)])
    np.testing.assert_allclose(screen(draws, None), alone)
