"""`fit` as a user meets it."""

import subprocess
import sys
import tracemalloc
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import ivbma_jax as ivb
from ivbma_jax.run.chains import chains
from ivbma_jax.run.compiled import program


@pytest.fixture(scope="module")
def fit(formula, make_frame):
    return ivb.fit(formula, make_frame())


@pytest.mark.versions
def test_summary_describes_the_draws(fit):
    summary = fit.summary()
    assert list(summary.columns[:10]) == [
        "pip",
        "mean",
        "sd",
        "q2.5",
        "median",
        "q97.5",
        "cond_mean",
        "cond_sd",
        "ess",
        "r_hat",
    ]
    assert list(summary.loc["y"].index) == ["x", "Intercept", "w1", "w2"]
    draws = fit.to_arviz().posterior["first_stage_coef"].sel(endogenous="x", first_stage_term="z2").to_numpy()
    kept = draws[draws != 0]
    expected = [draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.5, 0.975]), kept.mean(), kept.std()]
    row = summary.loc["x", "z2"]
    np.testing.assert_allclose(row.iloc[1:8], expected)
    assert abs(row["pip"] - (draws != 0).mean()) < 4 * 0.5 / np.sqrt(row["ess"])
    assert abs(summary.loc[("y", "x"), "mean"] - 0.5) < 3 * summary.loc[("y", "x"), "sd"]


def test_prior_inclusion_probabilities_respect_the_rules(fit):
    """A control is as likely in neither equation, the outcome's or both. One instrument is as likely as two."""
    prior = fit.summary()["prior_pip"]
    np.testing.assert_allclose(prior["y"], [1, 1, 2 / 3, 2 / 3], atol=0.025)
    np.testing.assert_allclose(prior["x"], [1, 1 / 3, 1 / 3, 3 / 4, 3 / 4], atol=0.025)


@pytest.mark.versions
def test_arviz_reads_the_export_and_agrees_with_our_diagnostics(fit):
    import arviz as az
    import matplotlib

    matplotlib.use("Agg")
    data = fit.to_arviz()
    assert data.posterior["first_stage_included"].dims == ("chain", "draw", "endogenous", "first_stage_term")
    assert data.observed_data["y"].shape == (200,)
    assert (data.sample_stats["outcome_size"] >= 2).all()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a constant indicator has no R-hat
        assert "outcome_coef[x]" in az.summary(data).index
        az.plot_trace(
            data.isel(draw=slice(100), missing_dims="ignore")
            if hasattr(data, "children")
            else data.isel(draw=slice(100)),
            var_names=["outcome_coef"],
        )
        r_hat, ess = (
            az.rhat(data, method="split")["outcome_coef"],
            az.ess(data, method="mean")["outcome_coef"],
        )
    ours = fit.mixing("coef")
    np.testing.assert_allclose(ours.r_hat[:4], r_hat, atol=1e-4)
    np.testing.assert_allclose(ours.ess[:4], ess, rtol=0.25)  # four standard errors of an estimate from 2,000 blocks


@pytest.mark.versions
def test_display_leads_with_effects_and_names_instruments_prior_and_verdict(fit):
    text = str(fit)
    assert text.startswith("Effects on y")
    assert text.index("acting as an instrument") < text.index("Prior: default") < text.index("Converged")
    assert fit.instruments().loc["w1", "probability"] == 0
    assert fit.instruments().loc["z2", "probability"] == fit.pooled("first_stage_included")[:, 0, -1].mean()


def test_names_stay_text_in_the_notebook_display(frame):
    html = ivb.fit("`<b>` ~ w1 + w2 + [`<i>` ~ z1 + z2]", frame.rename(columns={"y": "<b>", "x": "<i>"}))._repr_html_()
    assert "<b>" not in html
    assert "<i>" not in html
    assert "&lt;i&gt;" in html


@pytest.mark.versions
def test_the_same_seed_gives_the_same_draws_however_the_run_is_cut_up(fit, formula, frame, monkeypatch):
    assert not np.array_equal(ivb.fit(formula, frame, seed=1).draws["error_cov"], fit.draws["error_cov"])
    monkeypatch.setattr(chains, "_SECONDS_PER_CALL", 2e-3)
    thinned = ivb.fit(formula, frame, draws=400, thin=3, chains=3)
    for name, values in thinned.draws.items():
        np.testing.assert_array_equal(values, fit.draws[name][:3, 2:1200:3])


