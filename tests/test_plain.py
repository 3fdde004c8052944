"""A formula without brackets: plain Bayesian model averaging."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ivbma_jax as ivb
from ivbma_jax.analysis.classical.estimators import ordinary_least_squares
from ivbma_jax.cli import main
from ivbma_jax.data.formula import from_formula

NAMES = ["x", "w1", "w2", "z2"]
FORMULA = f"y ~ {' + '.join(NAMES)}"


@pytest.fixture(scope="module")
def small(make_frame):
    frame = make_frame(rows=25)
    return frame.assign(y=frame.y - 0.6 * frame.w1, z2=frame.z2 + frame.w1)


def enumerated(frame, prior):
    """Each slope's pip, mean and sd, over all models and a grid of the error's variance. The intercept is flat."""
    x, y = frame[NAMES].to_numpy() - frame[NAMES].to_numpy().mean(0), frame.y.to_numpy() - frame.y.mean()
    n, variances = len(y), np.geomspace(0.01, 100, 600)
    residual = np.linalg.lstsq(x, y)[1][0] / (n - 5)
    log_prior = stats.invgamma(3 / 2, scale=residual / 2).logpdf(variances) + np.log(variances)
    masks = np.array(list(itertools.product([False, True], repeat=4)))
    log_weights, means, squares = [], [], []
    for mask, (variance, log_weight) in itertools.product(masks, zip(variances, log_prior, strict=True)):
        gram, products = x[:, mask].T @ x[:, mask], y @ x[:, mask]
        precision = gram / (n * (variance if prior.g_prior else y.var()))
        cov = np.linalg.inv(gram / variance + precision)
        mean = cov @ products / variance
        twice = np.linalg.slogdet(cov @ precision)[1] + (mean @ products - y @ y) / variance
        log_weights.append(log_weight + (twice - (n - 1) * np.log(variance)) / 2)
        means.append(np.eye(4)[:, mask] @ mean)
        squares.append(np.eye(4)[:, mask] @ (mean**2 + np.diag(cov)))
    weights = np.exp(log_weights - np.logaddexp.reduce(log_weights))
    mean = weights @ means
    return weights @ masks.repeat(len(variances), 0), mean, np.sqrt(weights @ squares - mean**2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"prior": ivb.Prior()},
        pytest.param({"prior": ivb.Prior(g_prior="unit"), "batch": 8}, marks=pytest.mark.exhaustive),
        pytest.param({"prior": ivb.Prior(), "kernel": "mc3", "thin": 4}, marks=pytest.mark.exhaustive),
    ],
    ids=["default", "zellner-lock-step", "mc3"],
)
def test_it_matches_enumeration(small, options):
    fit = ivb.fit(FORMULA, small, **options)
    found, (pip, mean, sd) = fit.summary().loc["y"].loc[NAMES], enumerated(small, options["prior"])
    error = 4 / np.sqrt(found["ess"])
    assert fit.convergence.converged and ((pip > 0.1) & (pip < 0.9)).sum() >= 2
    assert (abs(found["pip"] - pip) < error * np.sqrt(pip * (1 - pip)) + 2e-4).all()
    assert (abs(found["mean"] - mean) < error * sd).all() and (abs(found["sd"] - sd) < error * sd / pip**0.5).all()


@pytest.mark.slow
def test_it_is_an_ordinary_fit(rows, sampled, tmp_path):
    fit = ivb.fit(FORMULA, rows, draws=500)
    means = fit.summary().loc["y", "mean"]
    assert "Nothing is instrumented" in str(fit) and "first-stage" not in str(fit) + fit.table(statistics=True).lower()
    np.testing.assert_allclose(fit.predict(rows)["mean"], rows[NAMES] @ means[NAMES] + means["Intercept"], atol=0.02)
    np.testing.assert_allclose(fit.average_effects()["mean"], means[NAMES], atol=0.02)
    same = ivb.fit_arrays(rows.y, None, None, rows[NAMES], draws=500)
    np.testing.assert_allclose(same.draws["outcome_coef"], fit.draws["outcome_coef"], atol=1e-8)

    both = ivb.compare({"IV": sampled, "Plain": fit})
    assert both.effects().index.tolist() == both.average_effects().index.tolist() == [("x", "IV"), ("x", "Plain")]
    assert "Plain: OLS" in both.table(classical=True, statistics=True, reduced_form=True)
    fit.save(tmp_path / "fit.nc")
    assert ivb.load(tmp_path / "fit.nc").extend(10).shape == (8, 510)
    fit.report(tmp_path / "report.html")
    assert "could not be made" not in (tmp_path / "report.html").read_text("utf-8")
    for method in (fit.identification, fit.exogeneity, fit.two_stage_bma, fit.reduced_form, fit.direct_effect):
        with pytest.raises(ivb.InputError):
            method()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_probit_agrees_with_maximum_likelihood(make_frame):
    from scipy.optimize import minimize

    frame = make_frame(rows=3000)
    frame["y"] = 1 * (0.5 * frame.z1 - 0.8 * frame.w2 > frame.z2)
    design = (2 * frame[["y"]].to_numpy() - 1) * np.c_[np.ones(3000), frame.z1, frame.w2]
    best = minimize(lambda coef: -stats.norm.logcdf(design @ coef).sum(), np.zeros(3)).x
    fit = ivb.fit("y ~ z1 + w2 + w1", frame, families={"y": "probit"}, chains=2, draws=1500)
    found = fit.summary().loc["y"]
    assert (abs(found["mean"][:3] - best) < 0.25 * found["sd"][:3]).all() and found.loc["w1", "pip"] < 0.5
    assert "Average effects on" in str(fit)


@pytest.mark.parametrize("options", [{"cluster": "unit"}, {"absorb": "unit", "errors": "t"}, {"errors": "mixture"}])
def test_every_layer_can_step(rows, options):
    model = ivb.Model.from_formula(FORMULA, rows.assign(unit=np.arange(60) % 30), **options)
    key = jax.random.key(0)
    state = jax.eval_shape(lambda: ivb.step(key, ivb.init(key, model), model, "sequential")[0])
    assert state.first_stage_coef.size == 0 and state.error_cov.shape == (1, 1)


@pytest.mark.parametrize("robust", [False, True])
def test_the_classical_column_is_ols(rows, robust):
    from linearmodels import OLS

    theirs = OLS(rows.y, rows[NAMES].assign(one=1)).fit(cov_type="robust" if robust else "unadjusted", debiased=True)
    ours = ordinary_least_squares(from_formula(FORMULA, rows, robust=robust))
    np.testing.assert_allclose(ours, [theirs.params[NAMES], theirs.std_errors[NAMES]])


def test_unequal_variances_and_a_decisive_row_are_pointed_out(invent):
    random = np.random.default_rng(0)
    a, b, error = random.normal(size=(3, 2000))
    draws = {"outcome_coef": [0.01, 1, 0.01], "first_stage_coef": np.zeros((0, 3)), "error_cov": [[1.0]]}
    frame = pd.DataFrame({"a": a, "b": b, "y": a + a * error})
    assert any("robust=True" in note and "OLS" in note for note in invent("y ~ a + b", frame, **draws).notes)
    frame = frame.assign(y=a + error, b=np.append(300, b[1:]))
    assert any("One row decides the effect of 'b'" in note for note in invent("y ~ a + b", frame, **draws).notes)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + w1 | z1 + w1", "'w1' is on both sides of the '|'"),
        ("y ~ w1 + (x = z1)", "square brackets"),
        ("y ~ w1 + [x = z1]", "square brackets"),
        ("y ~ w1 + (x ~ z1)", "square brackets"),
        ("y ~ 1", "no regressor"),
    ],
)
def test_other_programs_notation_for_instruments_is_not_taken_for_a_plain_formula(rows, formula, message):
    with pytest.raises(ivb.InputError, match=message):
        from_formula(formula, rows)


def test_a_bar_without_brackets_gets_a_note(rows):
    assert "nothing is instrumented" in from_formula("y ~ x | offer", rows.assign(offer=rows.z1 > 0)).notes[0]


def test_the_command_checks_it(rows, tmp_path, capsys):
    rows.to_csv(tmp_path / "data.csv", index=False)
    assert main(["check", str(tmp_path / "data.csv"), FORMULA]) == 0
    printed = capsys.readouterr().out
    assert "OLS se" in printed and "instruments" not in printed
