import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from scipy import linalg, stats

import ivbma_jax as ivb
from ivbma_jax.analysis.classical import ordinary_least_squares, two_stage_least_squares
from ivbma_jax.analysis.classical.full import full_model
from ivbma_jax.analysis.classical.strength import strength
from ivbma_jax.data.formula import from_formula

TWO = "y ~ w + [a + b ~ z1 + z2 + z3 + z4]"
INSTRUMENTS = ["z1", "z2", "z3", "z4"]
COV = np.array([[1.3, 0.5, 0.1], [0.5, 1.0, 0.2], [0.1, 0.2, 1.0]])
STAGES = np.array([[1, 0.5, 1, 0.5, 0.5, 0.1], [0.1, 0.1, 0.1, 0.5, -0.5, 1]])
DRAW = {"outcome_coef": [1, -1, 2, 1], "first_stage_coef": STAGES, "error_cov": COV, "count": 10}

pytestmark = pytest.mark.filterwarnings("ignore::ivbma_jax.DataWarning")


def simulate(stages=STAGES):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(120, 5)), columns=["w", *INSTRUMENTS]).assign(one=1.0)
    errors = rng.multivariate_normal(np.zeros(3), COV, 120)
    frame[["a", "b"]] = frame[["one", "w", *INSTRUMENTS]].to_numpy() @ stages.T + errors[:, 1:]
    frame["y"] = frame.a - frame.b + 2 + frame.w + errors[:, 0]
    return frame.assign(precision=rng.uniform(0.5, 2, 120), group=np.arange(120) % 7)


@pytest.mark.parametrize("case", ["plain", "weights", "absorb", "no intercept"])
def test_classical_figures_match_linearmodels(case):
    frame = simulate()
    options = {"weights": {"weights": "precision"}, "absorb": {"absorb": "group"}}.get(case, {})
    data = from_formula(TWO.replace("~ w", "~ 0 + w") if case == "no intercept" else TWO, frame, **options)
    controls = frame[["w"] if case == "no intercept" else ["one", "w"]]
    if case == "absorb":
        controls = controls.join(pd.get_dummies(frame.group, prefix="g", drop_first=True, dtype=float))
    x, z, weights = frame[["a", "b"]], frame[INSTRUMENTS], frame.precision if case == "weights" else None

    def fitted(*arrays):
        return IV2SLS(*arrays, weights=weights).fit(cov_type="unadjusted", debiased=True)

    iv, ols = fitted(frame.y, controls, x, z), fitted(frame.y, controls.join(x), None, None)
    for ours, theirs in ((two_stage_least_squares(data), iv), (ordinary_least_squares(data), ols)):
        np.testing.assert_allclose(ours, [theirs.params[["a", "b"]], theirs.std_errors[["a", "b"]]])
    table = strength(full_model(data))
    np.testing.assert_allclose(table["partial_r2"], iv.first_stage.diagnostics["partial.rsquared"].astype(float))

    def wald(response):
        result = fitted(response.rename("response"), controls.join(z), None, None)
        coef = result.params[INSTRUMENTS]
        return coef @ np.linalg.solve(result.cov.loc[INSTRUMENTS, INSTRUMENTS], coef)

    np.testing.assert_allclose(table["F"], [wald(frame.a) / 4, wald(frame.b) / 4])
    assert table.loc["a", "conditional_F"] == pytest.approx(wald(fitted(frame.a, controls, frame.b, z).resids) / 3)
    short, long = (
        np.array([fitted(frame[name], design, None, None).wresids for name in "ab"])
        for design in (controls, controls.join(z))
    )
    least = linalg.eigvalsh(short @ short.T - long @ long.T, long @ long.T)[0]
    assert table.loc["a", "cragg_donald"] == pytest.approx(least * (120 - controls.shape[1] - 4) / 4)


def test_sargan_is_averaged_over_the_models_that_can_be_tested(invent):
    frame = simulate()
    masks = np.array([[1, 1, 1, 1, 1, 1], [1, 1, 1, 1, 0, 1], [1, 1, 1, 1, 0, 1], [1, 1, 1, 0, 0, 1]])
    found = invent(TWO, frame, **DRAW | {"first_stage_coef": masks[:, None] * STAGES}).diagnostics().validity
    full, short = (
        IV2SLS(frame.y, frame[["one", "w"]], frame[["a", "b"]], frame[names]).fit().sargan.pval
        for names in (INSTRUMENTS, ["z1", "z2", "z4"])
    )
    assert found["sargan_p"] == pytest.approx((full + 2 * short) / 3)
    assert found["full_model_sargan_p"] == pytest.approx(full)
    assert found["exactly_identified"] == 0.25