@pytest.mark.versions
def test_the_same_shapes_do_not_compile_again_and_settings_are_left_alone(fit, formula, make_frame, caplog):
    compiled = program.executable.cache_info().misses
    with jax.log_compiles():
        ivb.fit(
            formula, make_frame(rows=333, seed=1), prior=ivb.Prior(slab_scale=2), draws=900, chains=5, seed=7
        ).summary()
    assert program.executable.cache_info().misses == compiled
    assert "ompil" not in caplog.text
    assert fit.draws["outcome_coef"].dtype == np.float64
    assert not jax.config.jax_enable_x64


@pytest.mark.versions
def test_an_edited_formula_needs_no_compilation_and_shows_no_padding(fit, frame):
    compiled = program.executable.cache_info().misses
    renamed = ivb.fit("y ~ age + w2 + [x ~ z1 + z2]", frame.rename(columns={"w1": "age"}))
    np.testing.assert_array_equal(renamed.draws["outcome_coef"], fit.draws["outcome_coef"])
    smaller = ivb.fit("y ~ w1 + [x ~ z1]", frame).extend(10)
    assert program.executable.cache_info().misses == compiled
    assert (
        smaller.draws["first_stage_probability"].shape[2:]
        == smaller.position[1]["first_stage_coef"].shape[1:]
        == (1, 3)
    )
    assert smaller.draws["outcome_included"].shape[2:] == (3,)


