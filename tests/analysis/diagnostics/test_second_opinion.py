"""The warnings that set the posterior beside classical estimates, and that name decisive rows."""

import numpy as np
import pandas as pd
import pytest

import ivbma_jax as ivb
from ivbma_jax.analysis.classical.influence import decisive_rows
from ivbma_jax.data.formula import from_formula

pytestmark = pytest.mark.filterwarnings("ignore::ivbma_jax.DataWarning", "ignore::ivbma_jax.ConvergenceWarning")
SHORT = {"chains": 2, "draws": 1000}


def confounded(direct, rows=2000, seed=0):
    w, idle, noise, eta, nu = np.random.default_rng(seed).normal(size=(5, rows))
    z = 0.9 * w + 0.45 * noise
    x = 0.7 * z + eta
    return pd.DataFrame({"y": 0.5 * x + direct * w + 0.5 * eta + 0.87 * nu, "x": x, "z": z, "w": w, "idle": idle})


def assert_warns_everywhere(fit, cause):
    (warning,) = (text for text in fit.diagnostics().warnings if "beyond chance" in text)
    assert cause in warning and f"Warning: {warning}" in " ".join(str(fit).split())
    assert "beyond chance" in fit.table()


@pytest.mark.slow
def test_a_dropped_control_is_named():
    prior = ivb.Prior(variable_inclusion={"w": 1e-9})
    fit = ivb.fit("y ~ w + idle + [x ~ z]", confounded(0.25), prior=prior, **SHORT)
    assert_warns_everywhere(fit, "dropped control: w. ")
    assert "what you stated in variable_inclusion wins" in " ".join(fit.notes)
    kept = ivb.fit("y ~ w + idle + [x ~ z]", confounded(0.25), **SHORT)
    assert "Warning" not in str(kept) and "2SLS" in str(kept).splitlines()[1]


@pytest.mark.slow
@pytest.mark.optimised
def test_a_prior_that_is_too_wide_for_many_instruments_is_named():
    rng = np.random.default_rng(0)
    z, (eta, nu) = rng.normal(size=(4000, 200)), rng.normal(size=(2, 4000))
    x = z @ rng.normal(size=200) * (2 / 4000) ** 0.5 + eta
    arrays = (0.5 * x + 0.9 * eta + 0.4 * nu, x, z)
    assert_warns_everywhere(
        ivb.fit_arrays(*arrays, prior=ivb.Prior(learn_instruments=False), average=False, **SHORT), "the prior"
    )
    learnt = ivb.fit_arrays(*arrays, average=False, **SHORT)
    assert "beyond chance" not in str(learnt) and "disagree" not in str(learnt)
    effect = learnt.diagnostics().comparison.loc["X"]
    assert abs(effect["mean"] - effect["liml"]) < effect["sd"] / 2


@pytest.mark.slow
@pytest.mark.parametrize("binary_outcome", [False, True])
def test_a_functional_form_is_named(binary_outcome):
    rng = np.random.default_rng(0)
    z, (w, eta, nu) = 1.0 * (rng.random(3000) < 0.5), rng.normal(size=(3, 3000))
    x = 1.0 * (-1.2 + 0.6 * z + 0.8 * w + eta > 0)
    y = 0.5 * x + 0.3 * w + 0.5 * (w**2 - 1) + 0.5 * eta + 0.87 * nu
    frame = pd.DataFrame({"y": y > 0.5 if binary_outcome else y, "x": x, "z": z, "w": w})
    families = {"x": "probit"} | ({"y": "probit"} if binary_outcome else {})
    assert_warns_everywhere(ivb.fit("y ~ w + [x ~ z]", frame, families=families, **SHORT), "functional form")


@pytest.mark.parametrize(("column", "rows"), [("w", [737]), ("w", [3, 40, 900]), ("y", [12]), ("z", [5])])
def test_mistyped_cells_are_found(column, rows):
    frame = confounded(0.5, 1000).assign(w=lambda frame: frame.w + 5)
    frame.loc[rows, column] = 500 if column != "y" else 5000
    assert decisive_rows(from_formula("y ~ w + [x ~ z]", frame, robust=True)).rows.tolist() == rows


def test_a_decisive_cluster_is_found_and_sound_data_raise_no_alarm():
    def fitted(frame):
        return decisive_rows(from_formula("y ~ w + [x ~ z]", frame.assign(g=frame.index // 20), cluster="g"))

    frame = confounded(0.5, 1000)
    frame.loc[200:219, "y"] += 40 * (frame.z - 0.9 * frame.w)
    found = fitted(frame)
    assert found.way == "g" and found.rows.tolist() == list(range(200, 220))
    assert sum(fitted(confounded(0.5, 600, seed)) is not None for seed in range(100)) <= 2


def test_the_note_names_the_row_in_the_input_and_the_column(invent):
    frame = confounded(0.5, 1000).assign(w=lambda frame: frame.w + 5)
    frame.loc[737, "w"], frame.loc[:9, "y"] = 500, np.nan
    fit = invent("y ~ w + [x ~ z]", frame, outcome_coef=[1.2, 1, 0], first_stage_coef=[[1, 0, 1]], error_cov=np.eye(2))
    assert any("position 737" in note and "'w' is 500" in note for note in fit.notes)


@pytest.mark.parametrize("cluster", ["judge", "court"])
def test_instruments_nested_in_the_clusters_have_no_f(invent, cluster):
    rng, judge = np.random.default_rng(0), np.arange(1200) // 40
    frame = pd.DataFrame({"y": rng.normal(size=1200), "x": rng.normal(size=1200) + 0.15 * rng.normal(size=30)[judge]})
    draws = {"outcome_coef": [1, 1], "first_stage_coef": [np.ones(30)], "error_cov": np.eye(2)}
    fit = invent("y ~ [x ~ C(judge)]", frame.assign(judge=judge, court=judge // 3), cluster=cluster, **draws)
    assert f"nested in the clusters of {cluster}" in fit.table() and "n/a" in fit.table()
    assert "robust=True" in " ".join(fit.notes) and "pass the rule" not in str(fit)
    assert not fit.diagnostics().anderson_rubin
    assert str(fit).count("C(judge)[") <= 8 and "C(judge) (29 columns)" in fit.table()


def test_the_verdict_fails_a_quantity_that_never_moves(sampled):
    def with_constant(name, place):
        draws = sampled.draws | {name: sampled.draws[name].copy()}
        draws[name][(..., *place)] = 0.25
        return ivb.Fit(sampled.data, sampled.settings, sampled.model, draws, sampled.position).convergence

    assert sampled.convergence.converged
    assert with_constant("outcome_coef", [0]).frozen == ("x in y",)
    assert "the error covariance never moved" in str(with_constant("error_cov", [0, 1]))
