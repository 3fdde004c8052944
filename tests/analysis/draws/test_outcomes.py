"""Several outcomes under chosen draws: each must be analysed as it would be alone."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ivbma_jax as ivb
from ivbma_jax.analysis.checks import printed_checks
from ivbma_jax.analysis.draws.outcomes import is_marginal, joint_posterior, marginal_posterior
from ivbma_jax.analysis.prediction.predict import pointwise

RIGHT = " ~ w1 + [x ~ z1 + z2]"
COV = np.array([[1, 0.5, 0.4], [0.5, 1, -0.3], [0.4, -0.3, 1]])
COEF, STAGE = np.array([[0.5, 2, 1], [-0.4, 0.3, 0.2]]), np.array([[1, 0.5, 0.8, 0.1]])
TRUTH = {"outcome_coef": COEF, "first_stage_coef": STAGE, "error_cov": COV}

pytestmark = pytest.mark.filterwarnings("ignore::ivbma_jax.DataWarning")


@pytest.fixture
def d(rows):
    return rows.assign(v=rows.w2 - 0.4 * rows.x, g=np.arange(60) % 5, p=np.linspace(1, 2, 60))


def noisy(values, seed):
    return values + np.random.default_rng(seed).normal(size=(100, *values.shape)) / 20


@pytest.mark.parametrize("case", ["plain", "absorbed", "ordered", "mixture"])
def test_a_margin_is_the_fit_of_that_outcome_alone(invent, d, case):
    coef, stage, kept, shared, joint, single = noisy(COEF, 0), noisy(STAGE, 1), [1, 2], {"weights": "p"}, {}, {}
    if case == "absorbed":
        coef, stage, shared = coef[..., [0, 2]], stage[..., 1:], {"absorb": "g"}
    if case == "ordered":
        d, shared = d.assign(v=np.digitize(d.v, [-1, 0])), {"families": {"v": "ordered"}}
        joint, single = {"cut_points_1": [0.7]}, {"cut_points": [0.7]}
    if case == "mixture":
        means, covs = np.array([[-1, 2, 0.5], [1, -2, -0.5]]), np.array([COV, 2 * COV])
        shared = {"errors": "mixture", "components": 2, "mixture_weights": [0.5, 0.5]}
        joint = {"mixture_means": means, "mixture_covs": covs}
        single = {"mixture_means": means[:, kept], "mixture_covs": covs[:, 1:, 1:]}
    shared |= {"first_stage_coef": stage, "count": 50}
    prior = ivb.Prior(error_scale={"y": 2}, variable_inclusion={"w1": {"y": 0.3}})
    both = invent("y + v" + RIGHT, d, outcome_coef=coef, error_cov=COV, prior=prior, **shared, **joint)
    one = invent("v" + RIGHT, d, outcome_coef=coef[:, 1], error_cov=COV[1:, 1:], **shared, **single)
    cut = ivb.Fit.of(marginal_posterior(both, "v"), warn=False)
    assert (joint_posterior(cut), is_marginal(both)) == (both, False)
    assert cut.convergence == both.convergence

    for found in (cut.summary(), both.summary().loc[["v", "x"]]):
        pd.testing.assert_frame_equal(found, one.summary())
    expected = one.predict(d)
    pd.testing.assert_frame_equal(cut.predict(d), expected)
    pd.testing.assert_frame_equal(both.predict(d).xs("v", axis=1, level="outcome"), expected)
    together, expected = both.diagnostics(two_stage_bma=True), one.diagnostics(two_stage_bma=True)
    pd.testing.assert_frame_equal(together.comparison.loc["v"], expected.comparison)
    pd.testing.assert_frame_equal(together.endogeneity.loc["v"], expected.endogeneity)
    pd.testing.assert_series_equal(together.validity.loc["v"], expected.validity)
    np.testing.assert_allclose(together.anderson_rubin["v"]["x"], expected.anderson_rubin["x"])
    if case == "ordered":
        pd.testing.assert_frame_equal(both.average_effects().loc["v"], one.average_effects())
        assert both.average_effects().loc[("y", "x"), "mean"] == pytest.approx(coef[:, 0, 0].mean())


def test_a_wrong_name_is_refused(invent, d):
    with pytest.raises(ivb.InputError, match="no outcome 'x'"):
        marginal_posterior(invent("y + v" + RIGHT, d, **TRUTH), "x")


@pytest.mark.parametrize("df", [np.inf, 5])
def test_the_log_likelihood_and_the_replicates_are_joint(invent, d, df):
    fit = invent("y + v" + RIGHT, d, count=200, **TRUTH, **({"errors": "t", "error_df": df} if df < np.inf else {}))
    fitted = np.c_[d.x, np.ones(60), d.w1] @ COEF.T
    errors = np.c_[d[["y", "v"]] - fitted, d.x - np.c_[np.ones(60), d.w1, d.z1, d.z2] @ STAGE[0]]
    exact = stats.multivariate_t(shape=COV, df=df).logpdf(errors) - stats.t(df).logpdf(errors[:, 2])
    np.testing.assert_allclose(pointwise(fit, "log_likelihood")[0, 0], exact)

    drawn = pointwise(fit, "posterior_predictive") - fitted - errors[:, 2:] * COV[2, :2]
    spread = COV[:2, :2] - np.outer(COV[2, :2], COV[2, :2])
    distances = ((drawn @ np.linalg.inv(spread)) * drawn).sum(-1) * (1 + 1 / df) / (1 + errors[:, 2] ** 2 / df)
    assert stats.kstest(distances.ravel() / 2, stats.f(2, min(df + 1, 1e6)).cdf).pvalue > 1e-4


@pytest.mark.parametrize("family", ["probit", "count"])
def test_the_joint_probability_of_two_discrete_outcomes(invent, d, family):
    d, rng = d.assign(y=1 * (d.y > 2), v=1 * (d.v > -0.5)), np.random.default_rng(0)
    coef = COEF - [[0, 2.5, 0], [0, 0, 0]]
    fit = invent("y + v" + RIGHT, d, count=1, families={"y": family, "v": "probit"}, **TRUTH | {"outcome_coef": coef})
    found = np.exp(pointwise(fit, "log_likelihood")[0, 0])
    errors = rng.multivariate_normal([0, 0], COV[:2, :2] - np.outer(COV[2, :2], COV[2, :2]), 100_000)
    for label, row in d.head(4).iterrows():
        y, v = (errors + coef @ [row.x, 1, row.w1] + COV[2, :2] * (row.x - STAGE[0] @ [1, row.w1, row.z1, row.z2])).T
        seen = ((y > 0 if family == "probit" else rng.poisson(np.exp(y))) == row.y) & ((v > 0) == row.v)
        assert found[label] == pytest.approx(seen.mean(), abs=0.002 + 4 * stats.sem(seen))


def test_a_worry_about_one_outcome_names_it(invent, make_frame):
    d = make_frame(400).eval("v = w2 + z2")
    texts = [text for text, _ in printed_checks(invent("y + v" + RIGHT, d, **TRUTH))]
    assert [text[:28] for text in texts if "disagree" in text] == ["(v) The instruments disagree"]
    assert sum(text.startswith("The named instruments pass") for text in texts) == 1


def test_the_second_outcomes_modes_and_rules_are_seen(invent, d):
    coef = np.concatenate([noisy(COEF, seed) for seed in range(12)])
    coef[:600, 1, 0] += 3
    coef[:, 1, 2] -= 0.2
    fit = invent("y + v" + RIGHT, d, count=600, **TRUTH | {"outcome_coef": coef})
    assert sorted(mode.effects["x on v"][0] for mode in fit.convergence.modes) == pytest.approx([-0.4, 2.6], abs=0.02)
    assert fit.rules()[[("y", "w1"), ("v", "w1")]].tolist() == ["forced", "forced"]
    fit = invent("y + v" + RIGHT, d, count=600, **TRUTH | {"outcome_coef": coef})
    fit.prior_draws.clear()
    assert fit.rules()[[("y", "w1"), ("v", "w1")]].tolist() == ["", "tied"]


def test_every_outcome_must_be_identified_in_the_median_model(invent, d):
    coef = [[1, 1, 1, 0, 0], [1, 1, 1, 1, 1]]
    fit = invent("y + v" + RIGHT, d, prior=ivb.Prior(doubtful_instruments=True), **TRUTH | {"outcome_coef": coef})
    with pytest.warns(ivb.DataWarning, match="not identified"):
        fit.median_model()
    assert fit.instruments()["probability"].sum() == 0
    assert ivb.Fit.of(marginal_posterior(fit, "y"), warn=False).instruments()["probability"].sum() == 2


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_sampled_margin_agrees_with_a_separate_fit(formula, make_frame):
    d = make_frame(400).eval("v = 0.5 * y - x + z2 ** 2")
    options = {"chains": 4, "draws": 2000, "average": False}
    both, one = ivb.fit("v + " + formula, d, **options), ivb.fit(formula, d, **options).summary()
    found = ivb.Fit.of(marginal_posterior(both, "y")).summary()
    # The other outcome tells a little about the first stage, so the two are close and not equal.
    np.testing.assert_array_less(np.abs(found["mean"] - one["mean"]), 0.3 * one["sd"])
    np.testing.assert_allclose(found["sd"], one["sd"], rtol=0.1)


def test_a_familys_parameters_go_by_their_response_and_by_their_position(invent, rows):
    given = {"outcome_coef": [1, 0], "first_stage_coef": [[0, 1]], "error_cov": np.eye(2), "cut_points_1": [0.7]}
    fit = invent("y ~ [x ~ z1]", rows.assign(x=np.arange(60) % 3), families={"x": "ordered"}, count=5, **given)
    draws = fit.to_arviz().posterior
    for name in ("cut_points_x", "cut_points_1"):
        np.testing.assert_allclose([fit.pooled(name).ravel(), draws[name].to_numpy().ravel()], 0.7)
