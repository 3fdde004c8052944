"""Normal priors on named coefficients, and priors whose numbers are traced. The sampler's part is in test_geweke."""

import contextlib
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ivbma_jax as ivb
from ivbma_jax.cli import main
from ivbma_jax.data.formula import from_formula
from ivbma_jax.data.summaries import from_summaries
from ivbma_jax.prior.ranges import RANGES
from ivbma_jax.run.settings import Settings


@pytest.fixture(autouse=True)
def doubles():
    with jax.enable_x64(True):
        yield


def build(formula, frame, families=None, **fields):
    return Settings.parse(prior=ivb.Prior(**fields), families=families).model(from_formula(formula, frame))


def outcome_prior(model):
    """The mean and covariance of the outcome's slopes in the data's units, with all of them in."""
    slab, slopes = model.slab, [0, 2, 3]
    precision = np.diag(slab.ridge[0])
    if slab.gram is not None:
        precision = precision + (slab.gram if slab.stated is None else slab.stated.gram[0]) / slab.g[0]
    unit = model.units.response_spread[0] / model.units.spread[slopes]
    mean = np.zeros(3) if slab.stated is None else slab.stated.mean[0, slopes] * unit
    return mean, np.linalg.inv(precision[np.ix_(slopes, slopes)]) * np.outer(unit, unit)


@given(
    st.sampled_from([{}, {"slab": "independent"}, {"g_prior": "unit"}, {"standardize": False}]),
    st.sampled_from(["x", "w1", "w2"]),
    st.floats(-50, 50),
    st.floats(1e-3, 1e3),
)
def test_a_named_coefficient_gets_its_prior_and_the_others_keep_theirs(formula, rows, fields, name, mean, sd):
    frame, place = rows.assign(x=30 * rows.x, w2=rows.w2 + rows.w1), ["x", "w1", "w2"].index(name)
    model = build(formula, frame, coefficients={name: (mean, sd)}, **fields)
    means, cov = outcome_prior(build(formula, frame, **fields))
    cov[place] = cov[:, place] = 0
    means[place], cov[place, place] = mean, sd**2
    np.testing.assert_allclose(outcome_prior(model)[0], means, atol=1e-9)
    np.testing.assert_allclose(outcome_prior(model)[1], cov, rtol=1e-8, atol=1e-9)
    assert model.space.forced[0, model.layout.columns.index(name)]
    assert not model.space.forced[1, 2:4].any()


def test_summary_statistics_do_not_narrow_it():
    rng = np.random.default_rng(0)
    table = {"y": rng.normal(size=9), "x": rng.normal(size=9), "sy": np.full(9, 0.1), "sx": np.full(9, 0.1)}
    data = from_summaries("y ~ x", table, {"y": "sy", "x": "sx"}, None, None)
    model = Settings.parse(prior=ivb.Prior(coefficients={"x": (1, 0.2)})).model(data)
    assert model.slab.ridge[0, 0] ** -0.5 * model.units.response_spread[0] / model.units.spread[0] == pytest.approx(0.2)


def test_the_fit_is_the_wide_one_reweighted_by_the_prior(formula, rows, tmp_path, capsys):
    wide = ivb.fit(formula, rows, prior=ivb.Prior(coefficients={"x": (0, 30)}), chains=4, draws=4000)
    rows.to_csv(tmp_path / "rows.csv", index=False)
    flags = ["--set", "coefficients=x:0.3,0.15", "--chains=4", "--draws=4000", f"--out={tmp_path}"]
    assert main(["fit", str(tmp_path / "rows.csv"), formula, *flags]) == 0
    assert "coefficients={'x': [0.3, 0.15]}" in capsys.readouterr().out
    told = ivb.load(tmp_path / "fit.nc")
    assert told.settings.prior.coefficients == {"x": (0.3, 0.15)}

    draws = wide.pooled("outcome_coef")[:, 0]
    weights = stats.norm.pdf(draws, 0.3, 0.15) / stats.norm.pdf(draws, 0, 30)
    mean = np.average(draws, weights=weights)
    sd = np.sqrt(np.average((draws - mean) ** 2, weights=weights))
    effective = weights.sum() ** 2 / (weights**2).sum() * wide.convergence.ess / len(draws)
    error = sd * np.sqrt(1 / effective + 1 / told.convergence.ess)
    found = told.summary().loc[("y", "x")]
    assert abs(found["mean"] - mean) < 4 * error < abs(mean - draws.mean())
    assert abs(found["sd"] - sd) < 4 * error


