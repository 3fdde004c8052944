import jax
import numpy as np
import pandas as pd
import pytest

import ivbma_jax as ivb
from ivbma_jax.run.posterior import by_term
from ivbma_jax.studies import replicates
from ivbma_jax.studies.designs import DESIGNS
from ivbma_jax.studies.estimators import own_estimates
from ivbma_jax.studies.study import Study
from ivbma_jax.studies.tally import Tally


def simulate(key):
    effect_key, key = jax.random.split(key)
    effect, normal = jax.random.normal(effect_key) / 2, jax.random.normal(key, (200, 6))
    x = normal[:, 0] + normal[:, 4]
    y = effect * x + normal[:, 2] + 0.5 * normal[:, 4] + normal[:, 5]
    return ivb.Replicate(y, x, normal[:, :2], normal[:, 2:4], {"Y": {"X": effect, "W1": 1.0}})


@pytest.mark.slow
def test_a_users_design_is_scored_against_its_own_truth():
    study = ivb.simulation_study(200, design=ivb.Design(simulate), draws=600)
    effects, summary = study.effects().loc["X"], study.summary()
    assert list(effects.index) == ["ivbma", "iv", "2sls", "liml"]
    assert (abs(effects["coverage"] - 0.95) < 4 * np.sqrt(0.05 * 0.95 / 200)).all()
    np.testing.assert_allclose(effects["mse"], 1.25 / 200, rtol=4 * np.sqrt(2 / 200))
    assert summary.loc[("Y", "W2"), "ivbma_mse"] < summary.loc[("Y", "W2"), "iv_mse"] / 2
    assert summary.loc["X", ["true", "ivbma_coverage"]].isna().all().all()  # the design left that equation unscored
    assert summary.loc[("X", "Z1"), "pip_lower"] > 0.99 > 0.2 > summary.loc[("X", "Z2"), "pip_median"]

    with pytest.warns(ivb.ConvergenceWarning, match="of 3 replicates.*Raise draws"):
        few = ivb.simulation_study(3, design=ivb.Design(simulate), draws=20, two_stage_bma=True)
    assert not few.replicates.loc["ivbma", "converged"].any()
    assert "6 of 6 fits have NOT converged" in repr(few)
    pd.testing.assert_frame_equal(few.replicates.loc["2sls"], study.replicates.loc["2sls"].loc[:2])
    two_stage, full = (few.replicates.loc[method].xs("X", level="variable") for method in ("2sbma", "2sls"))
    assert (abs(two_stage["mean"] - full["mean"]) < full["sd"]).all()  # z1 carries both
    assert few.summary().loc[("Y", "X"), "2sbma"] == two_stage["mean"].median()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_each_of_several_outcomes_is_scored_against_its_own_truth():
    def two(key):
        y, x, z, w, truth = simulate(key)
        other = w[:, 1] - x + jax.random.normal(jax.random.fold_in(key, 7), x.shape)
        return ivb.Replicate(jax.numpy.c_[y, other], x, z, w, {"Y1": truth["Y"], "Y2": {"X": -1.0, "W2": 1.0}})

    study = ivb.simulation_study(20, design=ivb.Design(two), draws=800, two_stage_bma=True)
    mse = study.effects()["mse"]
    methods = ("ivbma", "iv", "2sls", "liml", "2sbma")
    assert mse.index.tolist() == [(y, "X", method) for y in ("Y1", "Y2") for method in methods]
    assert (mse < 1.25 / 200 * (1 + 4 * np.sqrt(2 / 20))).all()
    assert study.summary().loc[[("Y1", "W1"), ("Y2", "W2"), ("X", "Z1")], "2sbma"].between(0.9, 1.1).all()


