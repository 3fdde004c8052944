"""What every family must get right without a chain. test_prediction.py runs each one forwards."""

import re

import jax
import numpy as np
import pytest
from control_flow import has_fixed_control_flow
from generative import Case, draw_states
from scipy import integrate, special, stats

import ivbma_jax as ivb
from ivbma_jax.likelihood.families.table import family_named
from ivbma_jax.numerics.location_scale import LocationScale

BELLS = {
    "normal": (None, stats.norm(0.4, 0.8)),
    "t": (np.full((1, 1, 1), 4.0), stats.t(4, 0.4, 0.8)),
}


@pytest.mark.parametrize("errors", BELLS)
@pytest.mark.parametrize(
    ("text", "values", "given"),
    [
        ("count", [0, 1, 7, 300], lambda y, z: stats.poisson(np.exp(z)).pmf(y)),
        ("fraction", [1e-4, 0.3, 0.95], lambda y, z: stats.beta(9 * special.expit(z), 9 * special.expit(-z)).pdf(y)),
    ],
)
def test_predictive_probabilities_match_dense_quadrature(text, values, given, errors):
    (df, latent), z = BELLS[errors], np.linspace(-25, 25, 20_001)
    bell = LocationScale(np.full((1, 1, 1), 0.4), np.full((1, 1, 1), 0.8), df)
    found = family_named(text).log_predictive(np.array(values, float), bell, np.full((1, 1, 1, 1), 9.0))
    exact = [integrate.trapezoid(given(y, z) * latent.pdf(z), z) for y in values]
    np.testing.assert_allclose(np.exp(found).ravel(), exact, rtol=5e-3)


@pytest.mark.parametrize(
    ("family", "values", "message"),
    [
        ("count", [0, 3, -2], "'y' holds -2, .*whole numbers"),
        ("count", [0, 3, 1.5], "'y' holds 1.5"),
        ("count:people", [0, 3, 1], "'people' among the controls"),
        ("fraction", [0.2, 0.5, 35], "'y' holds 35, .*divided by 100"),
        ("fraction", [0, 1, 1], "'y' is 0 or 1.*probit"),
        ("fraction:2", [0.2, 0.5, 0.1], "EDGE"),
        ("ordered", [1, 2, 4], "'y' is in category 3"),
        ("ordered", [1, 2, 2.5], "'y' holds 2.5"),
        ("ordered", [1, 2, 2], "'y' runs from 1 to 2.*probit"),
        ("ordered:1:3", [1, 2, 4], "'y' holds 4"),
        ("ordered:5", [1, 2, 3], "LOWEST:HIGHEST"),
        ("poisson", [1, 2, 3], "no family 'poisson'.*'count'"),
    ],
)
def test_bad_values_are_named(formula, rows, family, values, message):
    with pytest.raises(ivb.InputError, match=message):
        ivb.fit(formula, rows.assign(y=np.resize(values, len(rows))), families={"y": family})


@pytest.mark.parametrize(
    ("family", "errors", "reason"),
    [("count", "t", "infinite"), ("ordered", "mixture", "shape"), ("probit", "mixture", "shape")],
)
def test_what_has_no_meaning_is_refused(formula, rows, family, errors, reason):
    y = np.resize([0, 1] if family == "probit" else [0, 1, 2], len(rows))
    with pytest.raises(ivb.InputError, match=f"{errors}.*'y'.*{reason}"):
        ivb.fit(formula, rows.assign(y=y), families={"y": family}, errors=errors)


@pytest.mark.parametrize(
    "text", ["count:a:b", "fraction", "fraction:0.01", "ordered", "ordered:-1:3", "tobit", "probit"]
)
def test_a_family_s_text_names_it(text):
    family = family_named(text)
    assert family_named(family.text) == family


