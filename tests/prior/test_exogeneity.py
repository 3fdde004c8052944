"""Exogeneity by variable, and the table of roles. The sampler's part is in test_geweke."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ivbma_jax as ivb
from ivbma_jax.data.formula import from_formula
from ivbma_jax.flag_values import read_field
from ivbma_jax.model.density import log_prior_given_model
from ivbma_jax.model.working import standardise
from ivbma_jax.run.settings import Settings

FORMULA, EACH = "y ~ w + [a + b ~ z1 + z2 + z3]", ivb.Prior(exogeneity="each")


@pytest.fixture(scope="module")
def suspects():
    """Only `a` is endogenous, but b's error is correlated with a's, so that neither entry of φ is zero."""
    z1, z2, z3, w, own, shared, nu = np.random.default_rng(0).normal(size=(7, 1500))
    frame = pd.DataFrame({"z1": z1, "z2": z2, "z3": z3, "w": w, "a": z1 + own + shared, "b": z2 + shared})
    return frame.assign(y=0.5 * (frame.a + frame.b) + w + 0.7 * own + nu, kind=np.resize(list("pqr"), 1500))


@pytest.mark.slow
@pytest.mark.parametrize("robust", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_each_variable_gets_its_own_verdict(suspects, robust, tmp_path):
    fit = ivb.fit(FORMULA, suspects, prior=EACH, robust=robust, draws=2000)
    assert fit.convergence.converged
    assert fit.exogeneity() == fit.exogeneity("a") == 0 and fit.exogeneity("b") > 0.8
    roles = fit.roles()
    np.testing.assert_allclose(roles.sum(axis=1), 1)
    assert roles.idxmax(axis=1)[["a", "b", "w", "z1", "z3"]].tolist() == [
        *("endogenous regressor", "exogenous regressor", "exogenous regressor", "instrument", "out")
    ]
    assert "Roles of the variables" in str(fit) and "all is exogenous: 0.00 (prior 0.25)" in str(fit)
    assert f"| Probability of exogeneity, B | {fit.exogeneity('b'):.2f} |" in fit.table(labels={"b": "B"})
    with pytest.raises(ivb.InputError, match="'w' is not in the brackets"):
        fit.exogeneity("w")
    fit.save(tmp_path / "fit.nc")
    longer = ivb.load(tmp_path / "fit.nc").extend(50)
    np.testing.assert_allclose(longer.draws["error_cov"], fit.extend(50).draws["error_cov"])


def exogenous_b(covariance_of_a):
    cov = np.array([[2, covariance_of_a, 0], [covariance_of_a, 2, 0.9], [0, 0.9, 1.0]])
    outcome, stages = np.array([0.5, 0.5, 0.1, 1]), np.full((2, 5), 0.3)
    return ivb.State(outcome, outcome != 0, stages, stages != 0, cov, np.float64(1), np.ones(3))


def test_the_prior_of_the_free_covariance_is_a_density_with_the_stated_odds(suspects):
    """Given Σ₂₂ and ξ it is normal, so its integral follows from three values. That is P(a endogenous) / P(a not)."""
    prior = ivb.Prior(exogeneity={"a": 0.2, "b": 0.6}, endogeneity_df=None)
    with jax.enable_x64(True):
        model = ivb.Model.from_formula(FORMULA, suspects, prior=prior)
        parameters = standardise(exogenous_b(0.0), model).parameters
        precision = parameters.covariance.first_stage_precision

        def log_prior(psi, exogenous):
            covariance = parameters.covariance.with_endogeneity(psi * precision[:1])
            changed = parameters.replace(covariance=covariance, exogenous=np.array([exogenous, True]))
            return float(log_prior_given_model(changed, model))

        peak, sd = log_prior(0, False), (2 * (log_prior(0, False) - log_prior(1, False))) ** -0.5
        assert np.exp(peak - stats.norm.logpdf(0, 0, sd) - log_prior(0, True)) == pytest.approx(0.8 / 0.2)


def test_shifting_the_effects_keeps_an_exogenous_variable_so(suspects):
    with jax.enable_x64(True):
        model, state = ivb.Model.from_formula(FORMULA, suspects, prior=EACH), exogenous_b(0.7)
        shifted = ivb.shift_effects(state, model, np.array([0.2, -0.1]))
        back = ivb.shift_effects(shifted, model, np.array([-0.2, 0.1]))
    assert shifted.error_cov[0, 2] == 0 and shifted.error_cov[0, 1] != 0.7
    for name in ("error_cov", "outcome_coef"):
        np.testing.assert_allclose(getattr(back, name), getattr(state, name), atol=1e-6)


def test_with_one_endogenous_variable_it_is_the_prior_on_all_at_once(formula, rows):
    each, named, joint = (
        Settings.parse(prior=ivb.Prior(exogeneity=value)).model(from_formula(formula, rows)).error_prior
        for value in ("each", {"x": True}, 0.5)
    )
    for found in (each, named):
        jax.tree.map(np.testing.assert_array_equal, dataclasses.astuple(found)[:7], dataclasses.astuple(joint)[:7])
        assert found.variable_log_odds is None


@pytest.mark.parametrize(
    ("formula", "exogeneity", "options", "message"),
    [
        (FORMULA, {"w": 0.5}, {}, "'w', which the formula already takes as exogenous"),
        (FORMULA, {"aa": 0.5}, {}, "'aa', which is not a regressor"),
        (FORMULA, {"a": 1.0}, {}, "below 1"),
        (FORMULA, "every", {}, "'each'"),
        (FORMULA, "each", {"kernel": "mc3"}, "kernel='scan'"),
        (FORMULA, "each", {"errors": "mixture"}, "mixture"),
        ("y + w ~ [a + b ~ z1 + z2]", "each", {}, "several outcomes"),
        ("y ~ [kind ~ z1 + z2]", "each", {"families": {"kind": "multinomial"}}, "multinomial"),
    ],
)
def test_refusals(suspects, formula, exogeneity, options, message):
    data = from_formula(formula, suspects, families=options.get("families"))
    with pytest.raises(ivb.InputError, match=message):
        Settings.parse(prior=ivb.Prior(exogeneity=exogeneity), **options).model(data)


def test_the_command_takes_each_or_probabilities_by_name():
    assert read_field("exogeneity", "each") == "each"
    assert read_field("exogeneity", "a:0.3;a:w:0.5") == {"a": 0.3, "a:w": 0.5}
    with pytest.raises(ivb.InputError, match="NAME:0"):
        read_field("exogeneity", "educ")
