import itertools

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import ivbma_jax as ivb
from ivbma_jax.analysis.prediction.cases import Cases
from ivbma_jax.analysis.prediction.predictor import Predictor

SIMPLE = "y ~ w1 + [x ~ z1]"
COV = np.array([[1.0, 0.7], [0.7, 1.0]])
TRUTH = {"outcome_coef": [0.5, -0.2, 1.0], "first_stage_coef": [[0.1, 0.3, 0.8]], "error_cov": COV}
MIXTURE = {
    "mixture_weights": [0.7, 0.3],
    "mixture_means": [[-0.6, -0.3], [1.4, 0.7]],
    "mixture_covs": [COV, [[0.5, -0.2], [-0.2, 2.0]]],
}
PRECISION, CUTS = 12.0, [0.5, 1.2]
CASES = {
    "normal": {},
    "t": {"errors": "t", "error_df": 6},
    "mixture": {"errors": "mixture", **MIXTURE},
    "probit outcome": {"families": {"y": "probit"}},
    "censored outcome": {"families": {"y": "censored:0:1"}},
    "probit treatment": {"families": {"x": "probit"}},
    "censored treatment": {"families": {"x": "censored:0:1"}},
    "both probit": {"families": {"y": "probit", "x": "probit"}},
    "probit and t": {"families": {"y": "probit", "x": "probit"}, "errors": "t", "error_df": 6},
    "censored and t": {"families": {"y": "censored:0:1", "x": "censored:0:1"}, "errors": "t", "error_df": 6},
    "censored outcome and mixture": {"families": {"y": "censored:0:1"}, "errors": "mixture", **MIXTURE},
    "censored treatment and mixture": {"families": {"x": "censored:0:1"}, "errors": "mixture", **MIXTURE},
    "weighted t": {"families": {"x": "probit"}, "errors": "t", "error_df": 6, "weights": "weight"},
    "weighted mixture": {"errors": "mixture", **MIXTURE, "weights": "weight"},
    "count outcome": {"families": {"y": "count"}},
    "count with exposure": {"families": {"y": "count:w1"}},
    "count treatment": {"families": {"x": "count"}},
    "fraction outcome and t": {
        "families": {"y": "fraction"},
        "fraction_precision": [PRECISION],
        "errors": "t",
        "error_df": 6,
    },
    "both ordered": {"families": {"y": "ordered", "x": "ordered"}, "cut_points": CUTS, "cut_points_1": CUTS},
}
WEIGHT = 3.0


def observe(family, latent):
    rng = np.random.default_rng(3)
    if family in ("count", "count:w1"):
        return rng.poisson(np.exp(latent)) * 1.0
    if family == "fraction":
        return rng.beta(PRECISION * special.expit(latent), PRECISION * special.expit(-latent))
    if family == "ordered":
        return np.digitize(latent, [0, *CUTS]) * 1.0
    return latent if family is None else (latent > 0) * 1.0 if family == "probit" else latent.clip(0, 1)


def simulate(options, w1, z1, count, x=None):
    """The model itself, run forwards."""
    rng, families = np.random.default_rng(1), options.get("families", {})
    weight = WEIGHT if "weights" in options else 1
    errors = rng.multivariate_normal([0, 0], COV / weight, count)
    if options.get("errors") == "t":
        errors = stats.multivariate_t(shape=COV / weight, df=6).rvs(count, rng)
    if options.get("errors") == "mixture":
        parts = zip(*MIXTURE.values(), strict=True)
        errors = np.vstack(
            [rng.multivariate_normal(mean, np.divide(cov, weight), round(p * count)) for p, mean, cov in parts]
        )
    if x is None:
        x = observe(families.get("x"), 0.1 + 0.3 * w1 + 0.8 * z1 + errors[:, 1])
    y = observe(families.get("y"), 0.5 * x - 0.2 + w1 * (1 + (families.get("y") == "count:w1")) + errors[:, 0])
    return pd.DataFrame({"y": y, "x": x, "w1": w1, "z1": z1, "weight": weight})


