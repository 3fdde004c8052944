"""`log_density` against SciPy, and its gradients against finite differences."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import ivbma_jax as ivb

rng = np.random.default_rng(0)
ROWS = 20
Z, W = rng.normal(size=(ROWS, 3)) * 3, rng.normal(size=(ROWS, 2)) + 2
X, Y = rng.normal(size=(ROWS, 2)) * [0.5, 4], rng.normal(size=ROWS) * 2 + 1
COV = np.array([[2.0, 0.3, -1.0], [0.3, 0.5, 0.2], [-1.0, 0.2, 9.0]])
L = np.array([1, 1, 1, 0, 1], bool)
M = np.array([[1, 0, 1, 1, 0, 0], [1, 0, 0, 1, 1, 0]], bool)
STATE = ivb.State(rng.normal(size=5) * L, L, rng.normal(size=(2, 6)) * M, M, COV, np.float64(1), np.ones(3))
DESIGN = np.c_[X, np.ones(ROWS), W, Z]
ERRORS = np.c_[Y - DESIGN[:, :5] @ STATE.outcome_coef, X - DESIGN[:, 2:] @ STATE.first_stage_coef.T]
COEF = np.append(STATE.outcome_coef[L], STATE.first_stage_coef[M])
LIKELIHOOD = stats.multivariate_normal(cov=COV).logpdf(ERRORS).sum()
WISHART = stats.invwishart(5, np.eye(3)).logpdf(COV)


@pytest.fixture(autouse=True)
def doubles():
    with jax.enable_x64(True):
        yield


def density(state=STATE, **options):
    return float(ivb.log_density(state, ivb.Model.from_arrays(Y, X, Z, W, **options)))


def test_the_papers_prior():
    models = stats.bernoulli(0.3).logpmf(np.append(L, M)).sum()
    expected = LIKELIHOOD + WISHART + stats.norm(0, 2).logpdf(COEF).sum() + models
    assert density(prior=ivb.Prior.paper(slab_scale=2, inclusion=0.3)) == pytest.approx(expected)


def test_zellners_prior():
    phi = np.linalg.solve(COV[1:, 1:], COV[1:, 0])
    variances = [COV[0, 0] - phi @ COV[1:, 0], *1 / np.diag(np.linalg.inv(COV[1:, 1:]))]
    designs = [DESIGN[:, :5][:, L], *(DESIGN[:, 2:][:, mask] for mask in M)]
    coefs = np.split(COEF, np.cumsum([L.sum(), M[0].sum()]))
    slab = sum(
        stats.multivariate_normal(cov=ROWS * variance * np.linalg.inv(design.T @ design)).logpdf(coef)
        for variance, design, coef in zip(variances, designs, coefs, strict=True)
    )
    assert density(prior=ivb.Prior.paper(g_prior="unit")) == pytest.approx(LIKELIHOOD + WISHART + slab - 17 * np.log(2))


def test_student_errors_change_only_the_likelihood():
    state, other = (
        dataclasses.replace(STATE, error_df=np.float64(4), outcome_coef=STATE.outcome_coef * k) for k in (1, 0)
    )
    likelihood = stats.multivariate_t(shape=COV, df=4).logpdf
    expected = (
        likelihood(ERRORS).sum()
        - likelihood(np.c_[Y, ERRORS[:, 1:]]).sum()
        - STATE.outcome_coef @ STATE.outcome_coef / 2
    )
    assert density(state, prior="paper", errors="t") - density(other, prior="paper", errors="t") == pytest.approx(
        expected
    )


def test_models_that_the_prior_forbids():
    unidentified = dataclasses.replace(STATE, first_stage_included=M[[0, 0]])
    control_as_instrument = dataclasses.replace(STATE, outcome_included=L & (np.arange(5) != 4))
    assert np.isfinite(density())
    assert density(unidentified) == density(control_as_instrument) == -np.inf
    mixture = ivb.Model.from_arrays(Y, X, Z, W, errors="mixture")
    with pytest.raises(ivb.InputError, match="errors='mixture'"):
        jax.eval_shape(ivb.log_density, jax.eval_shape(ivb.init, jax.random.key(0), mixture), mixture)


def test_gradients_in_parameters_data_and_prior_with_a_rank_deficient_design():
    model = ivb.Model.from_arrays(Y, X, Z, W)

    @jax.jit
    def function(point):
        state = dataclasses.replace(STATE, outcome_coef=STATE.outcome_coef * point[0], error_cov=COV + point[1])
        changed = model.with_data(y=Y * point[2], Z=Z[:, [0, 0, 1]] * point[3])
        return ivb.log_density(
            state,
            changed.with_prior(ivb.Prior(slab_scale=point[4], inclusion=point[5], error_scale=point[6])),
        )

    point = np.array([1, 0.1, 1, 1, 1.5, 0.3, 2])
    differences = [(function(point + step) - function(point - step)) / 2e-6 for step in 1e-6 * np.eye(7)]
    assert np.all(np.abs(differences) > 1e-3)
    np.testing.assert_allclose(jax.grad(function)(point), differences, rtol=1e-4)


def test_an_excluded_coefficient_is_zero_and_the_covariances_gradient_is_symmetric():
    model = ivb.Model.from_arrays(Y, X, Z, W, prior="paper")

    def function(outcome, first_stage, cov):
        state = dataclasses.replace(STATE, outcome_coef=outcome, first_stage_coef=first_stage, error_cov=cov)
        return ivb.log_density(state, model)

    point = (STATE.outcome_coef + 5 * ~L, STATE.first_stage_coef - 3 * ~M, COV)
    value, (outcome, first_stage, cov) = jax.jit(jax.value_and_grad(function, (0, 1, 2)))(*point)
    assert value == pytest.approx(density(prior="paper"))
    np.testing.assert_array_equal(np.append(outcome, first_stage) != 0, np.append(L, M))
    # The normal likelihood and the inverse Wishart prior give the gradient in Σ a closed form.
    precision = np.linalg.inv(COV)
    expected = precision @ (ERRORS.T @ ERRORS + np.eye(3)) @ precision - (ROWS + 5 + 3 + 1) * precision
    np.testing.assert_allclose(cov, expected / 2, rtol=1e-8)
