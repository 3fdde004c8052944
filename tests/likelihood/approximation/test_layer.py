"""An ordered outcome through its normal estimates, which has a free scale and parameters of its own to convert."""

import numpy as np
import pytest

import ivbma_jax as ivb
from ivbma_jax.output.report.rerun import commands, python_snippet
from ivbma_jax.run.mixing import mixing

pytestmark = pytest.mark.slow
OPTIONS = {"families": {"y": "ordered"}, "chains": 2, "draws": 4000}


@pytest.fixture(scope="module")
def survey(make_frame):
    frame = make_frame(rows=4000)
    return frame.assign(y=np.digitize(frame.y, [1.5, 2.5, 4]))


@pytest.fixture(scope="module")
def quick(formula, survey):
    return ivb.fit(formula, survey, approximate=True, **OPTIONS)


def test_it_agrees_with_the_exact_sampler(formula, survey, quick):
    def moments(fit):
        draws = fit.draws
        columns = [draws["outcome_coef"][..., :3], draws["cut_points"], draws["error_cov"][..., 1, :]]
        # A cut point less the intercept is known far better than either, so it shows their correlation.
        return mixing(np.concatenate([*columns, draws["cut_points"] - draws["outcome_coef"][..., 1:2]], -1))

    ours, exact = moments(quick), moments(ivb.fit(formula, survey, **OPTIONS))
    error = np.sqrt(1 / ours.ess + 1 / exact.ess)
    assert (np.abs(ours.mean - exact.mean) / exact.sd < 0.1 + 3 * error).all()
    assert (np.abs(np.log(ours.sd / exact.sd)) < 0.05 + 3 * error / 2**0.5).all()
    assert quick.pooled("error_cov")[:, 0, 0] == pytest.approx(1)
    assert quick.convergence.converged and not quick.notes


def test_it_says_what_it_is_and_goes_on_from_a_file(formula, survey, quick, tmp_path):
    assert "by the normal approximation" in str(quick) and "approximate=True" in python_snippet(quick, None, {})
    assert all("--approximate " in command for command in commands(quick, None, {}).values())
    assert "cut_points_y" in quick.to_arviz().posterior
    quick.save(tmp_path / "fit.nc")
    longer = ivb.fit(formula, survey, approximate=True, **OPTIONS | {"draws": 4100})
    assert ivb.load(tmp_path / "fit.nc").extend(100).draws["cut_points"] == pytest.approx(longer.draws["cut_points"])


def test_rows_repeated_within_clusters_add_nothing(formula, survey, quick):
    repeated = survey.assign(row=survey.index).loc[survey.index.repeat(3)]
    clustered = ivb.fit(formula, repeated, cluster="row", **OPTIONS)
    ours, once = (fit.summary().loc[("y", "x")] for fit in (clustered, quick))
    assert ours["mean"] == pytest.approx(once["mean"], abs=0.15 * once["sd"])
    assert ours["sd"] == pytest.approx(once["sd"], rel=0.1)
    assert clustered.pooled("error_cov")[:, 1, 1].std() == pytest.approx(
        quick.pooled("error_cov")[:, 1, 1].std(), rel=0.1
    )