@pytest.mark.parametrize("precision", [0.5, 9, 1e3, 1e6])
def test_a_fraction_s_density_holds_in_single_precision(precision):
    rng = np.random.default_rng(0)
    y = special.expit(np.linspace(-7, 7, 200)).astype(np.float32)
    z = (special.logit(y) + rng.normal(size=200) / np.sqrt(1 + precision * y * (1 - y))).astype(np.float32)
    found = jax.jit(family_named("fraction").log_probability)(y, z, np.float32([precision]))
    exact = stats.beta(*precision * special.expit(np.array([z, -z], float))).logpdf(y.astype(float))
    np.testing.assert_allclose(found, exact, atol=1e-5 + 2e-6 * precision**0.5)


def test_the_log_density_of_counts_and_fractions_agrees_with_scipy():
    prior = ivb.Prior(intercept_scale=0.5, slab_scale=0.3, keep_needed_controls=False)
    case = Case(prior, options={"families": {"Y": "fraction", "X": "count"}})
    with jax.enable_x64(True):
        model, state = case.model(), jax.tree.map(lambda leaf: leaf[0], draw_states(case, 2, np.random.default_rng(0)))
        (y, x), rng = case.data()[:2], np.random.default_rng(1)
        latent, guess = rng.normal(size=(2, len(y), 2)), 8 * y.mean() * (1 - y.mean()) / y.var()
        states = [
            ivb.State(**vars(state) | {"latent": type(state.latent)(values, np.ones(2), (np.array([precision]), None))})
            for values, precision in zip(latent, (5.0, 40.0), strict=True)
        ]
        found = np.diff([ivb.log_density(state, model) for state in states])

    def exact(values, precision):
        exogenous = np.c_[np.ones(len(y)), *case.data()[:1:-1]]
        fitted = np.c_[np.c_[x, exogenous[:, :3]] @ state.outcome_coef, exogenous @ state.first_stage_coef.T]
        rows = stats.multivariate_normal(cov=state.error_cov).logpdf(values - fitted)
        rows += stats.beta(*precision * special.expit([values[:, 0], -values[:, 0]])).logpdf(y[:, 0])
        rows += stats.poisson(np.exp(values[:, 1])).logpmf(x[:, 0])
        return rows.sum() + stats.lognorm(1.5, scale=guess).logpdf(precision)

    assert found == pytest.approx(exact(latent[1], 40) - exact(latent[0], 5))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_step_keeps_its_types_without_rank_promotion_or_a_conditional(dtype):
    families = {"Y": "ordered", "X1": "count:W1", "X2": "fraction"}
    case = Case(ivb.Prior(), r=2, factors=2, weighted=True, options={"families": families | {"X1": "count"}})
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        model, key = case.model(families=families, errors="t").astype(dtype, jax.numpy), jax.random.key(0)
        state = jax.eval_shape(ivb.init, key, model)
        traced = ivb.step.trace(key, state, model)
    shapes = [jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), tree) for tree in (state, traced.out_info[0])]
    assert shapes[0] == shapes[1]
    assert {leaf.dtype for leaf in jax.tree.leaves(state) if leaf.dtype.kind == "f"} == {np.dtype(dtype)}
    assert has_fixed_control_flow(traced.jaxpr)


@pytest.mark.parametrize("flip", [False, True])
def test_a_fractions_edge_lies_nearer_to_the_bound_than_the_other_values(flip):
    rng = np.random.default_rng(0)
    rates, shares = rng.binomial(10_000, 3e-4, 400) / 10_000, rng.binomial(20, 0.1, 400) / 20
    rates, shares = (1 - rates, 1 - shares) if flip else (rates, shares)
    default, stated = (family_named(text).suited_to(rates) for text in ("fraction", "fraction:0.001"))
    assert (default.edge, stated.edge) == (0.5 / 10_000, 0.001)
    assert family_named(default.text).suited_to(shares).edge == default.edge
    assert "Try another edge" in default.notes(rates, "y")[0]
    assert re.search("larger than what was observed.*'fraction:5e-05'", stated.notes(rates, "y")[0])
    assert family_named("fraction").suited_to(shares) == family_named("fraction")
