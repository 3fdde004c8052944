"""A multinomial outcome and a multinomial treatment, recovered from simulated data."""

import numpy as np
import pandas as pd
import pytest

import ivbma_jax as ivb

MODES = np.array(["bus", "car", "foot"])
# As the default prior has it, the utilities are independent but for a first stage's error. Their variances have mean 1.
AS_OUTCOME = np.outer(*[[0.4, -0.5, 1]] * 2) + np.pad([[0.795, 0.3975], [0.3975, 0.795]], (0, 1))
AS_TREATMENT = np.array([[1, 0.5, 0.5], [0.5, 1, -0.3], [0.5, -0.3, 1]])
ROWS = 1500

pytestmark = pytest.mark.slow


def choose(first, second):
    return np.argmax([0 * first, first, second], axis=0)


def world(rows, seed, cov=AS_OUTCOME):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(rows, 4)), columns=["z1", "z2", "w1", "w2"])
    return frame, *rng.multivariate_normal(np.zeros(3), cov, rows).T


def assert_covers(table, truth):
    found = table.loc[list(truth)]
    np.testing.assert_array_less(np.abs(found["mean"] - list(truth.values())), 3.5 * found["sd"])


def test_a_multinomial_outcome_is_recovered():
    def run(rows, seed):
        d, car, foot, eta = world(rows, seed)
        d["x"] = d.z1 + 0.5 * d.z2 + eta
        return d.assign(mode=MODES[choose(0.2 + 0.5 * d.x + d.w1 + car, -0.3 * d.x + d.w2 + foot)])

    d = run(ROWS, 0)
    fit = ivb.fit("mode ~ w1 + w2 + [x ~ z1 + z2]", d, families={"mode": "multinomial:bus"}, chains=4, draws=2000)
    truth = {("mode[car]", "x"): 0.5, ("mode[foot]", "x"): -0.3, ("mode[car]", "w1"): 1, ("mode[foot]", "w2"): 1}
    assert_covers(fit.summary(), truth)
    assert fit.summary().loc[list(truth), "sd"].max() < 0.12

    big, car, foot, eta = world(400_000, 1)
    x = big.z1 + 0.5 * big.z2 + np.random.default_rng(2).permutation(eta)  # as set, and so unrelated to the errors
    up, down = (np.bincount(choose(0.2 + 0.5 * v + big.w1 + car, -0.3 * v + big.w2 + foot)) for v in (x + 0.2, x - 0.2))
    assert_covers(
        fit.average_effects().xs("x", level="variable"), dict(zip(MODES, (up - down) / 0.4 / len(x), strict=True))
    )

    new = run(300, 3)
    shares, chosen = fit.predict(new)["mean"][MODES].to_numpy(), new["mode"].to_numpy()[:, None] == MODES
    scores = ((chosen - shares) * np.log(shares)).sum(1)  # whose mean is zero if the probabilities are calibrated
    assert abs(scores.mean()) < 3.5 * scores.std() / np.sqrt(300)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_multinomial_treatment_is_recovered():
    d, car, foot, error = world(2 * ROWS, 0, AS_TREATMENT)
    chosen = choose(0.2 + d.z1 + car, -0.2 + d.z2 + 0.5 * d.w1 + foot)
    d = d.assign(mode=MODES[chosen], y=np.array([0, 1, -0.5])[chosen] + d.w1 + error)
    fit = ivb.fit("y ~ w1 + w2 + [mode ~ z1 + z2]", d, families={"mode": "multinomial:bus"}, chains=4, draws=2000)
    truth = {("y", "mode[car]"): 1, ("y", "mode[foot]"): -0.5, ("mode[car]", "z1"): 1, ("mode[foot]", "z2"): 1}
    assert_covers(fit.summary(), truth)
    compared = fit.diagnostics().comparison.loc["mode[car]"]
    assert compared["ols"] - 1 > 3.5 * compared["sd"]  # so that ignoring the endogeneity would fail


@pytest.mark.exhaustive
def test_cross_validation_scores_a_choice_and_a_number_from_the_same_refits():
    d, car, foot, eta = world(150, 0)
    d["x"] = d.z1 + eta
    d = d.assign(mode=MODES[choose(0.5 * d.x + d.w1 + car, -d.w1 + foot)], y=d.x + d.w2)
    options = {"families": {"mode": "multinomial:bus"}, "chains": 4, "draws": 2000}
    result = ivb.fit("mode + y ~ w1 + [x ~ z1]", d, **options).cross_validate(folds=2, draws=2000)
    assert result.summary().loc["mode"].index.tolist() == ["brier", "log_score"]
    scores = {name: result.scores.loc[name].query("fold == 0") for name in ("mode", "y")}
    held = d.loc[scores["y"].index]
    refit = ivb.fit("mode + y ~ w1 + [x ~ z1]", d.drop(held.index), **options)
    found = refit.predict(held)
    noise = (found["mean_upper"] - found["mean_lower"]) / 3.92 * np.sqrt(2 / min(refit.convergence.ess, 500))
    np.testing.assert_array_less(np.abs(scores["y"]["mean"] - found["mean"]["y"]), 4 * noise["y"])
    shares, chosen = found["mean"].to_numpy()[:, :3], held["mode"].to_numpy()[:, None] == MODES
    errors = noise.to_numpy()[:, :3]
    np.testing.assert_array_less(
        np.abs(np.exp(scores["mode"]["log_score"]) - shares[chosen]), 4 * errors[chosen] + 1e-3
    )
    np.testing.assert_array_less(np.abs(scores["mode"]["brier"] - ((shares - chosen) ** 2).sum(1)), 8 * errors.sum(1))
    assert (scores["mode"]["observed"] == held["mode"]).all()
