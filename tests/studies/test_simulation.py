import jax
import numpy as np
import pandas as pd
import pytest

import ivbma_jax as ivb
from ivbma_jax.run.posterior import by_term
from ivbma_jax.studies.designs import DESIGNS
from ivbma_jax.studies.simulation import _simulate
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
    assert [data.clusters.max() for data, _ in _simulate(design, 2, 0)] == [49, 49]


def test_the_running_tally_equals_statistics_of_the_kept_draws(formula, frame):
    fit = ivb.fit(formula, frame, draws=3000, chains=2)
    coef = by_term(fit.draws, "coef").reshape(6000, -1)
    truth = np.quantile(coef, 0.5, axis=0)[None]
    truth[0, :3] = np.quantile(coef[:, 0], 0.02), np.quantile(coef[:, 1], 0.03), np.quantile(coef[:, 2], 0.98)
    chains = fit.settings.start([fit.model])
    tally = Tally(chains, 3000, truth)
    list(chains.run(3000, tally))
    np.testing.assert_allclose(
        tally.scores()[:3], fit.summary()[["mean", "sd", "pip"]].T.to_numpy()[:, None], rtol=1e-6
    )
    assert list(tally.scores().covered[0]) == [False, True, False, *[True] * 6]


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
    ],
)
def test_a_bad_study_is_named(options, message):
    with pytest.raises(ivb.InputError, match=message):
        ivb.simulation_study(2, **options)
