"""Known effects recovered under each likelihood. Their exactness is tested in sampler/test_geweke.py."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ivbma_jax as ivb

ROWS = 800
rng = np.random.default_rng(0)
Z, W = rng.normal(size=(2, ROWS, 2))
EPSILON, ETA = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], ROWS).T
OPTIONS = {"chains": 4, "draws": 2500, "warmup": 300}

pytestmark = pytest.mark.filterwarnings("ignore::ivbma_jax.ConvergenceWarning")


def assert_recovers(row, truth):
    assert abs(row["mean"] - truth) < 3.5 * row["sd"] < abs(truth)


def effect(fit):
    figures = fit.mixing("coef")
    return {"mean": figures.mean[0], "sd": figures.sd[0]}


@pytest.mark.slow
def test_a_binary_treatment_and_outcome(tmp_path):
    x = 1.5 * Z[:, 0] + ETA > 0
    index = -0.5 + 0.5 * W[:, 0]
    fit = ivb.fit_arrays(index + x + EPSILON > 0, x, Z, W, families={"Y": "probit", "X": "probit"}, **OPTIONS)
    assert_recovers(effect(fit), 1.0)
    assert_recovers(fit.summary().loc["X", "Z1"], 1.5)
    np.testing.assert_allclose(np.einsum("nii->ni", fit.pooled("error_cov")), 1)
    assert_recovers(fit.average_effects().loc["X"], (stats.norm.cdf(index + 1) - stats.norm.cdf(index)).mean())
    assert_recovers(fit.average_effects().loc["W1"], 0.5 * stats.norm.pdf(index + x).mean())
    assert str(fit).startswith("Average effects on the probability of Y")
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(
        ivb.load(tmp_path / "fit.nc").extend(5).draws["error_cov"], fit.extend(5).draws["error_cov"]
    )


@pytest.mark.slow
def test_an_outcome_censored_on_both_sides(tmp_path):
    x = Z[:, 0] + ETA
    index, bounds = x + 0.5 * W[:, 0], ivb.Censored(0, 2)
    fit = ivb.fit_arrays(np.clip(index + EPSILON, 0, 2), x, Z, W, families={"Y": bounds}, **OPTIONS)
    assert_recovers(effect(fit), 1.0)
    assert_recovers(fit.average_effects().loc["X"], (stats.norm.cdf(2 - index) - stats.norm.cdf(-index)).mean())
    fit.save(tmp_path / "fit.nc")
    assert ivb.load(tmp_path / "fit.nc").model.likelihood.families == (bounds, "gaussian")


@pytest.mark.slow
def test_student_errors_learn_their_degrees_of_freedom(tmp_path):
    spread = np.sqrt(3 / np.random.default_rng(1).chisquare(3, ROWS))
    x = Z[:, 0] + ETA * spread
    fit = ivb.fit_arrays(x + EPSILON * spread, x, Z, W, errors="t", **OPTIONS)
    df = fit.to_arviz().posterior["error_df"].to_numpy()
    assert_recovers(effect(fit), 1.0)
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(ivb.load(tmp_path / "fit.nc").draws["error_df"], df)
    assert_recovers({"mean": df.mean(), "sd": df.std()}, 3)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_mixture_sharpens_the_effect_under_log_normal_errors(tmp_path):
    x = Z[:, 0] + np.exp(ETA)
    arrays = x + np.exp(EPSILON), x, Z, W
    mixture, gaussian = ivb.fit_arrays(*arrays, errors="mixture", **OPTIONS), ivb.fit_arrays(*arrays)
    assert_recovers(effect(mixture), 1.0)
    assert effect(mixture)["sd"] < effect(gaussian)["sd"] / 2
    assert mixture.notes == []
    mixture.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(ivb.load(tmp_path / "fit.nc").draws["mixture_covs"], mixture.draws["mixture_covs"])
    with pytest.warns(ivb.DataWarning, match="truncation binds.*Raise components"):
        ivb.fit_arrays(*arrays, errors="mixture", components=2, draws=200, average=False)


def test_a_binary_outcome_gets_a_hint_and_a_binary_treatment_none(formula, frame):
    with pytest.warns(ivb.DataWarning, match="'y' is binary.*probit"):
        fit = ivb.fit(formula, frame.assign(x=frame.x > 1, y=frame.y > 2))
    assert "'x': 'probit'" not in " ".join([*fit.notes, *fit.diagnostics().readings["likelihood"]])


LATENT = {
    "count": lambda latent, rng: rng.poisson(np.exp(latent + W[:, 1])),
    "fraction": lambda latent, rng: rng.beta(40 * special.expit(latent), 40 * special.expit(-latent)),
    "ordered": lambda latent, rng: 1 + np.digitize(latent, [0, 0.6, 1.5]),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.exhaustive] * (name != "ordered")) for name in LATENT]
)
@pytest.mark.filterwarnings("ignore:.*logarithm of the exposure")
def test_counts_fractions_and_categories_in_a_panel(name, tmp_path):
    unit = np.arange(ROWS) % 40
    effects = np.linspace(-0.8, 0.8, 40)[unit]
    x, sd = Z[:, 0] - effects + ETA, 1 if name == "ordered" else 0.5
    latent = 0.5 + 0.5 * x + 0.3 * W[:, 0] + effects + sd * EPSILON
    y = LATENT[name](latent, np.random.default_rng(1))
    frame = pd.DataFrame({"y": y, "x": x, "z": Z[:, 0] - effects, "w": W[:, 0], "size": W[:, 1], "unit": unit})
    families = {"y": "count:size" if name == "count" else name}
    fit = ivb.fit("y ~ w + size + [x ~ z]", frame, absorb="unit", families=families, chains=4, draws=1000)
    assert "Average effects on the" in str(fit)
    assert_recovers(effect(fit), 0.5)
    assert abs(fit.summary().loc[("y", "size"), "mean"]) < 3.5 * fit.summary().loc[("y", "size"), "sd"]
    rng = np.random.default_rng(2)
    causal = latent + sd * (rng.normal(size=(1000, ROWS)) - EPSILON)  # errors that x does not foretell
    up, down = (LATENT[name](causal + change, rng).mean() for change in (0.1, -0.1))
    assert_recovers(fit.average_effects().loc["x"], 0.5 * (up - down) / 0.2)
    if name == "ordered":
        cuts = fit.to_arviz().posterior["cut_points"].to_numpy()
        for draws, truth in zip(cuts.T, (0.6, 1.5), strict=True):
            assert_recovers({"mean": draws.mean(), "sd": draws.std()}, truth)
    fit.save(tmp_path / "fit.nc")
    loaded = ivb.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(frame.head(3)), fit.predict(frame.head(3)))
    np.testing.assert_array_equal(loaded.extend(5).draws["error_cov"], fit.extend(5).draws["error_cov"])
