"""Residuals and each row's log likelihood, against SciPy and against prediction's own integrals."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest
from scipy import special, stats

import ivbma_jax as ivb
from ivbma_jax.data.formula import from_formula
from ivbma_jax.likelihood.layers.mixture import Mixture
from ivbma_jax.model.state import Latent
from ivbma_jax.run.settings import Settings

rng = np.random.default_rng(0)
ROWS = 40
Z, W, (ETA, NU) = rng.normal(size=(ROWS, 2)) * 3, rng.normal(size=ROWS) + 2, rng.normal(size=(2, ROWS))
X = 0.3 * Z[:, 0] + ETA
Y = 0.5 * X + 0.6 * ETA + NU
OUTCOME, FIRST_STAGE, COV = np.array([0.4, 0.1, 0.0]), np.array([[0.1, -0.1, 0.3, 0]]), np.array([[1, 0.5], [0.5, 1.0]])
STATE = ivb.State(OUTCOME, OUTCOME != 0, FIRST_STAGE, FIRST_STAGE != 0, COV, np.float64(1), np.ones(2))
ERRORS = np.c_[Y - 0.4 * X - 0.1, X - np.c_[np.ones(ROWS), W, Z] @ FIRST_STAGE[0]]


@pytest.fixture(autouse=True)
def doubles():
    with jax.enable_x64(True):
        yield


def test_normal_errors_for_one_state_and_for_a_stack():
    model = ivb.Model.from_arrays(Y, X, Z, W)
    stray = dataclasses.replace(STATE, outcome_coef=OUTCOME + np.array([0, 0, 9]))  # which is excluded
    np.testing.assert_allclose(ivb.residuals(stray, model), ERRORS)
    stack = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (2, 3, *leaf.shape)), STATE)
    expected = stats.multivariate_normal(cov=COV).logpdf(ERRORS)
    np.testing.assert_allclose(ivb.log_likelihood(stack, model), np.broadcast_to(expected, (2, 3, ROWS)))
    slope = jax.grad(lambda y: ivb.log_likelihood(STATE, model.with_data(y=y)).sum())(Y)
    np.testing.assert_allclose(slope, -np.linalg.solve(COV, ERRORS.T)[0])


def test_student_errors():
    state, model = dataclasses.replace(STATE, error_df=np.float64(4)), ivb.Model.from_arrays(Y, X, Z, W, errors="t")
    np.testing.assert_allclose(ivb.log_likelihood(state, model), stats.multivariate_t(shape=COV, df=4).logpdf(ERRORS))


def test_mixture_errors():
    model = ivb.Model.from_arrays(Y, X, Z, W, errors="mixture", components=2)
    weights, means, covs = np.array([0.25, 0.75]), np.array([[3, -0.6], [-1, 0.2]]), np.stack([COV, 2 * COV])
    state = dataclasses.replace(STATE, mixture=Mixture(np.log(weights), means, covs, np.ones(2), 1.0, np.ones(2)))
    each = [stats.multivariate_normal(mean, cov).logpdf(ERRORS) for mean, cov in zip(means, covs, strict=True)]
    np.testing.assert_allclose(ivb.residuals(state, model), ERRORS)
    np.testing.assert_allclose(ivb.log_likelihood(state, model), special.logsumexp(each, 0, weights[:, None]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("families", "y", "x"),
    [
        ({"X": "probit"}, Y, 1.0 * (X > 0)),
        ({"Y": "ordered"}, 1.0 * np.digitize(Y, [-1, 0, 1]), X),
        pytest.param({"Y": "censored:0"}, Y.clip(0), X, marks=pytest.mark.exhaustive),
        pytest.param({"Y": "count"}, 1.0 * rng.poisson(np.exp(Y)), X, marks=pytest.mark.exhaustive),
        pytest.param({"Y": "fraction"}, special.expit(Y), X, marks=pytest.mark.exhaustive),
    ],
)
def test_a_latent_value_is_integrated_out_as_prediction_does(families, y, x):
    exposure = np.linspace(0.5, 2, ROWS) if "count" in families.values() else None
    model = ivb.Model.from_arrays(y, x, Z, W, families=families, exposure=exposure)
    guesses, working_sd = model.likelihood.guesses, np.where(model.likelihood.has_free_scale, 1.7, 1)
    parameters = guesses if any(guess is not None for guess in guesses) else ()
    state = dataclasses.replace(STATE, latent=Latent(np.c_[y, x], working_sd, parameters))
    with warnings.catch_warnings(action="ignore"):
        fit = ivb.Fit.from_states(jax.tree.map(lambda leaf: leaf[None, None], state), model)
    groups = fit.to_arviz(log_likelihood=True, posterior_predictive=True).log_likelihood
    expected = groups["y"].to_numpy()[0, 0] + groups["x"].to_numpy()[0, 0, :, 0]

    @jax.jit
    def with_slope(factor):
        def scaled(factor):
            return jax.tree.map(lambda leaf: leaf if leaf.dtype == bool else leaf * factor, state)

        by_row, pullback = jax.vjp(lambda factor: ivb.log_likelihood(scaled(factor), model), factor)
        return by_row, pullback(np.ones(ROWS))[0]

    (by_row, slope), (above, _), (below, _) = map(with_slope, (1.0, 1 + 1e-4, 1 - 1e-4))
    np.testing.assert_allclose(by_row, expected, atol=1e-4)
    np.testing.assert_allclose(slope, (above - below).sum() / 2e-4, rtol=1e-3)


@pytest.mark.slow
def test_the_complete_likelihood_with_weights_and_drawn_effects_moves_as_the_log_density_does():
    frame = {"y": 1 * (Y > 0), "x": X, "z": Z[:, 0], "w": W, "unit": np.arange(ROWS) % 4, "n": W**2 + 1}
    options = {"families": {"y": "probit"}}
    data = from_formula("y ~ w + [x ~ z]", frame, absorb="unit", weights="n", **options)
    model = Settings.parse(errors="t", **options).model(data)
    state = ivb.init(jax.random.key(0), model)

    def stretched(factors):
        responses = state.latent.responses * np.c_[factors, np.ones(ROWS)]
        return dataclasses.replace(state, latent=dataclasses.replace(state.latent, responses=responses))

    other = stretched(np.linspace(1, 3, ROWS))
    change = ivb.log_likelihood(other, model, complete=True) - ivb.log_likelihood(state, model, complete=True)
    assert change.sum() == pytest.approx(ivb.log_density(other, model) - ivb.log_density(state, model))
    contradicted = ivb.log_likelihood(stretched(np.r_[-1, np.ones(ROWS - 1)]), model, complete=True)
    assert np.flatnonzero(np.isneginf(contradicted)).tolist() == [0]
    effects = state.effects.totals[data.groups[:, 0], 1]
    expected = X - effects - np.c_[data.w, data.z] @ state.first_stage_coef[0]
    np.testing.assert_allclose(ivb.residuals(state, model)[:, 1], expected)
    with pytest.raises(ivb.InputError, match=r"'y' under t errors\. Pass complete=True"):
        ivb.log_likelihood(state, model)


def test_what_has_no_rows_of_its_own_is_refused(formula, frame):
    plain, robust = (Settings().model(from_formula(formula, frame, robust=robust)) for robust in (False, True))
    with pytest.raises(ivb.InputError, match="keeps only their cross-products"):
        ivb.residuals(STATE, plain)
    with pytest.raises(ivb.InputError, match="not supported with cluster, robust"):
        ivb.log_likelihood(STATE, robust)
    with pytest.raises(ivb.InputError, match="other terms or rows"):
        ivb.residuals(STATE, ivb.Model.from_arrays(Y, X, Z))