@pytest.mark.versions
def test_memory_follows_the_draws_kept(fit, formula, frame):
    tracemalloc.start()
    ivb.fit(formula, frame, draws=500, thin=100, chains=4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200_000 * 100 / 4  # keeping every iteration would take over 100 bytes each


@pytest.mark.parametrize(
    ("column", "scale", "shift"),
    [
        ("y", 1e12, 0),
        ("y", 1, 1e6),
        ("x", 1e-12, 0),
        ("x", 3, -1e5),
        ("z1", 1e12, 1e17),
        ("w1", 1e-12, 0),
        ("w1", 7, 1e6),
    ],
)
def test_rescaling_or_shifting_a_column_changes_only_the_units(fit, formula, frame, column, scale, shift):
    """With one seed the two chains agree draw by draw, which leaves no room for Monte Carlo error."""
    other = ivb.fit(formula, frame.assign(**{column: frame[column] * scale + shift}))
    before, after = fit.summary(), other.summary()
    equation, variable = (before.index.get_level_values(level) for level in (0, 1))
    factor = np.where(equation == column, scale, 1) / np.where(variable == column, scale, 1)
    slopes = variable != "Intercept"
    np.testing.assert_allclose(after["pip"], before["pip"], atol=1e-5)
    for name in ("mean", "sd", "q97.5"):
        np.testing.assert_allclose((after[name] / factor)[slopes], before[name][slopes], atol=1e-6)
    moved = after.loc[("y", "Intercept"), "mean"] + after["mean"].get(("y", column), 0) * shift
    original = (moved - shift) / scale if column == "y" else moved
    assert original == pytest.approx(before.loc[("y", "Intercept"), "mean"], abs=1e-4)


@pytest.mark.slow
def test_absorbing_equals_dummies_that_are_always_in_with_a_flat_prior(formula, make_frame):
    """A third of the degrees of freedom go to the effects, so a wrong count would show in the error variance."""
    frame = make_frame(rows=45).assign(unit=np.arange(45) // 3)
    frame["y"] += frame["unit"] % 4
    prior = ivb.Prior(standardize=False, slab_scale=1e4)
    absorbed = ivb.fit(formula, frame, absorb="unit", prior=prior, average=False, draws=8000)
    dummies = ivb.fit(formula + " + C(unit)", frame, prior=prior, average=False, draws=8000)
    for pick in (lambda fit: fit.pooled("outcome_coef")[:, 0], lambda fit: fit.pooled("error_cov")[:, 1, 1]):
        below = (pick(absorbed) < np.median(pick(dummies))).mean()
        assert abs(below - 0.5) < 4 * 0.5 * np.sqrt(1 / absorbed.convergence.ess + 1 / dummies.convergence.ess)


def test_weights_are_precisions(frame):
    """Weighting equals multiplying every column by the root of the weight, the column of ones included."""
    weights = np.random.default_rng(0).uniform(0.1, 5, len(frame))
    options = {"prior": "paper", "average": False}
    weighted = ivb.fit("y ~ w1 + [x ~ z1]", frame.assign(n=weights), weights="n", **options)
    scaled = frame.assign(one=1.0).mul(np.sqrt(weights), axis=0)
    direct = ivb.fit_arrays(scaled.y, scaled.x, scaled.z1, scaled[["one", "w1"]], intercept=False, **options)
    np.testing.assert_allclose(weighted.summary()["mean"], direct.summary()["mean"], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::ivbma_jax.ConvergenceWarning")
@pytest.mark.slow
@pytest.mark.parametrize("prior", [ivb.Prior(), ivb.Prior(g_prior="bric", expected_size=3)], ids=["default", "g"])
def test_more_candidates_than_rows(prior):
    rng = np.random.default_rng(0)
    z, w = rng.normal(size=(25, 3)), rng.normal(size=(25, 30))
    x = 3 * z[:, 0] + rng.normal(size=25)
    with pytest.warns(ivb.DataWarning, match="prior"):
        fit = ivb.fit_arrays(x + 3 * w[:, 0] + rng.normal(size=25), x, z, w, prior=prior, draws=1000)
    assert fit.mixing("included").mean[2] > 0.9
    assert np.isfinite(fit.mixing("coef").mean).all()


@pytest.mark.filterwarnings("ignore::ivbma_jax.ConvergenceWarning")
def test_no_chain_starts_in_a_false_mode_when_the_first_stage_is_strong(formula, frame):
    """A first stage of the wrong sign, with a large effect and φ to match, is a trap that chains do not leave."""
    frame = frame.assign(x=frame.x + 1.2 * frame.z1, y=frame.y + 0.6 * frame.z1)
    effects = ivb.fit(formula, frame, chains=1000, starts=1000, warmup=50, draws=1).pooled("outcome_coef")[:, 0]
    assert np.abs(effects - 0.5).max() < 0.3  # eight posterior sds


def test_poor_mixing_warns_and_says_what_to_do(formula, frame):
    for draws in (1, 20):
        with pytest.warns(ivb.ConvergenceWarning, match="Raise draws"):
            assert "NOT converged" in str(ivb.fit(formula, frame, draws=draws))


@pytest.mark.versions
def test_a_chain_that_leaves_the_finite_numbers_is_an_error(formula, frame):
    with pytest.raises(ivb.SamplingError, match="NaN or infinity"), np.errstate(all="ignore"):
        ivb.fit(formula, frame, prior=ivb.Prior(error_df=1e308, error_scale=1e-150))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "papr"}, "'default', 'paper'"),
        ({"kernel": "mc4"}, "Did you mean 'mc3'"),
        ({"chain": 4}, "Did you mean 'chains'"),
        ({"chains": 0}, "chains must be"),
        ({"draws": 2.5}, "draws must be"),
        ({"seed": -1}, "seed must be"),
        ({"average": "no"}, "average must be"),
        ({"dtype": "int8"}, "dtype must be"),
        ({"target_ess": 0}, "target_ess must be"),
        ({"draws": 10**9}, "GB.*Lower draws"),
        ({"draws": 10**6, "thin": 10**6}, "iterations at most"),
        ({"families": {"y": "probit"}}, "'y' must hold both 0 and 1"),
        ({"families": {"y": "tobit"}}, "'y' runs from"),
        ({"families": {"w1": "probit"}}, "'w1'.*no equation"),
        ({"families": {"y": "logit"}}, "no family 'logit'"),
        ({"errors": "mixture", "prior": ivb.Prior(g_prior="unit")}, "g_prior is not supported"),
        ({"errors": "mixture", "prior": "paper"}, "select_intercept=False"),
    ],
)
def test_a_bad_option_is_named(formula, frame, options, message):
    with pytest.raises(ivb.InputError, match=message):
        ivb.fit(formula, frame.assign(n=1.0), **options)