@pytest.mark.parametrize("prior", ["default", "paper"])
def test_the_bayes_factor_is_a_ratio_of_normal_densities(invent, prior):
    frame = simulate()
    exogenous, x = frame[["one", "w", *INSTRUMENTS]].to_numpy(), frame[["a", "b"]].to_numpy()
    kept = np.c_[exogenous[:, :2], exogenous @ STAGES.T]
    directions = linalg.orth(exogenous @ linalg.null_space(kept.T @ exogenous))
    precision = np.linalg.inv(COV)
    nu = frame.y - x @ [1, -1] - 2 - frame.w + (x - kept[:, 2:]) @ precision[0, 1:] / precision[0, 0]
    null, wider = (
        stats.multivariate_normal(cov=(np.eye(120) + g * directions @ directions.T) / precision[0, 0]).logpdf(nu)
        for g in (0, 120 / 2)
    )
    found = invent(TWO, frame, prior=prior, **DRAW).diagnostics().validity
    assert found["log_bayes_factor"] == pytest.approx(wider - null)


def test_the_figures_do_not_depend_on_the_units(invent):
    frame = simulate()
    moved = frame.assign(z1=frame.z1 * 1e-12, w=frame.w + 1e6)
    stages = STAGES * [1, 1, 1e12, 1, 1, 1] - np.outer(STAGES[:, 1] * 1e6, np.eye(6)[0])
    other = invent(TWO, moved, **DRAW | {"outcome_coef": [1, -1, 2 - 1e6, 1], "first_stage_coef": stages})
    ours, theirs = invent(TWO, frame, **DRAW).diagnostics(), other.diagnostics()
    np.testing.assert_allclose(ours.validity, theirs.validity, rtol=1e-6)
    np.testing.assert_allclose(ours.strength, theirs.strength, rtol=1e-6)


def test_an_exactly_identified_model_has_nothing_to_test(invent):
    found = invent(TWO, simulate(), **DRAW | {"first_stage_coef": STAGES * [1, 1, 1, 0, 0, 1]}).diagnostics()
    assert found.validity.drop("full_model_sargan_p").to_dict() == {"exactly_identified": 1}
    assert "nothing to test" in repr(found)
    np.testing.assert_allclose(found.endogeneity["mean"], COV[0, 1:] / np.sqrt(1.3))


def test_the_tests_fire_on_an_invalid_instrument_only(formula, make_frame):
    frame = make_frame(rows=1000).eval("x = x + z2").eval("y = y + 0.5 * z2")
    valid = ivb.fit(formula, frame, chains=4, draws=1000).diagnostics()
    with pytest.warns(ivb.DataWarning, match="Sargan"):
        invalid = ivb.fit(formula, frame.eval("y = y + 0.5 * z2"), chains=4, draws=1000).diagnostics()
    assert (len(valid.warnings), len(invalid.warnings)) == (0, 3)


def test_strong_instruments_that_move_the_variables_together_are_flagged(invent):
    with pytest.warns(ivb.DataWarning, match="not jointly identified"):
        found = invent(TWO, simulate(STAGES[[0, 0]]), **DRAW).diagnostics()
    assert found.strength["F"].min() > 10


def test_identification_by_a_control_is_flagged(invent, rows):
    given = {"outcome_coef": [1, 2, 0], "first_stage_coef": [[1, 1, 1]], "error_cov": np.eye(2), "count": 10}
    with pytest.warns(ivb.DataWarning, match="rests mainly on controls"):
        found = invent("y ~ z1 + [x ~ w2]", rows, prior="paper", **given).diagnostics()
    both = IV2SLS(rows.x, rows[["z1", "w2"]].assign(one=1), None, None).fit().rsquared
    assert found.strength.loc["x", "from_controls"] == pytest.approx(1 - rows.x.corr(rows.w2) ** 2 / both)


def test_figures_that_do_not_exist_are_explained(invent):
    crowded = invent(TWO, simulate().head(6), **DRAW).diagnostics()
    assert "2SLS does not exist" in repr(crowded)
    assert "no first-stage F" in repr(crowded)
    assert "too few rows" in crowded.readings["validity"][0]
    binary = invent(TWO, simulate().eval("y = 1 * (y > 2)"), families={"y": "probit"}, **DRAW).diagnostics()
    assert list(binary.validity.index) == ["exactly_identified"]
    assert "not available for an outcome with a latent scale" in repr(binary)