@pytest.mark.parametrize(
    ("coefficients", "options", "message"),
    [
        ([("x", 0, 1)], {}, "takes a mapping"),
        ({"x": 0.5}, {}, r"\(mean, sd\) for 'x'"),
        ({"x": (0, 0)}, {}, "positive, finite sd for 'x'"),
        ({"x": (np.nan, 1)}, {}, "finite mean for 'x'"),
        ({"xx": (0, 1)}, {}, "not a regressor"),
        ({"Intercept": (0, 1)}, {}, "intercept_scale"),
        ({"w1": {"x": (0, 1)}}, {}, "'x', which is no outcome"),
        ({"w1": (0, 1)}, {"variable_inclusion": {"w1": 0}}, "both in and out"),
        ({"x": (0, 1)}, {"families": {"y": "probit"}}, "latent scale"),
    ],
)
def test_refusals(formula, rows, coefficients, options, message):
    with pytest.raises(ivb.InputError, match=message):
        build(formula, rows.assign(y=1.0 * (rows.y > 2)), coefficients=coefficients, **options)


def test_the_prior_survives_json_and_pickle():
    prior = ivb.Prior(coefficients={"x": np.array([1, 2.0]), "w": {"y": (0, jnp.array(1.0))}}, g_prior="hyper")
    assert ivb.Prior(**json.loads(json.dumps(prior.to_dict()))).to_dict() == prior.to_dict()
    assert jax.jit(lambda prior: prior)(pickle.loads(pickle.dumps(prior))).g_prior == "hyper"


def from_rows(rows, **options):
    return ivb.Model.from_arrays(rows.y, rows.x, rows[["z1", "z2"]], rows[["w1", "w2"]], **options)


def assert_same(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-9), one, other)


TRACED = [
    ivb.Prior(
        slab_scale=1.5,
        g_prior=5.0,
        intercept_scale=2.0,
        error_df=6.0,
        error_scale={"X": 2.0},
        endogeneity_df=4.0,
        endogeneity_scale=1.2,
        exogeneity=0.3,
        inclusion=0.4,
        equation_inclusion={"X": 0.6},
        variable_inclusion={"W1": 0.7},
        theories={"both": ["Z1", "Z2"]},
        theory_inclusion={"both": 0.9},
        coefficients={"X": (0.5, 0.2)},
    ),
    ivb.Prior(expected_size=1.5, exogeneity=0.2),
]


def test_every_numeric_field_gives_the_same_model_traced_or_as_an_array(rows):
    model, default = from_rows(rows), ivb.Prior().to_dict()
    changed = {field for prior in TRACED for field, value in prior.to_dict().items() if value != default[field]}
    assert changed >= RANGES.keys() - {"max_size"} | {"g_prior", "coefficients"}
    for prior in TRACED:
        assert_same(jax.jit(lambda prior: model.with_prior(prior))(prior), model.with_prior(prior))
        assert_same(model.with_prior(jax.tree.map(np.array, prior)), model.with_prior(prior))
    with pytest.raises(ivb.InputError, match="max_size"):
        jax.jit(lambda prior: model.with_prior(prior))(ivb.Prior(max_size=3))
    with pytest.raises(ivb.InputError, match="single numbers"):
        jax.jit(lambda g: model.with_prior(ivb.Prior(g_prior=g)))(np.ones(2))
    with_mixture = jax.jit(lambda p: from_rows(rows, errors="mixture").with_prior(ivb.Prior(exogeneity=p)))
    jax.block_until_ready(with_mixture(0.0))
    with pytest.raises(Exception, match="exogeneity is not supported"):  # JAX wraps the InputError
        jax.block_until_ready(with_mixture(0.5))
    with contextlib.suppress(Exception):  # or it is raised again when Python exits
        jax.effects_barrier()


@pytest.mark.parametrize("slab", ["correlated", "independent"])
def test_the_density_in_the_mean_and_sd_is_the_normal_one(rows, slab):
    model = from_rows(rows, prior=ivb.Prior(coefficients={"X": (0, 1)}, slab=slab))
    included = np.ones((2, 5), bool)
    state = ivb.State(np.full(4, 0.7), included[0, 1:], np.ones((1, 5)), included[1:], np.eye(2), 1.0, np.ones(2))

    def density(normal):
        return ivb.log_density(state, model.with_coefficient_priors({"X": normal}))

    slope = jax.jit(jax.grad(density))(np.array([0.2, 0.3]))
    np.testing.assert_allclose(slope, [0.5 / 0.3**2, 0.5**2 / 0.3**3 - 1 / 0.3])
    changed = model.with_prior(ivb.Prior(coefficients={"X": (0.2, 0.3)}, slab=slab))
    assert_same(model.with_coefficient_priors({"X": (0.2, 0.3)}), changed)
    with pytest.raises(ivb.InputError, match="does not name 'W1'"):
        model.with_coefficient_priors({"W1": (0, 1)})
