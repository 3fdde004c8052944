"""A prior on an instrument's direct effect, and the effect against an assumed one."""

import numpy as np
import pytest

import ivbma_jax as ivb
from ivbma_jax.analysis.classical.estimators import two_stage_least_squares
from ivbma_jax.data.formula import from_formula

SOLE = "y ~ w1 + w2 + [x ~ z1]"
COV = np.eye(2) + 0.3


@pytest.fixture
def sole(invent, frame):
    """The effect is uniform from 0.2 to 0.8, and the first stage's slope is 0.8."""
    outcome = np.c_[np.linspace(0.2, 0.8, 1000), np.full((1000, 3), 0.5)]
    return invent(SOLE, frame, outcome_coef=outcome, first_stage_coef=[[1, 0.5, 0.1, 0.8]], error_cov=COV)


def test_one_instruments_direct_effect_moves_the_effect_by_its_ratio_to_the_first_stage(sole):
    table = sole.direct_effect(values=[-0.4, 0, 0.4])
    np.testing.assert_allclose(table["mean"], [1, 0.5, 0], atol=1e-6)
    assert sole.turning_point() == pytest.approx(0.8 * 0.215, abs=0.001)
    grid = sole.direct_effect().index
    assert 0 in grid and grid.min() < 0 and grid.max() > 0.8 * 0.78  # beyond nearly all of the reduced form
    legend = [text.get_text() for text in sole.plot_direct_effect().legends[0].get_texts()]
    assert "the conclusion turns at 0.172" in legend and "the whole reduced form: 0.4" in legend


def test_with_instruments_to_spare_it_follows_2sls_of_the_outcome_less_the_direct_effect(invent, formula, frame):
    frame = frame.assign(z2=100 * frame.z2 + 30 * frame.w1 + 7, x=3 * frame.x)
    stage = np.linalg.lstsq(np.c_[np.ones(200), frame[["w1", "w2", "z1", "z2"]]], frame.x)[0]
    fit = invent(formula, frame, outcome_coef=[0.5, 1, 1, 1], first_stage_coef=[stage], error_cov=COV)
    before, after = (
        two_stage_least_squares(from_formula(formula, frame.assign(y=frame.y - direct * frame.z2)))[0, 0]
        for direct in (0, 0.01)
    )
    assert fit.direct_effect("z2", values=0.01)["mean"].item() - 0.5 == pytest.approx(after - before, rel=1e-6)
    with pytest.raises(ivb.InputError, match="instrument='z1'"):
        fit.direct_effect()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"instrument": "w1"}, "no instrument 'w1'"),
        ({"variable": "z1"}, "no variable 'z1'"),
        ({"values": ["a"]}, "finite numbers"),
    ],
)
def test_bad_arguments_are_refused(sole, call, message):
    with pytest.raises(ivb.InputError, match=message):
        sole.direct_effect(**call)


def test_doubting_a_sole_instrument_points_to_the_prior_that_can_carry_the_doubt(invent, frame):
    draws = {"outcome_coef": [0.5, 1, 1, 1, 0], "first_stage_coef": [[1, 0.5, 0.1, 0.8]], "error_cov": COV}
    text = " ".join(str(invent(SOLE, frame, prior=ivb.Prior(doubtful_instruments=True), **draws)).split())
    assert "Prior(coefficients={'z1': (mean, sd)})" in text and "P(invalid)" not in text


@pytest.mark.slow
def test_a_stated_direct_effect_carries_its_doubt_into_the_effect(make_frame, tmp_path):
    """With many rows, β is 2SLS less the direct effect over the first stage's slope."""
    frame = make_frame(rows=20_000)
    fit = ivb.fit(SOLE, frame, prior=ivb.Prior(coefficients={"z1": (0.06, 0.03)}), draws=2000)
    (estimate,), (error,) = two_stage_least_squares(fit.data)
    found, slope = fit.summary().loc[("y", "x")], fit.summary().loc[("x", "z1"), "mean"]
    assert found["mean"] == pytest.approx(estimate - 0.06 / slope, abs=0.1 * found["sd"])
    assert found["sd"] == pytest.approx(np.hypot(error, 0.03 / slope), rel=0.04)
    valid = fit.direct_effect(values=0).iloc[0]
    assert valid["mean"] == pytest.approx(estimate, abs=0.1 * error) and valid["sd"] == pytest.approx(error, rel=0.05)

    assert fit.roles().loc["z1", "instrument"] == fit.instruments().loc["z1", "probability"] == 1
    assert "Direct effects of instruments on y" in str(fit) and "Warning" not in str(fit)
    assert f"| Direct effect of z1 that turns the conclusion on x | {fit.turning_point():.3g} |" in fit.table()
    fit.report(tmp_path / "report.html")
    assert "The effect of x if z1 has a direct effect" in (tmp_path / "report.html").read_text("utf-8")
