"""The prior over models, against enumeration of the sampler's own weights."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import ivbma_jax as ivb
from ivbma_jax.data.arrays import from_arrays
from ivbma_jax.data.formula import from_formula
from ivbma_jax.run.chains import chains
from ivbma_jax.run.prior_draws import direct as direct_prior
from ivbma_jax.run.settings import Settings

ONE, TWO = "y ~ w1 + w2 + [x ~ z1 + z2]", "y ~ w1 + [x + w2 ~ z1 + z2 + z3]"
CASES = {
    "default": (ONE, ivb.Prior(inclusion=0.3)),
    "paper": (ONE, ivb.Prior.paper()),
    "two endogenous": (TWO, ivb.Prior(inclusion=0.4, doubtful_instruments=["z3"])),
    "sizes": (ONE, ivb.Prior(size_prior="beta-binomial", max_size=2, doubtful_instruments=True)),
    "a group of two roles": (ONE, ivb.Prior(groups={"g": ["w2", "z2"]}, variable_inclusion={"w1": {"x": 0.8}})),
    "a group of controls": (ONE, ivb.Prior(groups={"g": ["w1", "w2"]})),
    "two outcomes": ("y + w2 ~ w1 + [x ~ z1 + z2]", ivb.Prior(inclusion=0.3, doubtful_instruments=["z2"])),
    "three outcomes and a group": ("y + w2 + z3 ~ w1 + z2 + [x ~ z1]", ivb.Prior(groups={"g": ["w1", "z2"]})),
    "two outcomes and sizes": ("y + w2 ~ w1 + z2 + [x ~ z1]", ivb.Prior(size_prior="beta-binomial")),
    "a cap and no ties": (ONE, ivb.Prior(max_size=2, controls_as_instruments=True)),
    "an instrument with odds of its own": (TWO, ivb.Prior(variable_inclusion={"z1": 0.2})),
    "an instrument that is always in": (TWO, ivb.Prior(always=["z1"])),
    "a group of instruments": (TWO, ivb.Prior(groups={"g": ["z1", "z3"]}, doubtful_instruments=True)),
    "a group of two roles and a cap": (ONE, ivb.Prior(groups={"g": ["w2", "z2"]}, max_size=2)),
    "heredity": ("y ~ w1 * w2 + [x ~ z1]", ivb.Prior(heredity=True)),
    "theories": (ONE, ivb.Prior(theories={"t": ["w1", "w2"]}, theory_inclusion={"t": 0.55})),
}


@pytest.mark.parametrize("case", CASES)
def test_direct_draws_have_the_priors_probabilities(case, frame):
    formula, prior = CASES[case]
    model = Settings.parse(prior=prior).model(from_formula(formula, frame.assign(z3=frame.z1**2)))
    space, free = model.space, model.space.choices.free
    every = np.tile(space.forced, (2 ** free.sum(), 1, 1))
    every[:, free] = list(itertools.product([False, True], repeat=free.sum()))
    weights = np.array(jax.jit(lambda space: jax.nn.softmax(jax.vmap(space.log_weight)(every)))(space), float)

    drawn, probability = direct_prior.draw_models(space, direct_prior.find_proposal(model))
    np.testing.assert_allclose(probability, np.tensordot(weights, every, 1), atol=4 * 0.5 / np.sqrt(8192))
    shares = np.bincount(drawn[:, free] @ 2 ** np.arange(free.sum())[::-1], minlength=len(every)) / len(drawn)
    assert not shares[weights == 0].any()
    assert (abs(shares - weights) <= 5 * np.sqrt(2 * weights / len(drawn)) + 2 / len(drawn)).all()


@pytest.mark.parametrize("by_shifts", [False, True])
@pytest.mark.parametrize("expected", [3, 50])
def test_a_wide_beta_binomial_prior_reaches_the_sizes_that_independent_terms_never_would(
    expected, by_shifts, monkeypatch
):
    if by_shifts:
        monkeypatch.setattr(direct_prior, "exchangeable_sized_terms", lambda space: np.zeros_like(space.forced))
    y, x, z, w = np.split(np.random.default_rng(0).normal(size=(300, 103)), [1, 2, 3], axis=1)
    prior = ivb.Prior(size_prior="beta-binomial", expected_size={"Y": expected}, variable_inclusion={"Z1": 1})
    prior = prior.replace(controls_as_instruments=True)
    model = Settings.parse(prior=prior).model(from_arrays(y, x, z, w))
    sizes = direct_prior.draw_models(model.space, direct_prior.find_proposal(model))[0][:, 0, 2:].sum(1)
    exact = stats.betabinom(100, 1, 100 / expected - 1).cdf(np.arange(101))
    assert abs((sizes[:, None] <= np.arange(101)).mean(0) - exact).max() < 2 * np.sqrt(2 / len(sizes))


@pytest.mark.parametrize(("stages", "instruments"), [(10, 100), (49, 148), (4, 600)])
def test_many_first_stages_are_drawn_without_chains(stages, instruments):
    """Each one's number of instruments is uniform from 1 up, but for the few models that no matching identifies."""
    y, x, z = np.split(np.random.default_rng(0).normal(size=(900, 1 + stages + instruments)), [1, 1 + stages], axis=1)
    model = Settings.parse().model(from_arrays(y, x, z))
    drawn, probability = direct_prior.draw_models(model.space, direct_prior.find_proposal(model))
    sizes = drawn[:, 1:, -instruments:].sum(2).ravel()
    exact = np.arange(instruments + 1) / instruments
    assert abs((sizes[:, None] <= np.arange(instruments + 1)).mean(0) - exact).max() < 2 / np.sqrt(len(sizes))
    np.testing.assert_allclose(probability[1:, -instruments:], (1 + 1 / instruments) / 2, atol=0.005)


def test_columns_that_the_prior_treats_alike_get_the_same_probability(frame):
    prior = ivb.Prior(variable_inclusion={"w3": 0.2})
    model = Settings.parse(prior=prior).model(
        from_formula("y ~ w1 + w2 + w3 + [x ~ z1 + z2]", frame.eval("w3 = w1**2"))
    )
    probability = direct_prior.draw_models(model.space, direct_prior.find_proposal(model))[1]
    by_name = dict(zip(model.layout.columns, probability.T.tolist(), strict=True))
    assert by_name["w1"] == by_name["w2"] != by_name["w3"]
    assert by_name["z1"] == by_name["z2"]


@pytest.mark.parametrize("inclusion", [0.5, 0.002], ids=["direct", "by chains"])
def test_reading_a_fit_runs_no_chain(formula, frame, inclusion, tmp_path, monkeypatch):
    fit = ivb.fit(formula, frame, prior=ivb.Prior(inclusion=inclusion, learn_instruments=False))
    assert bool(fit.prior_draws) == (inclusion < 0.5)  # hardly any proposal is then identified
    fit.save(tmp_path / "fit.nc")
    monkeypatch.delattr(chains.Chains, "run")
    odds = inclusion / (1 - inclusion)
    for each in (fit, ivb.load(tmp_path / "fit.nc")):
        assert each.summary().loc[("x", "z1"), "prior_pip"] == pytest.approx((1 + odds) / (2 + odds), abs=0.03)
        assert "Converged" in str(each)
        assert each.model_size().loc["x", "prior_mean"] >= 2
