"""Stated coefficient priors and weighted rows, in the log density and in what is reported of a fit."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import ivbma_jax as ivb
from ivbma_jax.model.density import log_prior_given_model
from ivbma_jax.model.working import standardise

OUTCOME, FIRST_STAGE, COV = np.array([0.5, 2, 1, 0.1]), np.array([[1, 0.5, 0.1, 0.8, 0.2]]), np.eye(2) + 0.3
STATE = ivb.State(OUTCOME, OUTCOME != 0, FIRST_STAGE, FIRST_STAGE != 0, COV, np.float64(1), np.ones(2))


@pytest.mark.parametrize("errors", ["normal", "t"])
def test_the_log_density_weighs_the_rows_and_leaves_out_absent_ones(formula, rows, errors):
    rows = rows.assign(weight=np.arange(60) % 4)
    state = dataclasses.replace(STATE, error_df=np.float64(100) if errors == "t" else None)
    blocks = rows.y, rows.x, rows[["z1", "z2"]], rows[["w1", "w2"]]
    with jax.enable_x64(True):
        padded = ivb.Model.from_arrays(*blocks, weights=rows.weight, errors=errors)
        found = [float(ivb.log_density(state, model)) for model in (padded, padded.with_data(y=rows.y + 1))]
        present = ivb.Model.from_formula(formula, rows[rows.weight > 0], weights="weight", errors=errors)
        assert found[0] == pytest.approx(float(ivb.log_density(state, present)))
    design = np.c_[rows.x, np.ones(60), blocks[3], blocks[2]]
    residuals = np.c_[rows.y - design[:, :4] @ OUTCOME, rows.x - design[:, 1:] @ FIRST_STAGE[0]]
    distribution = stats.multivariate_t(shape=COV, df=100 if errors == "t" else np.inf)
    roots = np.sqrt(rows[["weight"]].to_numpy())
    right = [distribution.logpdf((residuals + shift) * roots).sum() for shift in np.array([[0, 0], [1, 0]])]
    assert found[1] - found[0] == pytest.approx(right[1] - right[0])


def test_a_stated_prior_does_not_scale_with_the_error_as_zellners_does(formula, rows):
    """With the slab's coefficients at zero, each adds half the log precision, and the stated one adds nothing."""
    state = dataclasses.replace(STATE, outcome_coef=OUTCOME * [1, 1, 0, 0], error_cov=np.eye(2))
    slopes = []
    with jax.enable_x64(True):
        for g_prior in ("unit", None):
            prior = ivb.Prior(g_prior=g_prior, coefficients={"x": (0, 1)})
            model = ivb.Model.from_formula(formula, rows, prior=prior)
            states = state, dataclasses.replace(state, error_cov=np.diag([np.e, 1]))
            slopes += [np.diff([log_prior_given_model(standardise(one, model).parameters, model) for one in states])]
    assert slopes[0] - slopes[1] == pytest.approx(-2 / 2)


def test_one_outcomes_stated_prior_is_plotted_and_blamed(invent, frame):
    prior = ivb.Prior(coefficients={"x": {"y": (3.0, 0.02)}, "w2": {"v": (0, 1)}})
    noise = 0.02 * np.random.default_rng(0).normal(size=(1000, 2, 4))
    fit = invent(
        "y + v ~ w1 + w2 + [x ~ z1 + z2]",
        frame.assign(v=frame.y + np.sin(np.arange(200))),
        outcome_coef=np.array([[3, 2, 1, 0.1], OUTCOME]) + noise,
        first_stage_coef=FIRST_STAGE,
        error_cov=np.eye(3),
        prior=prior,
    )
    assert fit.outcome("y").settings.prior.coefficients == {"x": {"y": (3.0, 0.02)}, "w2": {}}
    assert "stated in coefficients" in " ".join(str(fit.outcome("y")).split())
    (curve,) = (line for line in fit.outcome("y").plot_coefficient("x").axes[0].lines if line.get_linestyle() == ":")
    np.testing.assert_allclose(curve.get_ydata(), stats.norm.pdf(curve.get_xdata(), 3, 0.02), atol=1e-6)
