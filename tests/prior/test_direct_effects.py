"""The learnt prior of doubtful instruments' direct effects: when it applies, its density, and what a fit shows."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ivbma_jax as ivb
from ivbma_jax import cli
from ivbma_jax.data.summaries import from_summaries
from ivbma_jax.equations.parameters import DirectEffects
from ivbma_jax.output.report import rerun
from ivbma_jax.run.saving.migrations import upgrade_settings
from ivbma_jax.run.settings import Settings

DOUBTFUL = ivb.Prior(doubtful_instruments=True)


def arrays(count=13):
    rng = np.random.default_rng(0)
    z, w, (eta, nu) = rng.normal(size=(200, count)), rng.normal(size=200), rng.normal(size=(2, 200))
    x = z @ np.resize([0.5, -0.5], count) + eta
    return x + w + eta + nu, x, z, w


@pytest.mark.parametrize(
    ("changes", "count"),
    [
        ({}, 13),
        ({"coefficients": {"Z1": (0, 1)}}, 12),
        ({"variable_inclusion": {"Z1": {"Y": 0.2}, "Z2": 0.9}}, 12),
        ({"groups": {"pair": ["Z1", "Z2"]}}, 11),
        ({"doubtful_instruments": [f"Z{j}" for j in range(1, 11)]}, 0),
        *(({field: False}, 0) for field in ("learn_direct_effects", "learn_instruments", "standardize")),
        *(({field: 5}, 0) for field in ("g_prior", "max_size", "expected_size")),
        ({"size_prior": "beta-binomial"}, 0),
    ],
)
def test_what_the_user_states_stays_out_of_it(changes, count):
    learnt = ivb.Model.from_arrays(*arrays(), prior=DOUBTFUL.replace(**changes)).slab.direct_effects
    assert (0 if learnt is None else learnt.columns.sum()) == count


def test_it_is_built_from_traced_data_and_a_traced_scale():
    def build(y, x, z, w, scale):
        return ivb.Model.from_arrays(y, x, z, w, prior=DOUBTFUL.replace(slab_scale=scale)).slab.direct_effects

    with jax.enable_x64(True):
        for traced, known in zip(
            *map(jax.tree.leaves, (jax.jit(build)(*arrays(), 2.0), build(*arrays(), 2.0))), strict=True
        ):
            np.testing.assert_allclose(traced, known, rtol=1e-6)


def test_fits_of_earlier_formats_keep_their_prior():
    for version, is_learnt in ((4, False), (5, True)):
        fields = DOUBTFUL.to_dict()
        del fields["learn_direct_effects"]
        assert ivb.Prior(**upgrade_settings(version, {"prior": fields})["prior"]).learn_direct_effects == is_learnt


def variants(count=70):
    """An effect of 0.5. Two variants in five have direct effects that go with their association with x."""
    rng = np.random.default_rng(0)
    x, v = rng.uniform(0.05, 0.3, (2, count)) * rng.choice([-1, 1], (2, count))
    direct = np.sign(x) * (np.arange(count) % 5 < 2) * rng.normal(0.05, 0.01, count)
    errors = 0.01 * rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], count).T
    return pd.DataFrame({"y": 0.5 * x + direct + errors[0], "x": x + errors[1], "v": v, "s": 0.01})


def test_the_prior_follows_the_alleles_and_the_order_of_variants_and_exposures():
    def normal(formula, frame, mean):
        data = from_summaries(formula, frame, dict.fromkeys("yxv", "s"))
        learnt = Settings.parse(prior=DOUBTFUL).model(data).slab.direct_effects
        return np.vstack(learnt.normal(DirectEffects(np.array([mean]), np.array([2.0]))))[:, 2:]

    frame, signs = variants(12), np.resize([1, -1, -1], 12)
    turned = frame.assign(**{name: frame[name] * signs for name in "yxv"})[::-1]
    precision, linear = normal("y ~ v + x", turned, [0.3, 1.0])[:, ::-1]
    np.testing.assert_allclose([precision, linear * signs], normal("y ~ x + v", frame, [1.0, 0.3]), rtol=1e-5)


@pytest.mark.slow
def test_the_log_density_holds_the_mean_and_the_scale():
    y, x, z, w = arrays()
    with jax.enable_x64(True):
        model = ivb.Model.from_arrays(y, x, z, w, prior=DOUBTFUL.replace(keep_needed_controls=False))
        state, invalid = ivb.init(jax.random.key(0), model), np.arange(16) % 4 == 3
        coef = np.where(invalid, np.linspace(-0.2, 0.3, 16), 0) + (np.arange(16) == 0)
        state = dataclasses.replace(
            state,
            outcome_coef=coef,
            outcome_included=invalid | (np.arange(16) < 3),
            first_stage_included=np.ones((1, 15), bool),
        )

        def found(mean, scale):
            learnt = DirectEffects(np.array([[mean]]), np.array([scale]))
            return float(ivb.log_density(dataclasses.replace(state, direct_effects=learnt), model))

        with pytest.warns(ivb.DataWarning, match="no direct_effects"):
            assert np.isfinite(ivb.log_density(dataclasses.replace(state, direct_effects=None), model))
        differences = found(1.5, 2.0) - found(0.0, 3.0), found(0.0, 0.4)

    noise = np.sqrt(np.linalg.lstsq(np.c_[x, np.ones(200), w, z], y)[1][0] / (200 - 16))
    errors, signs = (noise / z.std(0) / np.sqrt(200))[invalid[3:]], np.resize([1, -1], 13)[invalid[3:]]

    def expected(mean, scale):
        total = stats.norm.logpdf(coef[invalid], mean * signs * errors, scale * errors).sum() - np.log(scale)
        return total + (stats.norm.logpdf(mean, 0, 2 * scale) if mean else 0)

    assert differences == (pytest.approx(expected(1.5, 2.0) - expected(0.0, 3.0)), -np.inf)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ivbma_jax.DataWarning")
def test_the_command_finds_direct_effects_that_share_a_sign_and_says_so(tmp_path, capsys):
    variants().to_csv(tmp_path / "d.csv", index=False)
    flags = "--se y=s --se x=s --se v=None --error-correlation x,y=0.4 --set doubtful_instruments=true"
    assert cli.main(["fit-summary", str(tmp_path / "d.csv"), "y ~ x + v", *flags.split(), f"--out={tmp_path}"]) == 0
    printout, fit = " ".join(capsys.readouterr().out.split()), ivb.load(tmp_path / "fit.nc")
    effect = fit.summary().loc[("y", "x")]
    assert fit.convergence.converged and abs(effect["mean"] - 0.5) < 4 * effect["sd"] < 0.06
    assert fit.diagnostics().comparison.loc["x", "ivw"] > 0.56
    mean = fit.extend(5).to_arviz().posterior["direct_effect_mean"].sel(outcome="y", endogenous="x")
    assert abs(mean.mean() - 5) < 4 * mean.std() < 2.5  # in standard errors
    for text in ("Warning: The variants disagree", "MR-Egger", "mean is not zero is 1.00", "y and x (0.4)", "for v"):
        assert text in printout
    assert all(text in fit.table() for text in ("direct effects have a direction | 1.00", "taken as exact | v"))
    assert "could not be made" not in (tmp_path / "report.html").read_text()
    snippet = rerun.python_snippet(fit, None, {})
    assert "error_correlation={('y', 'x'): 0.4}" in snippet and "'v': None" in snippet