def test_a_designs_clusters_reach_every_replicate():
    design = ivb.Design(simulate, cluster=np.arange(200) // 4)
    assert [data.clusters.max() for data in replicates.read(design, replicates.simulate(design, 2, 0))] == [49, 49]


def test_the_running_tally_equals_statistics_of_the_kept_draws(formula, frame):
    fit = ivb.fit(formula, frame, draws=3000, chains=2)
    chains = fit.settings.start([fit.model])
    tally = Tally(chains, 3000, len(fit.summary()))
    list(chains.run(3000, tally))
    scores = tally.scores()
    np.testing.assert_allclose(scores[:3], fit.summary()[["mean", "sd", "pip"]].T.to_numpy()[:, None], rtol=1e-6)
    ordered = np.sort(by_term(fit.draws, "coef").reshape(6000, -1), axis=0)
    np.testing.assert_array_equal([scores.lower[0], scores.upper[0]], ordered[[149, -150]])


def with_strength(strength):
    def weaker(key):
        y, x, z, w, truth = simulate(key)
        change = (strength - 1) * z[:, 0]
        return ivb.Replicate(y + truth["Y"]["X"] * change, x + change, z, w, truth)

    return ivb.Design(weaker)


def two_stage(replicate):
    y, x, z, w, _ = replicate
    exogenous, regressors = np.c_[z, w, np.ones(len(y))], np.c_[x, w, np.ones(len(y))]
    fitted = exogenous @ np.linalg.lstsq(exogenous, regressors)[0]
    coef = np.linalg.lstsq(fitted, y)[0]
    variance = ((y - regressors @ coef) ** 2).sum() / (len(y) - 4)
    y[:] = 0  # which must not reach the study's own copy
    return coef[0], np.sqrt(variance * np.linalg.inv(fitted.T @ fitted)[0, 0])


PRIORS = {"default": "default", "$narrow$": ivb.Prior(slab_scale=0.05)}
ESTIMATORS = {"own": two_stage, "zero": lambda _: 0.0, "wide": lambda _: (0.0, -np.inf, np.inf)}


@pytest.fixture(scope="module")
def grid():
    designs = {strength: with_strength(strength) for strength in (1.0, 0.5)}
    return ivb.simulation_study(6, design=designs, prior=PRIORS, estimators=ESTIMATORS)


@pytest.mark.slow
def test_a_cell_of_a_grid_is_the_study_that_it_would_be_alone(grid):
    alone = ivb.simulation_study(6, design=with_strength(0.5), prior=PRIORS["$narrow$"], estimators=ESTIMATORS)
    for table in (lambda study: study.replicates, Study.effects, Study.summary):
        pd.testing.assert_frame_equal(table(grid).loc[0.5].loc["$narrow$"], table(alone))
    assert grid.prior[0.5, "$narrow$"].slab_scale == 0.05
    assert not np.allclose(*grid.summary()["ivbma"].loc[0.5].unstack("prior").T.to_numpy())
    assert "6 replicates in each of 4 cells" in repr(grid)
    assert len(alone.plot().axes) == 2


@pytest.mark.slow
def test_a_users_estimators_are_scored_as_ours_are(grid):
    scores = grid.effects().droplevel("variable").unstack("method")
    np.testing.assert_allclose(scores.xs("own", axis=1, level="method"), scores.xs("2sls", axis=1, level="method"))
    assert scores["coverage", "zero"].isna().all()
    assert (scores["coverage", "wide"] == 1).all()
    truth = np.array([grid.data(index, 1.0).truth["Y"]["X"] for index in range(6)])
    np.testing.assert_allclose(scores["mse", "zero"], np.mean(truth**2))


@pytest.mark.slow
def test_a_replicates_data_give_its_interval_and_its_f_again(grid):
    y, x, z, w, truth = grid.data(4, design=0.5)
    row = grid.replicates.loc[(0.5, "default", "ivbma", 4, "Y", "X")]
    narrow, wide = (np.linalg.lstsq(np.c_[w, np.ones(200), more], x)[1][0] for more in (z[:, :0], z))
    assert row["F"] == pytest.approx((narrow - wide) / 2 / (wide / 195))
    assert (row["true"], row["converged"]) == (truth["Y"]["X"], True)
    draws = ivb.fit_arrays(y, x, z, w).pooled("outcome_coef")[:, 0]
    for end, level in (("lower", 0.025), ("upper", 0.975)):
        assert (draws < row[end]).mean() == pytest.approx(level, abs=4 * np.sqrt(0.025 / row["ess"]))
    with pytest.raises(ivb.InputError, match=r"one of 1\.0, 0\.5"):
        grid.data(4)


@pytest.mark.slow
def test_the_plot_shows_the_tables_figures(grid):
    figure = grid.plot()
    assert figure._repr_png_()
    for axes, score in ((figure.axes[1], "median_absolute_error"), (figure.axes[3], "coverage")):
        shown = {line.get_label(): line.get_ydata() for line in axes.lines}
        expected = grid.effects()[score].xs(("$narrow$", "X"), level=("prior", "variable")).unstack().sort_index()
        np.testing.assert_allclose([shown[method] for method in expected], expected.T)
    with pytest.raises(ivb.InputError, match="no endogenous variable 'W1'"):
        grid.plot("W1")


def from_generator(rng):
    z, w, eta, nu = rng.normal(size=(4, 50))
    return ivb.Replicate(z + eta + w + nu, z + eta, z, w, {"Y": {"X": 1.0, "W1": 1.0}})


RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    "function",
    [
        lambda key: from_generator(RNG),
        lambda key: from_generator(np.random.default_rng(np.asarray(jax.random.key_data(key)))),
        lambda key: simulate(key)._replace(y=RNG.normal(size=200)),
        lambda key: simulate(key)._replace(y=RNG.normal() + jax.numpy.arange(200.0)),
    ],
)
def test_whatever_numpy_draws_differs_between_replicates(function):
    assert len({replicate.y[0] for replicate in replicates.simulate(ivb.Design(function), 4, 0)}) == 4


