import numpy as np
import pytest
from scipy import stats

from ivbma_jax.analysis.prediction.replicates import endogenous_log_likelihood, replicate_endogenous

TWO = "y ~ [x + w2 ~ z1 + z2]"
COV = np.array([[1, 0.3, 0], [0.3, 4, 1.2], [0, 1.2, 1]])
STAGES = np.array([[1, 2, 0], [0, 0.5, 1]])
DRAW = {"outcome_coef": [1, 1, 1], "first_stage_coef": STAGES, "error_cov": COV, "count": 100}
ERROR = 4 / np.sqrt(200 * 200)  # four standard errors of a mean of unit variance


def errors(fit, frame):
    return replicate_endogenous(fit) - np.c_[np.ones(200), frame.z1, frame.z2] @ STAGES.T


def test_normal_errors_have_the_first_stages_covariance_over_the_weights(invent, frame):
    frame["p"] = np.linspace(0.2, 5, 200)
    found = errors(invent(TWO, frame, weights="p", **DRAW), frame) * np.sqrt(frame.p.to_numpy())[:, None]
    white = found.reshape(-1, 2) @ np.linalg.inv(np.linalg.cholesky(COV[1:, 1:])).T
    np.testing.assert_allclose(white.T @ white / len(white), np.eye(2), atol=np.sqrt(2) * ERROR)


def test_t_errors_share_their_scale(invent, frame):
    found = errors(invent(TWO, frame, errors="t", error_df=3, **DRAW), frame).reshape(-1, 2)
    distances = ((found @ np.linalg.inv(COV[1:, 1:])) * found).sum(1) / 2
    assert stats.kstest(distances, stats.f(2, 3).cdf).pvalue > 1e-4


def test_a_mixtures_component_is_shared(invent, frame):
    parts = {"mixture_weights": [0.7, 0.3], "mixture_means": [[0, -20, -20], [0, 20, 20]], "mixture_covs": [COV, COV]}
    above = errors(invent(TWO, frame, errors="mixture", components=2, **parts, **DRAW), frame) > 0
    assert (above[..., 0] == above[..., 1]).all()
    assert above.mean() == pytest.approx(0.3, abs=ERROR / 2)


def test_families_are_replicated_on_their_observed_scale(invent, frame):
    seen = frame.assign(x=frame.x.clip(0), w2=1 * (frame.w2 > 0))
    found = replicate_endogenous(invent(TWO, seen, families={"x": "tobit", "w2": "probit"}, **DRAW))
    assert (found[..., 0] == 0).mean() == pytest.approx(stats.norm.cdf(-0.5 - frame.z1).mean(), abs=ERROR / 2)
    assert found[..., 1].mean() == pytest.approx(stats.norm.cdf(frame.z1 / 2 + frame.z2).mean(), abs=ERROR / 2)


def test_the_log_likelihood_is_each_variables_own(invent, frame):
    found = endogenous_log_likelihood(invent(TWO, frame, errors="t", error_df=3, **DRAW))[0, 0]
    expected = stats.t(3, np.c_[np.ones(200), frame.z1, frame.z2] @ STAGES.T, [2, 1]).logpdf(frame[["x", "w2"]])
    np.testing.assert_allclose(found, expected)


def test_arviz_finds_a_replicate_of_all_that_was_observed(invent, frame):
    draws = invent(TWO, frame, **DRAW).to_arviz(log_likelihood=True, posterior_predictive=True)
    for name, observed in draws.observed_data.data_vars.items():
        assert (
            draws.posterior_predictive[name].dims
            == ("chain", "draw", *observed.dims)
            == draws.log_likelihood[name].dims
        )
    assert list(draws.log_likelihood.data_vars) == ["y"]  # or `loo` would ask which
    np.testing.assert_array_equal(draws.observed_data["x"], frame[["x", "w2"]])
