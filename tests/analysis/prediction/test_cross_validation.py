import numpy as np
import pytest
from scipy import stats

import ivbma_jax as ivb
from ivbma_jax.run.mixing import mixing


def test_a_fold_is_scored_like_a_separate_fit_without_it(sampled, formula, rows):
    result = sampled.cross_validate(folds=3, draws=2000)
    scores = result.scores[result.scores["fold"] == 1]
    assert len(scores) == 20
    held_out, refit = (
        rows.loc[scores.index],
        ivb.fit(formula, rows.drop(scores.index), chains=4, draws=2000, seed=7),
    )

    design, y = held_out.assign(Intercept=1), held_out.y.to_numpy()
    cov, layout = refit.draws["error_cov"], refit.layout
    eta = (
        held_out.x.to_numpy()
        - refit.draws["first_stage_coef"][:, :, 0] @ design[list(layout.first_stage_terms)].to_numpy().T
    )
    mean = refit.draws["outcome_coef"] @ design[list(layout.outcome_terms)].to_numpy().T
    mean = mean + eta * cov[..., 0, 1:] / cov[..., 1, 1:]
    normal = stats.norm(mean, np.sqrt(np.linalg.det(cov)[..., None] / cov[..., 1, 1:]))
    outcome, other = normal.rvs(random_state=1), normal.rvs(random_state=2)[::-1]

    def check(found, draws):
        figures = mixing(draws)
        np.testing.assert_array_less(np.abs(found - figures.mean), 4.5 * np.sqrt(2) * figures.mcse)

    check(scores["mean"], mean)
    check(np.exp(scores["log_score"]), normal.pdf(y))
    check(scores["variance"], (outcome - mean.mean((0, 1))) ** 2)
    check(scores["crps"], np.abs(outcome - y) - np.abs(outcome - other) / 2)
    median = y - np.sign(y - np.median(outcome, axis=(0, 1))) * scores["absolute_error"].to_numpy()
    check(0.5, 1.0 * (outcome < median))
    np.testing.assert_allclose(scores["squared_error"], (y - scores["mean"]) ** 2)
    assert result.summary().loc["crps", "se"] == pytest.approx(stats.sem(result.scores["crps"]))


def test_leave_one_out_survives_a_constant_dummy_and_never_sees_its_row(formula, rows):
    frame = rows.head(16).assign(w2=np.eye(16)[3])
    frame.loc[3, "y"] += 30
    scores = ivb.fit(formula, frame, chains=4).cross_validate().scores
    assert scores["fold"].tolist() == list(range(16))
    assert np.isfinite(scores).all(axis=None)
    assert scores.loc[3, "absolute_error"] > 25
    assert scores.loc[3, "variance"] < 25  # the prior's scale did not come from the outlier


def test_short_folds_are_reported(sampled):
    with pytest.warns(ivb.ConvergenceWarning, match="2 of 2 folds"):
        sampled.cross_validate(folds=2, draws=20)


@pytest.mark.parametrize("folds", [1, 61, 2.5])
def test_impossible_folds_are_refused(sampled, folds):
    with pytest.raises(ivb.InputError, match="folds"):
        sampled.cross_validate(folds=folds)


def test_held_out_rows_get_their_fixed_effects_from_the_other_rows(formula, make_frame):
    frame = make_frame(rows=40).assign(group=np.minimum(np.arange(40) // 4, 9))
    frame["y"] += 50 * frame.group
    frame.loc[0, "y"] += 8
    frame.loc[39, "group"] = 10
    fit = ivb.fit(formula, frame, absorb="group", chains=4)
    with pytest.warns(ivb.DataWarning, match="NaN for scores"):
        scores = fit.cross_validate(folds=8, draws=2000).scores
    np.testing.assert_allclose(scores["observed"], frame.y[scores.index])
    held = scores.index[scores["fold"] == scores.loc[0, "fold"]]
    refit = ivb.fit(formula, frame.drop(held), absorb="group", chains=4, draws=2000)
    found = refit.predict(frame.loc[[0]]).iloc[0]
    error = (found["mean_upper"] - found["mean_lower"]) / 3.92 * np.sqrt(2 / refit.convergence.ess)
    assert scores.loc[0, "mean"] == pytest.approx(found["mean"], abs=4 * error)
    assert scores["mean"].isna().tolist() == [False] * 39 + [True]


def test_whole_clusters_cannot_be_held_out_of_their_own_fixed_effects(invent, formula, frame):
    given = {"outcome_coef": np.ones(3), "first_stage_coef": np.ones((1, 4)), "error_cov": np.eye(2)}
    fit = invent(formula, frame.assign(unit=np.arange(200) % 50), absorb="unit", cluster="unit", **given)
    with pytest.raises(ivb.InputError, match="'unit' lies within one fold"):
        fit.cross_validate(folds=5)