@pytest.mark.parametrize(("kind", "x"), [("forecast", 0.0), ("forecast", 1.0), ("causal", 1.0)])
@pytest.mark.parametrize("case", CASES)
def test_predictions_match_the_model_run_forwards(invent, rows, case, kind, x):
    options = CASES[case]
    fit = invent(SIMPLE, simulate(options, rows.w1, rows.z1, 60), count=2000, **TRUTH, **options)
    world = simulate(options, 0.3, -0.5, *((50_000, x) if kind == "causal" else (500_000,)))
    window = 0 if "x" in options.get("families", {}) else 0.02
    y = world.y[(world.x - x).abs() <= window].to_numpy()
    new = pd.DataFrame({"x": [x], "w1": 0.3, "z1": -0.5, "y": 0.0, "weight": WEIGHT})
    found = fit.predict(new, kind=kind, level=0.8).iloc[0]

    noise = 4 * np.sqrt(1 / len(y) + 1 / 4000)  # of the simulation, and of the fit's 4,000 draws
    assert found["mean"] == pytest.approx(y.mean(), abs=4 * stats.sem(y))
    for probability, value in ((0.1, found["lower"]), (0.9, found["upper"])):
        assert (y < value).mean() - 0.3 * noise <= probability <= (y <= value).mean() + 0.3 * noise

    predictive = Predictor(fit, np.arange(4000), kind)(Cases.of(fit.data.encode(new), True))
    assert predictive.variance()[0] == pytest.approx(y.var(), abs=4 * stats.sem((y - y.mean()) ** 2))
    pairs = np.random.default_rng(2).permutation(y)
    terms = np.abs(y) - np.abs(y - pairs) / 2
    assert predictive.crps(np.zeros(1))[0] == pytest.approx(terms.mean(), abs=noise * terms.std())

    single = Predictor(fit, np.arange(1), kind)(Cases.of(fit.data.encode(new), True))
    if options.get("families", {}).get("y", "fraction") != "fraction":
        event, chance = y == 0, np.exp(single.log_density(np.zeros(1))).item()
    else:
        event = np.abs(y - 0.3) < 0.25
        chance = integrate.quad(lambda v: np.exp(single.log_density(np.array([v]))).item(), 0.05, 0.55)[0]
    assert chance == pytest.approx(event.mean(), abs=4 * stats.sem(event))


def test_forecast_conditions_on_several_first_stages_and_uses_weights(invent, rows):
    cov = np.array([[2.0, 0.5, -0.6], [0.5, 1.0, 0.3], [-0.6, 0.3, 3.0]])
    frame, stages = rows.assign(precision=np.linspace(0.5, 4, 60)), np.array([[0.8, 0.1], [0.2, -1.0]])
    given = {"outcome_coef": [0.5, 2.0], "first_stage_coef": stages, "error_cov": cov}
    fit = invent("y ~ 0 + [x + w1 ~ z1 + z2]", frame, weights="precision", **given)
    x, precision = frame[["x", "w1"]].to_numpy(), np.linalg.inv(cov)
    mean = x @ [0.5, 2.0] - (x - frame[["z1", "z2"]].to_numpy() @ stages.T) @ precision[0, 1:] / precision[0, 0]
    exact = stats.norm(mean, (precision[0, 0] * frame.precision) ** -0.5)
    np.testing.assert_allclose(fit.predict(frame)["upper"], exact.ppf(0.975), atol=1e-6)
    likelihood = fit.to_arviz(log_likelihood=True).log_likelihood["y"]
    np.testing.assert_allclose(likelihood[1, 7], exact.logpdf(frame.y))
    with pytest.warns(ivb.DataWarning, match="average weight"):
        fit.predict(rows)


@pytest.mark.parametrize("case", [name for name in CASES if "y" in CASES[name].get("families", {})])
def test_average_effects_are_the_slopes_of_causal_predictions(invent, rows, case):
    frame = simulate(CASES[case], rows.w1, rows.z1, 60).assign(weight=np.linspace(0.5, 2, 60))
    fit = invent(SIMPLE, frame, count=2, weights="weight", **TRUTH, **CASES[case])
    up, down = (fit.predict(frame.assign(w1=frame.w1 + h), kind="causal")["mean"].mean() for h in (1e-4, -1e-4))
    assert fit.average_effects().loc["w1", "mean"] == pytest.approx((up - down) / 2e-4, rel=1e-4)


