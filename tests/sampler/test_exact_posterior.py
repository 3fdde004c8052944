"""Both kernels and both schedules against posteriors computed by enumeration and integration, without MCMC."""

import json

import enumeration
import jax
import numpy as np
import pandas as pd
import pytest

import ivbma_jax as ivb
from ivbma_jax.run.mixing import mixing

# The enumeration has no hyperparameters. The Geweke tests cover them.
FIXED_SCALE = ivb.Prior(learn_instruments=False, keep_needed_controls=False)
QUICK = ("one_endogenous", "useless_instrument", "rival_pairs")
LOCK_STEP = {"batch": 8, "draws": 4000}
# Two first stages trade instruments in about one iteration of 200, so this gives it some 1,500 effective draws.
SLOW = {"capped_twice": {"draws": 10_000, "thin": 4}}


def read(name):
    facts = json.loads((enumeration.FOLDER / f"{name}.json").read_text())
    exact = pd.DataFrame(facts["posterior"]).set_index(["equation", "variable"])
    return facts, exact, pd.read_csv(enumeration.FOLDER / f"{name}.csv")


def assert_agrees(found, exact, error):
    """`error` is four standard errors of a mean, in sds. A spike and slab has a kurtosis of about 3 / pip."""
    pip, seen = exact["pip"], exact["pip"] > 0.01
    assert (abs(found["pip"] - pip) < error * np.sqrt(pip * (1 - pip)) + 2e-4).all()
    assert (abs(found["mean"] - exact["mean"]) < error * exact["sd"])[seen].all()
    assert (abs(found["sd"] - exact["sd"]) < error * exact["sd"] / np.sqrt(pip))[seen].all()


def case(name, *marks, **options):
    return pytest.param(name, options, marks=marks, id="-".join([name, *options]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(case(name, pytest.mark.optimised) for name in QUICK),
        *(case(name, pytest.mark.exhaustive, pytest.mark.optimised) for name in SLOW),
        *(case(name, pytest.mark.exhaustive) for name in enumeration.CASES if name not in (*QUICK, *SLOW)),
        case("one_endogenous", pytest.mark.exhaustive, dtype="float32"),
        case("useless_instrument", pytest.mark.exhaustive, kernel="mc3", thin=5),
        *(case(name, pytest.mark.exhaustive, **LOCK_STEP) for name in ("two_endogenous", "rival_groups", "capped")),
        case("rival_pairs", pytest.mark.exhaustive, pytest.mark.optimised, dtype="float32", **LOCK_STEP),
    ],
)
def test_posterior_matches_enumeration(name, options):
    (facts, exact, data), setting = read(name), enumeration.CASES[name]
    prior = (ivb.Prior.paper() if setting.paper else FIXED_SCALE).replace(**setting.prior)
    fit = ivb.fit(facts["formula"], data, prior=prior, **{"draws": 10_000} | options | SLOW.get(name, {}))
    assert fit.convergence.converged
    found = fit.summary().loc[exact.index]
    error = 4 * np.sqrt(1 / found["ess"].fillna(np.inf) + 1 / facts["importance_ess"])
    assert_agrees(found, exact, error)
    covariance = fit.pooled("error_cov")
    assert (abs(covariance.mean(0) - facts["error_cov"]) < error.max() * covariance.std(0)).all()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_probabilities_in_info_average_to_the_exact_ones():
    facts, exact, data = read("one_endogenous")

    def chain(key):
        def iterate(state, key):
            state, info = ivb.step(key, state, model)
            return state, jax.numpy.append(info.outcome_probability, info.first_stage_probability)

        return jax.lax.scan(iterate, ivb.init(key, model), jax.random.split(key, 1100))[1][100:]

    with jax.enable_x64(True):
        model = ivb.Model.from_arrays(
            data.y, data.x1, data[["z1", "z2"]], data[["w1", "w2"]], intercept=False, prior="paper"
        )
        figures = mixing(np.asarray(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 32))))
    pip = exact["pip"].loc[
        [*(("y", name) for name in ("x1", "w1", "w2")), *(("x1", name) for name in ("w1", "w2", "z1", "z2"))]
    ]
    assert (
        abs(figures.mean - pip) < 4 * np.sqrt(figures.mcse**2 + pip * (1 - pip) / facts["importance_ess"]) + 1e-4
    ).all()
    assert (figures.sd < np.sqrt(pip * (1 - pip)))[pip < 0.99].all(), "no better than the indicators"


def test_the_generator_reproduces_a_reference_computed_by_other_means():
    facts, exact, data = read("useless_instrument")
    made = enumeration.posterior(enumeration.CASES["useless_instrument"], data)
    assert made["models"] == facts["models"]
    found = pd.DataFrame(made["posterior"]).set_index(["equation", "variable"]).loc[exact.index]
    assert_agrees(found, exact, 4 * np.sqrt(1 / made["importance_ess"] + 1 / facts["importance_ess"]))