def test_too_few_instruments_depends_on_the_prior(frame):
    with pytest.raises(ivb.InputError, match="'w2' is left without an instrument"):
        ivb.fit("y ~ w1 + [x + w2 ~ z1]", frame)
    with pytest.raises(ivb.InputError, match="No model is identified"):
        ivb.fit("y ~ w1 + [x + w2 ~ z1]", frame, prior="paper", average=False)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: {"w2": frame.w1 + 1e-3 * frame.w2}, "'w[12]' and 'w[12]' are too nearly collinear"),
        (lambda frame: {"z1": frame.z1 + 1e6}, "mean of 'z1'"),
        (lambda frame: {"w1": frame.w1 * 1e12}, "squares of 'w1'"),
        (lambda frame: {"y": frame.x + 1e-5 * frame.y}, "'y' is fitted too closely"),
    ],
)
def test_float32_gives_way_to_float64_with_the_reason(formula, frame, change, message):
    frame = frame.assign(**change(frame))
    with pytest.warns(ivb.DataWarning, match=f"{message}.*samples in float64"):
        fit = ivb.fit(
            formula, frame - frame.mean() * ("y" in message), prior=ivb.Prior(slab_scale=100), dtype="float32"
        )
    assert fit.settings.dtype == fit.draws["outcome_coef"].dtype == "float64"
    assert ivb.fit(formula, frame).convergence.converged


@pytest.mark.versions
def test_a_stack_gives_each_data_set_its_own_posterior(formula, make_frame):
    frames = [make_frame(seed=seed) for seed in range(3)]
    stacks = [np.stack([frame[columns] for frame in frames]) for columns in ("y", "x", ["z1", "z2"], ["w1", "w2"])]
    for frame, together in zip(frames, ivb.fit_stack(*stacks), strict=True):
        alone = ivb.fit(formula, frame).mixing("coef")
        assert (
            abs(together.mixing("coef").mean - alone.mean) < 4.5 * np.hypot(alone.mcse, together.mixing("coef").mcse)
        ).all()
    with pytest.raises(ivb.InputError, match="first axis"):
        ivb.fit_stack(stacks[0][:2], *stacks[1:])


@pytest.mark.versions
def test_sensitivity_tabulates_and_plots_each_prior(formula, frame):
    result = ivb.sensitivity(formula, frame, {"sparse": ivb.Prior(inclusion=0.1), "even": "default"})
    odds = result.inclusion().loc["x", "z2"][["sparse", "even"]].pipe(lambda pip: pip / (1 - pip))
    assert odds["even"] / odds["sparse"] == pytest.approx(9, rel=0.1)  # z1 is sure, so z2's odds follow the prior's
    assert list(result.effects().index) == [("x", "sparse"), ("x", "even")]
    assert "sparse" in repr(result)
    assert len(result.plot().axes) >= 2


@pytest.mark.slow
def test_theories_doubtful_instruments_and_exogeneity_are_reported(formula, make_frame):
    frame = make_frame(rows=2000).assign(z3=np.random.default_rng(1).normal(size=2000))
    frame["x"] += frame["z2"] + frame["z3"]
    frame["y"] += 0.5 * frame["z2"] + 1.5 * frame["z3"]
    prior = ivb.Prior(doubtful_instruments=["z2", "z3"], exogeneity=True, theories={"w": ["w1", "w2"]})
    fit = ivb.fit(formula.replace("z2", "z2 + z3"), frame, prior=prior)
    invalid = fit.summary().loc["y", "pip"]
    assert invalid["z1"] == 0
    assert invalid["z2"] < 0.2
    assert invalid["z3"] > 0.99
    assert fit.convergence.converged
    assert fit.exogeneity() < 0.01
    pd.testing.assert_series_equal(
        fit.theories().loc["y", "w"],
        pd.Series({"prior": 8 / 9, "posterior": 1.0}),
        atol=0.03,
        check_names=False,
    )
    assert all(part in str(fit) for part in ("P(invalid)", "exogenous", "Theories"))


@pytest.mark.versions
def test_heavy_libraries_stay_off_the_start_up_path():
    code = "import sys, ivbma_jax.cli; a = set(sys.modules); import ivbma_jax.api; print(*a); print(*sys.modules)"
    start, fitting = (
        set(line.split()) for line in subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    )
    assert not start & {"jax", "numpy", "pandas"}
    assert not fitting & {"arviz", "matplotlib", "xarray", "optax", "formulaic"}