def test_a_design_gets_the_same_keys_whether_or_not_it_is_compiled():
    compiled, called = (
        replicates.simulate(ivb.Design(function), 3, 5)
        for function in (simulate, lambda key: jax.tree.map(np.asarray, simulate(key)))
    )
    np.testing.assert_allclose([each.y for each in compiled], [each.y for each in called], atol=1e-12)


@pytest.mark.parametrize(
    ("name", "correlation"),
    [("paper", 0.4), ("weak", 0.5), ("invalid3", 0.5), ("invalid6", 0.5), ("endogenous", 0.95)],
)
def test_each_design_states_the_truth_that_it_simulates(name, correlation):
    y, x, z, w, truth = DESIGNS[name].simulate(jax.random.key(0))
    columns = {"X": x, "Intercept": 1} | {
        f"{letter}{i + 1}": column for letter, block in (("Z", z), ("W", w)) for i, column in enumerate(block.T)
    }
    errors = [
        response - sum(coef * columns[term] for term, coef in truth[equation].items())
        for equation, response in (("Y", y), ("X", x))
    ]
    np.testing.assert_allclose(np.cov(errors), [[1, correlation], [correlation, 1]], atol=4 * np.sqrt(2 / len(y)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": "week"}, "Did you mean 'weak'"),
        ({"design": ivb.Design(lambda key: simulate(key)[:4])}, "must return ivb.Replicate"),
        ({"design": ivb.Design(lambda key: simulate(key)._replace(truth={"Y": {"W9": 1.0}}))}, "'W9'"),
        ({"average": False}, "both with and without"),
        ({"design": ivb.Design(lambda key: from_generator(np.random.default_rng(1)))}, "same data for every replicate"),
        ({"design": ["weak", "weak"]}, "each once"),
        (
            {"design": {"a": ivb.Design(simulate)}, "prior": {"b": ivb.Prior(always="V")}},
            "Design 'a': Prior 'b': .*'V'",
        ),
        ({"estimators": {"iv": two_stage}}, "another name"),
        ({"design": ivb.Design(simulate), "estimators": {"own": lambda _: [1, 2]}}, "'own' must return"),
        ({"design": ivb.Design(simulate), "estimators": {"own": lambda _: (0, 1, -1)}}, "upper end first"),
    ],
)
def test_a_bad_study_is_named(options, message):
    with pytest.raises(ivb.InputError, match=message):
        ivb.simulation_study(2, **options)


def test_an_estimator_that_fails_is_not_passed_over_in_silence():
    data = [from_generator(RNG)] * 3
    answers = iter([1.0, np.nan, 2.0])
    with pytest.warns(ivb.DataWarning, match="NaN in 1 of 3 replicates, first in replicate 1"):
        own_estimates("own", lambda _: next(answers), data, 1)
    with pytest.raises(ZeroDivisionError, match="'own' was applied to replicate 0"):
        own_estimates("own", lambda _: 1 / 0, data, 1)
