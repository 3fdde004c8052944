"""Multinomial responses under chosen draws, against SciPy and the model run forwards."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ivbma_jax as ivb
from ivbma_jax.analysis.prediction.predict import pointwise
from ivbma_jax.analysis.prediction.replicates import endogenous_log_likelihood, replicate_endogenous

LABELS = np.array(list("abcde"))
T = {"errors": "t", "error_df": 5}


def covariance(size):
    root = np.random.default_rng(size).normal(size=(size, size + 3))
    return root @ root.T / (size + 3)


def choose(latent):
    return np.c_[np.zeros(len(latent)), latent].argmax(1)


def errors(cov, count, options):
    return stats.multivariate_t(shape=cov, df=options.get("error_df", np.inf)).rvs(count, np.random.default_rng(0))


def as_outcome(invent, frame, others=2, **options):
    """With coefficients on x, the intercept and w1."""
    coef = np.random.default_rng(1).normal(size=(others, 3)) / 2
    given = {"outcome_coef": coef, "first_stage_coef": [[0.1, 0.3, 0.8]], "error_cov": covariance(others + 1)}
    frame, families = frame.assign(y=np.resize(LABELS[: others + 1], len(frame))), {"y": "multinomial:a"}
    options = {"count": 2, **options, "families": families | options.get("families", {})}
    return invent("y ~ w1 + [x ~ z1]", frame, **given | options), coef


@pytest.mark.parametrize("others", [2, 3, 4])
def test_probabilities_are_those_of_the_multivariate_normal(invent, rows, others):
    (fit, coef), cov, new = (
        as_outcome(invent, rows, others, count=50),
        covariance(others + 1),
        rows.head(3).drop(columns="y"),
    )
    slope, found = cov[:-1, -1] / cov[-1, -1], fit.predict(new)["mean"]
    error = 0.0005 if others < 4 else 0.002  # of Gauss's rule, and of 32 quasi-random points for each draw
    assert list(found) == list(LABELS[: others + 1])
    for label, row in new.iterrows():
        mean = np.append(0, coef @ [row.x, 1, row.w1] + slope * (row.x - 0.1 - 0.3 * row.w1 - 0.8 * row.z1))
        spread = np.pad(cov[:-1, :-1] - np.outer(slope, cov[-1, :-1]), (1, 0))
        for number, chosen in enumerate(np.eye(others + 1)):
            leads = np.delete(np.eye(others + 1), number, 0) - chosen
            exact = stats.multivariate_normal(leads @ mean, leads @ spread @ leads.T).cdf(np.zeros(others))
            assert found.loc[label, LABELS[number]] == pytest.approx(exact, abs=error)
    likelihood = pointwise(fit, "log_likelihood")[..., :3]
    np.testing.assert_allclose(np.exp(likelihood).mean((0, 1)), np.diag(found), atol=error)


@pytest.mark.parametrize("options", [{}, T], ids=["normal", "t"])
def test_a_weighted_choice_given_a_probit_treatment(invent, rows, options):
    frame = rows.assign(x=1 * (rows.x > 1), p=2.5).assign(z1=-0.5 + rows.z1 / 1e3, w1=0.3 + rows.w1 / 1e3)
    fit, coef = as_outcome(invent, frame, families={"x": "probit"}, weights="p", count=100, **options)
    drawn = errors(covariance(3) / 2.5, 400_000, options)
    chosen = choose(coef @ [1, 1, 0.3] + drawn[0.1 + 0.09 - 0.4 + drawn[:, 2] > 0, :2])
    shares, found = np.bincount(chosen) / len(chosen), fit.predict({"x": [1], "w1": [0.3], "z1": [-0.5], "p": [2.5]})
    np.testing.assert_allclose(found["mean"].iloc[0], shares, atol=0.003 + 2 / np.sqrt(len(chosen)))
    again = pointwise(fit, "posterior_predictive")[:, :, frame.x == 1]
    np.testing.assert_allclose(again.mean((0, 1, 2)), shares[1:], atol=2 / np.sqrt(again[..., 0].size))


@pytest.mark.parametrize("count", [60, 500])
def test_average_effects_are_changes_in_the_causal_probabilities(invent, make_frame, count):
    frame = make_frame(count).eval("x = 1 * (x > 1)").drop(columns="y")
    fit, _ = as_outcome(invent, frame, prior=ivb.Prior(correlated_utilities=True))

    def share(**changes):
        return fit.predict(frame.assign(**changes), kind="causal")["mean"].mean()

    found = fit.average_effects()["mean"].unstack()
    np.testing.assert_allclose(found["x"], share(x=1) - share(x=0), atol=1e-9)
    np.testing.assert_allclose(found["w1"], (share(w1=frame.w1 + 1e-3) - share(w1=frame.w1 - 1e-3)) / 2e-3, atol=1e-5)
    compared = fit.diagnostics().comparison["mean"]
    np.testing.assert_allclose(compared.loc[[("y[b]", "x"), ("y[c]", "x")]], found["x"][["b", "c"]])


@pytest.mark.parametrize(("others", "options"), [(2, T), (4, {})])
def test_average_effects_from_a_few_points_a_row_match_the_model_run_forwards(invent, rows, others, options):
    fit, coef = as_outcome(invent, rows, others, count=10, **options)
    latent = np.tile(np.c_[rows.x, np.ones(60), rows.w1] @ coef.T, (10_000, 1))
    latent += errors(covariance(others + 1), len(latent), options)[:, :-1]
    up, down = (np.eye(others + 1)[choose(latent + step * coef[:, 2])] for step in (0.1, -0.1))
    found = fit.average_effects().xs("w1", level="variable")
    np.testing.assert_array_less(np.abs(found["mean"] - (up - down).mean(0) / 0.2), 4 * stats.sem(up - down) / 0.2)
    assert found["sd"].max() < 0.002  # all of which is noise, since the draws are equal


STAGES = np.array([[0.2, 1, 0], [-0.4, 0.3, 1]])


def as_treatment(invent, rows, family="gaussian", **options):
    frame = rows.assign(x=np.resize(LABELS[:3], len(rows)), y=rows.y if family == "gaussian" else 1 * (rows.y > 2))
    given = {"outcome_coef": [0.5, -1, 0.2], "first_stage_coef": STAGES, "error_cov": covariance(3)}
    return invent("y ~ [x ~ z1 + z2]", frame, families={"x": "multinomial:a", "y": family}, **given, **options)


@pytest.mark.parametrize("options", [{}, T], ids=["normal", "t"])
def test_a_forecast_conditions_on_the_chosen_category(invent, rows, options):
    fit, drawn = as_treatment(invent, rows, **options), errors(covariance(3), 300_000, options)
    chosen = choose(STAGES @ [1, 0.3, -0.2] + drawn[:, 1:])
    found = fit.predict(pd.DataFrame({"x": LABELS[:3], "z1": 0.3, "z2": -0.2}), level=0.8)
    for number, effect in enumerate([0, 0.5, -1]):
        y = effect + 0.2 + drawn[chosen == number, 0]
        assert found["mean"][number] == pytest.approx(y.mean(), abs=4 * stats.sem(y))
        assert (y < found["upper"][number]).mean() == pytest.approx(0.9, abs=4 * 0.3 / np.sqrt(2000))


def test_a_treatments_effects_run_from_its_base(invent, rows):
    found = as_treatment(invent, rows, "probit", count=2).average_effects()["mean"]
    chances = stats.norm(scale=np.sqrt(covariance(3)[0, 0])).cdf(0.2 + np.array([0, 0.5, -1]))
    np.testing.assert_allclose(found[["x[b]", "x[c]"]], chances[1:] - chances[0])


def test_replicates_draw_one_category_with_the_probabilities_of_the_log_likelihood(invent, rows):
    fit = as_treatment(invent, rows.head(6), count=2000)
    found, chances = replicate_endogenous(fit), np.exp(endogenous_log_likelihood(fit)[0, 0])
    assert found.sum(-1).max() == 1
    np.testing.assert_allclose((found == fit.data.x).mean((0, 1)), chances, atol=2 / np.sqrt(4000))
    row = rows.iloc[0]
    chosen = choose(STAGES @ [1, row.z1, row.z2] + errors(covariance(3), 100_000, {})[:, 1:])
    np.testing.assert_allclose(1 - chances[0], np.bincount(chosen)[1:] / 100_000, atol=2 / np.sqrt(100_000))


def test_ready_made_columns_are_one_choice(invent, rows):
    fit, coef = as_outcome(invent, rows)
    frame = rows.assign(b=fit.data.y[:, 0], c=fit.data.y[:, 1])
    given = {"outcome_coef": coef, "first_stage_coef": [[0.1, 0.3, 0.8]], "error_cov": covariance(3), "count": 2}
    ready = invent("b + c ~ w1 + [x ~ z1]", frame, families=dict.fromkeys("bc", "multinomial"), **given)
    np.testing.assert_allclose(ready.predict(), fit.predict())
    given |= {"outcome_coef": [1, 1, 1], "first_stage_coef": STAGES}
    treated = invent("y ~ [b + c ~ z1 + z2]", frame, families=dict.fromkeys("bc", "multinomial"), **given)
    with pytest.raises(ivb.InputError, match="two categories"):
        treated.predict(frame.assign(b=1))