def test_absorbed_effects_return_with_their_uncertainty(invent, rows):
    frame = rows.assign(group=np.arange(60) % 20 // 2 * 2 + (np.arange(60) < 20))
    given = {"outcome_coef": [0.5, 1.0], "first_stage_coef": [[0.3, 0.8]], "error_cov": COV}
    fit = invent(SIMPLE, frame, absorb="group", count=2000, **given)
    found, index = fit.predict(frame, kind="causal"), 0.5 * frame.x + frame.w1
    sizes = frame.groupby("group").y.transform("size")
    np.testing.assert_allclose(found["mean"], index + (frame.y - index).groupby(frame.group).transform("mean"))
    np.testing.assert_allclose(found["upper"] - found["mean"], 1.96 * np.sqrt(1 + 1 / sizes), rtol=0.005)
    np.testing.assert_allclose(fit.predict(kind="causal"), found)

    exported = fit.to_arviz(log_likelihood=True)
    exact = stats.norm(fit.predict()["mean"], np.sqrt((1 - 0.7**2) * (1 + 1 / sizes))).pdf(frame.y)
    np.testing.assert_allclose(np.exp(exported.log_likelihood["y"]).mean(("chain", "draw")), exact, atol=1e-3)
    np.testing.assert_allclose(exported.observed_data["y"], frame.y)


def test_the_forecast_integrates_over_two_latent_treatments(invent, rows):
    frame = rows.assign(a=1 * (rows.x > 1), b=1 * (rows.w1 > 0), c=1 * (rows.y > 2))
    cov = np.array([[2, 0.5, -0.6], [0.5, 1, 0.4], [-0.6, 0.4, 1]])
    given = {"outcome_coef": [1, 2, 3], "first_stage_coef": [[0.2, 1, 0], [-0.5, 0, 1]], "error_cov": cov}
    fit = invent("y ~ [a + b ~ z1 + z2]", frame, count=2, families={"a": "probit", "b": "probit"}, **given)
    errors = np.random.default_rng(0).multivariate_normal(np.zeros(3), cov, 400_000)
    y = 1 + 3 + errors[(0.2 + errors[:, 1] > 0) & (0.5 + errors[:, 2] < 0), 0]
    found = fit.predict({"a": [1], "b": [0], "z1": [0.0], "z2": [1.0]})["mean"].item()
    assert found == pytest.approx(y.mean(), abs=4 * stats.sem(y))


@pytest.mark.parametrize("options", [{}, {"errors": "t", "error_df": 6}])
@pytest.mark.parametrize("third", ["probit", "count"])
def test_the_forecast_integrates_over_three(invent, rows, third, options):
    frame, rng = rows.assign(a=1 * (rows.x > 1), b=1 * (rows.w1 > 0), c=1 * (rows.y > 2)), np.random.default_rng(0)
    cov = np.array([[2, 0.5, -0.6, 0.6], [0.5, 1, 0.4, 0.3], [-0.6, 0.4, 1, -0.2], [0.6, 0.3, -0.2, 1]])
    given = {"outcome_coef": [1, 2, 3, 4], "first_stage_coef": np.c_[[0.2, 0.5, -0.3], np.eye(3)], "error_cov": cov}
    families = {"a": "probit", "b": "probit", "c": third}
    fit = invent("y ~ [a + b + c ~ z1 + z2 + w2]", frame, families=families, **given, **options)
    e, a, b, c = (stats.multivariate_t([0, 0.2, 0.5, -0.3], cov, options.get("error_df", np.inf)).rvs(400_000, rng)).T
    y = 1 + 3 + 4 + e[(a > 0) & (b < 0) & (observe(third, c.clip(max=20)) == 1)]
    found = fit.predict({"a": [1], "b": [0], "c": [1], "z1": [0.0], "z2": [0.0], "w2": [0.0]}, level=0.8).iloc[0]
    assert found["mean"] == pytest.approx(y.mean(), abs=4 * stats.sem(y))
    assert (y < found["upper"]).mean() == pytest.approx(0.9, abs=4 * 0.3 / np.sqrt(2000))


@pytest.mark.parametrize("counted", ["y", "x"])
def test_an_exposure_is_a_control_whose_coefficient_is_one(invent, rows, counted):
    frame = simulate({"families": {counted: "count"}}, rows.w1, rows.z1, 60).assign(years=np.exp(rows.w1))
    fit = invent(SIMPLE, frame, count=5, families={counted: "count"}, exposure="years", **TRUTH)
    moved = {"y": {"outcome_coef": [0.5, -0.2, 2.0]}, "x": {"first_stage_coef": [[0.1, 1.3, 0.8]]}}[counted]
    same = invent(SIMPLE, frame, count=5, families={counted: "count"}, **TRUTH | moved)
    pd.testing.assert_frame_equal(fit.predict(frame), same.predict(frame))
    one, other = (each.to_arviz(log_likelihood=True, posterior_predictive=True) for each in (fit, same))
    for group, name in itertools.product(("log_likelihood", "posterior_predictive"), "yx"):
        np.testing.assert_allclose(one[group][name], other[group][name])
    with pytest.raises(ivb.InputError, match=r"exposure.*'years'"):
        fit.predict(frame.drop(columns="years"))
    if counted == "y":
        pd.testing.assert_series_equal(fit.average_effects().loc["x"], same.average_effects().loc["x"])
    else:
        assert fit.predict(frame.drop(columns="years"), kind="causal").notna().all(axis=None)


def test_weights_on_a_probit_come_with_a_note(invent, rows):
    frame = rows.assign(y=1 * (rows.y > 2), weight=np.linspace(1, 2, 60))
    fit = invent(SIMPLE, frame, count=2, weights="weight", families={"y": "probit"}, **TRUTH)
    assert any("variance of 'y' by the weight" in note for note in fit.notes)


def test_every_input_row_keeps_its_label(sampled, rows):
    new = rows.head(3).drop(columns="y").set_axis(["c", "a", "b"]).assign(w1=[0, np.nan, 1])
    with pytest.warns(ivb.DataWarning, match="1 of 3 rows"):
        found = sampled.predict(new)
    assert found["mean"].isna().to_dict() == {"c": False, "a": True, "b": False}
    pd.testing.assert_frame_equal(found.tail(1), sampled.predict(new.tail(1)))


def test_only_the_forecast_needs_instruments(sampled, rows):
    new, coef = rows[["x", "w1", "w2"]], sampled.summary().loc["y", "mean"]
    expected = new.assign(Intercept=1)[coef.index] @ coef
    np.testing.assert_allclose(sampled.predict(new, kind="causal")["mean"], expected)
    with pytest.raises(ivb.InputError, match=r"'z1'.*kind='causal'"):
        sampled.predict(new)


@pytest.mark.parametrize("option", [{"kind": "casual"}, {"level": 95}])
def test_bad_options_are_named(sampled, option):
    with pytest.raises(ivb.InputError, match=next(iter(option))):
        sampled.predict(**option)


def test_formulas_and_categories_survive_loading(invent, rows, tmp_path):
    frame = rows.assign(kind=np.resize(["a", "b", "c"], 60))
    given = {"outcome_coef": [1, 2, 3, 4, 5], "first_stage_coef": np.ones((1, 5)), "error_cov": COV}
    invent("y ~ kind + {w1.clip(0)} + [x ~ z1]", frame, **given).save(tmp_path / "fit.nc")
    loaded = ivb.load(tmp_path / "fit.nc")
    new = {"kind": ["c"], "w1": [2.0], "x": [10.0]}
    with pytest.raises(ivb.InputError, match="trust=True"):
        loaded.predict(new, kind="causal")
    assert loaded.predict(new, kind="causal", trust=True)["mean"].item() == pytest.approx(10 + 2 + 4 + 5 * 2)


def test_arviz_compares_fits_and_gets_predictive_draws(sampled):
    exported = sampled.to_arviz(log_likelihood=True, posterior_predictive=True)
    draws, found = exported.posterior_predictive["y"].to_numpy(), sampled.predict()
    inside = (found["lower"].to_numpy() < draws) & (draws < found["upper"].to_numpy())
    assert inside.mean() == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / inside.size))
    worse = sampled.to_arviz(log_likelihood=True)
    worse.log_likelihood["y"].values[:] -= 0.1
    assert list(az.compare({"worse": worse, "fit": exported}).index) == ["fit", "worse"]
