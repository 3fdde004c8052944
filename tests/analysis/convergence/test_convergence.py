"""The verdict, on draws that are made up to have one fault each."""

import numpy as np
import pytest

import ivbma_jax as ivb
from ivbma_jax.analysis.convergence.ranks import exact
from ivbma_jax.data.formula import from_formula
from ivbma_jax.run.settings import Settings

SHAPE = (8, 2000)
X, W2, Z1, Z2 = 0, 3, 3, 4  # the first two in the outcome equation, the others in the first stage


@pytest.fixture
def draws():
    """Independent draws, in which w2 is rare and z2 is undecided."""
    random, draws = np.random.default_rng(0), {"flips": np.zeros(SHAPE, np.int32)}
    for side, shares in (("outcome", [1, 1, 1, 0.002]), ("first_stage", [[1, 1, 0, 1, 0.4]])):
        probability = np.broadcast_to(np.float32(shares), (*SHAPE, *np.shape(shares))).copy()
        included = random.random(probability.shape) < probability
        coef = included * random.normal(0.5, 0.05, included.shape)
        draws |= {f"{side}_probability": probability, f"{side}_included": included, f"{side}_coef": coef}
    roots = random.normal(size=(*SHAPE, 2, 30))
    return draws | {"error_cov": roots @ roots.swapaxes(2, 3) / 30}


@pytest.fixture
def verdict(formula, frame):
    def judge(draws, **options):
        data, settings = from_formula(formula, frame), Settings.parse(chains=len(draws["flips"]), **options)
        return ivb.Fit(data, settings, settings.model(data), draws, (0, {})).convergence

    return judge


def test_rare_constant_and_tied_terms_raise_no_alarm(draws, verdict):
    found = verdict(draws)
    assert found.converged
    assert found.ess > 0.75 * np.prod(SHAPE)
    assert (found.modes, found.stuck) == ((), ())


def test_a_chain_with_another_spread_is_caught_though_its_mean_agrees(draws, verdict):
    coef = draws["first_stage_coef"][..., 0, Z1]
    coef[0] = 0.5 + 3 * (coef[0] - 0.5)
    found = verdict(draws)
    assert (found.converged, found.least_settled, found.modes) == (False, "z1 in x", ())
    assert found.r_hat == exact(coef)[1] > 1.01


def test_a_slow_tail_is_caught_though_the_bulk_mixes(draws, verdict):
    effect = draws["outcome_coef"][..., X]
    effect[:, :100] += 1  # each chain visits the top twentieth once
    for chain, values in enumerate(effect):
        effect[chain] = np.roll(values, 200 * chain)
    found = verdict(draws)
    assert (found.converged, found.slowest) == (False, "x in y")


@pytest.mark.parametrize("errors", ["normal", "t", "mixture"])
def test_the_covariance_is_judged_under_every_error_model(draws, verdict, errors):
    draws["error_df"] = np.random.default_rng(1).choice([3.0, 4, 5], SHAPE)
    assert verdict(draws, errors=errors).converged
    draws["error_cov"][0, :, 1, 1] += 1
    assert verdict(draws, errors=errors).least_settled == "the error covariance"
    assert not verdict(draws, errors=errors).converged


@pytest.mark.parametrize(("term", "probability"), [(2, 0.3), (Z1, 0.9)])
def test_an_inclusion_that_never_moved_against_its_probability_is_stuck(draws, verdict, term, probability):
    draws["first_stage_probability"][..., 0, term] = probability
    found = verdict(draws, kernel="mc3")
    assert not found.converged
    assert found.stuck == ({2: "w2 in x", Z1: "z1 in x"}[term],)
    assert f"{found.stuck[0]} is stuck" in str(found)


def test_separate_modes_are_described_and_more_draws_are_not_advised(draws, verdict):
    elsewhere = np.zeros(SHAPE, bool)
    elsewhere[[1, 4]] = elsewhere[7, 1000:] = True  # the last chain crosses
    draws["outcome_coef"][..., X] += elsewhere
    draws["outcome_included"][..., W2] = draws["outcome_probability"][..., W2] = elsewhere
    draws["outcome_coef"][..., W2] = elsewhere * draws["outcome_coef"][..., 1]
    found = verdict(draws)
    usual, other = found.modes
    assert (usual.chains, usual.holds, other.chains, other.holds) == ((0, 2, 3, 5, 6), (), (1, 4), (("y", "w2"),))
    np.testing.assert_allclose([usual.effects["x"], other.effects["x"]], [(0.5, 0.05), (1.5, 0.05)], atol=0.004)
    assert "In 2 chains the effect of x is 1.5 (sd 0.05" in str(found)
    assert "with w2 in y." in str(found)
    assert "Raise draws" not in str(found)


def test_many_chains_that_each_keep_a_mode_fail_although_their_starts_do_not_show(draws, verdict):
    many = {name: values.reshape(160, 100, *values.shape[2:]) for name, values in draws.items()}
    assert verdict(many, thin=5).converged
    many["outcome_coef"][:48, :, X] += 1  # three chains of each group
    found = verdict(many, thin=5)
    assert found.r_hat < 1.01
    assert not found.converged
    assert [len(mode.chains) for mode in found.modes] == [112, 48]
