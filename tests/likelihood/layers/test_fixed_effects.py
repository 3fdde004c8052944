"""Fixed effects that are drawn in the chain. Their exactness is tested in sampler/test_geweke.py."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from generative import CENSORING, Case, draw_data, draw_states
from scipy import stats

import ivbma_jax as ivb
from ivbma_jax.data.formula import from_formula

FORMULA, EFFECT = "y ~ w + [x ~ z]", 0.5

pytestmark = pytest.mark.filterwarnings("ignore::ivbma_jax.ConvergenceWarning")


def panel(seed, units=250, periods=3, df=None):
    """Each unit's effect is correlated with the instrument, the control and the first stage's effect."""
    rng, unit = np.random.default_rng(seed), np.arange(units).repeat(periods)
    common, own = rng.normal(size=(2, units))[:, unit]
    z, w = rng.normal(size=(2, len(unit))) + common
    errors = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], len(unit)).T
    errors /= np.sqrt(rng.chisquare(df, len(unit)) / df) if df else 1
    x = z + 0.5 * own + errors[1]
    index = EFFECT * x + 0.5 * w - 1.5 * common + 0.4 * own
    return pd.DataFrame({"y": index + errors[0], "x": x, "z": z, "w": w, "unit": unit, "index": index})


def assert_recovers(row, truth):
    assert abs(row["mean"] - truth) < 3.5 * row["sd"] < abs(truth)


@pytest.mark.slow
def test_a_short_panel_with_a_binary_outcome(tmp_path):
    frame = panel(0).eval("y = 1 * (y > 0)")
    fit = ivb.fit(FORMULA, frame, absorb="unit", families={"y": "probit"}, chains=4, draws=1000)
    assert_recovers(fit.summary().loc["y", "x"], EFFECT)
    assert_recovers(fit.average_effects().loc["x"], EFFECT * stats.norm.pdf(frame["index"]).mean())
    assert "Average effects on the probability of y" in str(fit)

    fit.save(tmp_path / "fit.nc")
    loaded = ivb.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(frame.head(9)), fit.predict(frame.head(9)))
    np.testing.assert_array_equal(loaded.extend(5).draws["effect_sample"], fit.extend(5).draws["effect_sample"])
    assert fit.to_arviz().sample_stats["effect_sample"].dims[2:] == ("sampled_level", "equation")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_short_panel_with_heavy_tails():
    frame = panel(0, df=3)
    fit = ivb.fit(FORMULA, frame, absorb="unit", errors="t", chains=4, draws=1000)
    assert_recovers(fit.summary().loc["y", "x"], EFFECT)

    # New errors for the same units fall inside the intervals as often as they should.
    found, new = fit.predict(kind="causal", level=0.8), frame["index"] + stats.t(3).rvs(len(frame), 1)
    assert new.between(found["lower"], found["upper"]).mean() == pytest.approx(0.8, abs=4 * np.sqrt(0.16 / 250))
    with pytest.warns(ivb.DataWarning, match="NaN for scores"):
        scores = fit.cross_validate(folds=2, draws=300).scores.dropna()
    assert scores["squared_error"].mean() < frame.y.var()


@pytest.mark.slow
def test_the_log_density_agrees_with_scipy_and_reads_the_observed_values():
    options = {"families": {"Y": ivb.Censored(*CENSORING)}, "errors": "t"}
    case = Case(ivb.Prior(), factors=2, weighted=True, options=options)
    with jax.enable_x64(True):
        state = jax.tree.map(lambda leaf: leaf[0], draw_states(case, 2, np.random.default_rng(3)))
        y, x, latent = map(np.array, draw_data(jax.random.key(0), state, case))
        y = y[:, 0]
        seen = (y > CENSORING[0]) & (y < CENSORING[1])
        assert 0 < seen.sum() < len(y)
        stale = dataclasses.replace(state.latent, responses=latent + seen[:, None])
        found = float(ivb.log_density(dataclasses.replace(state, latent=stale), case.model().with_data(y=y, X=x)))
        # With normal errors the effects are integrated out, and the prior of all else is the same.
        bare = dataclasses.replace(state, latent=None, effects=None, error_df=None)
        plain = float(ivb.log_density(bare, case.model(families=None, errors="normal")))

    def errors(y, x, regressor):
        return np.c_[
            y - np.c_[regressor, exogenous[:, :2]] @ state.outcome_coef, x - exogenous @ state.first_stage_coef.T
        ]

    (first_y, first_x, z, w), effects, weights = case.data(), state.effects, case.weights
    exogenous, by_row = case.within(np.c_[w, z]), case.dummies @ effects.values
    responses, normal = case.within(np.c_[first_y, first_x]), stats.multivariate_normal(cov=state.error_cov)
    root = np.sqrt(weights)[:, None]
    prior = plain - normal.logpdf(root * errors(responses[:, 0], responses[:, 1:], responses[:, 1:])).sum()
    prior += 4 * normal.logpdf([0, 0])
    heights = stats.gamma(2, scale=10).pdf(grid := np.geomspace(1, 100, 48)) * grid
    prior += np.log(heights[np.isclose(grid, state.error_df)].item() / heights.sum())
    squares = [
        np.linalg.lstsq(root * design, root[:, 0] * response)[1][0] / (len(y) - 4 - design.shape[1])
        for design, response in (
            (np.c_[responses[:, 1], exogenous[:, :2]], responses[:, 0]),
            (exogenous, responses[:, 1]),
        )
    ]
    factors = (np.split(values, [3]) for values in (case.effects(np.c_[first_y, first_x]), effects.values))
    for fitted, values, mean, cov in zip(*factors, effects.means, effects.covs, strict=True):
        prior += stats.invwishart(4, np.diag(fitted.var(0) + squares / weights.mean())).logpdf(cov)
        prior += stats.multivariate_normal(fitted.mean(0), 20 * cov).logpdf(mean)
        prior += stats.multivariate_normal(mean, cov).logpdf(values).sum()
    student = stats.multivariate_t(shape=state.error_cov, df=state.error_df)
    rows = student.logpdf(root * (errors(latent[:, 0], x, x - by_row[:, 1:]) - by_row)) + np.log(weights)
    assert found == pytest.approx(prior + rows.sum(), abs=1e-6)


def test_predictions_and_average_effects_use_each_level_s_own_effect(invent):
    frame = panel(1, units=70).assign(period=np.arange(210) % 3).eval("y = 1 * (y > 0)\nw = 1 * (w > 0)")
    given = {"outcome_coef": [0.5, 1.0], "first_stage_coef": [[0.3, 0.8]], "error_cov": [[1, 0.6], [0.6, 1]]}
    fit = invent(FORMULA, frame, absorb=["unit", "period"], count=2, families={"y": "probit"}, **given)
    totals = np.random.default_rng(0).normal(size=(73, 2))
    levels = (np.array([[70, 71], [72, 0]])[..., None] + np.arange(64)) % 73  # some are in the last states alone
    fit.draws.update(effect_levels=levels, effect_sample=totals[levels])
    fit.position[1]["effects_totals"] = np.array([totals, totals])

    def within(column):
        return (
            column
            - column.groupby(frame.unit).transform("mean")
            - column.groupby(frame.period).transform("mean")
            + column.mean()
        )

    effects = totals[frame.unit] + totals[70 + frame.period]
    index = 0.5 * within(frame.x) + within(frame.w) + effects[:, 0]
    eta = frame.x - 0.3 * within(frame.w) - 0.8 * within(frame.z) - effects[:, 1]
    chance = stats.norm.cdf((index + 0.6 * eta) / 0.8)
    np.testing.assert_allclose(fit.predict(frame, kind="causal")["mean"], stats.norm.cdf(index), atol=1e-9)
    np.testing.assert_allclose(fit.predict()["mean"], chance, atol=1e-9)
    likelihood = fit.to_arviz(log_likelihood=True, posterior_predictive=True).log_likelihood
    np.testing.assert_allclose(likelihood["x"][0, 0, :, 0], stats.norm.logpdf(eta))
    np.testing.assert_allclose(np.exp(likelihood["y"][0, 0]), stats.bernoulli(chance).pmf(frame.y), atol=1e-9)
    change = stats.norm.cdf(index - frame.w + 1) - stats.norm.cdf(index - frame.w)
    np.testing.assert_allclose(fit.average_effects()["mean"], [0.5 * stats.norm.pdf(index).mean(), change.mean()])


def test_the_prior_of_the_effects_does_not_depend_on_the_order_of_the_factors_or_the_weights_scale():
    frame = panel(2, units=12, periods=4).assign(period=np.arange(48) % 4, weight=1 + np.arange(48) % 5)

    def scales(absorb, multiple):
        data = from_formula(FORMULA, frame.assign(weight=frame.weight * multiple), absorb=absorb, weights="weight")
        model = ivb.Model.from_dataset(data, prior=ivb.Prior(), average=True, kernel="scan", errors="t")
        return model.likelihood.data_layers[0].scale * model.units.response_spread**2

    np.testing.assert_allclose(scales(["unit", "period"], 1), scales(["period", "unit"], 1000)[::-1])
