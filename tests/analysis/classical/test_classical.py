import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ivmodels.confidence_set import ConfidenceSet
from ivmodels.tests import anderson_rubin_test, inverse_anderson_rubin_test
from linearmodels.iv import IV2SLS, IVGMM, IVLIML
from scipy import optimize, stats

from ivbma_jax.analysis.classical import liml, ordinary_least_squares, two_stage_least_squares
from ivbma_jax.analysis.classical.anderson_rubin import anderson_rubin
from ivbma_jax.analysis.classical.estimators import overidentification
from ivbma_jax.analysis.classical.full import full_model
from ivbma_jax.analysis.classical.sandwich import cluster_counts
from ivbma_jax.analysis.classical.strength import strength
from ivbma_jax.data.formula import from_formula

Z = ["z1", "z2", "z3"]
ONE, TWO = "y ~ w + [a ~ z1 + z2 + z3]", "y ~ w + [a + b ~ z1 + z2 + z3]"
ERRORS = {"plain": {}, "robust": {"robust": True}, "one way": {"cluster": "g"}, "two ways": {"cluster": ["g", "h"]}}


def simulate(seed=0, relevance=1.0, direct=0.0, rows=700):
    rng = np.random.default_rng(seed)
    g, h = rng.integers(40, size=rows), rng.integers(30, size=rows)
    columns = rng.normal(size=(rows, 7)) + 0.5 * rng.normal(size=(40, 7))[g] + 0.5 * rng.normal(size=(30, 7))[h]
    d = pd.DataFrame(columns[:, :4], columns=["w", *Z]).assign(g=g, h=h, one=1.0, f=rng.integers(5, size=rows))
    e, u, v = columns[:, 4:].T * np.sqrt(0.5 + d.z1.to_numpy() ** 2 / 2)
    d["a"], d["b"] = 3 + relevance * (d.z1 + d.z2 / 2) + d.w + u, relevance * (d.z3 - d.z2) + v
    return d.assign(y=d.a + d.w + direct * d.z3 + e + u / 2, p=rng.uniform(0.3, 3, rows))


def covariance_of(errors, frame):
    cluster = ERRORS[errors].get("cluster")
    if cluster is None:
        return {"cov_type": {"plain": "unadjusted"}.get(errors, errors), "debiased": True}
    return {"cov_type": "clustered", "clusters": frame[cluster], "debiased": True}


def wald(response, controls, frame, errors, weights=None):
    model = IV2SLS(response.rename("response"), controls.join(frame[Z]), None, None, weights=weights)
    result = model.fit(**covariance_of(errors, frame))
    return result.params[Z] @ np.linalg.solve(result.cov.loc[Z, Z], result.params[Z])


@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize("options", [{}, {"weights": "p", "absorb": "f"}], ids=["bare", "weighted and absorbed"])
def test_estimates_and_tests_match_linearmodels(errors, options, monkeypatch):
    monkeypatch.setattr("ivbma_jax.analysis.classical.sandwich.BLOCK_CELLS", 1)  # clusters then straddle blocks
    d = simulate()
    data, x, weights = from_formula(TWO, d, **ERRORS[errors], **options), d[["a", "b"]], d.p if options else None
    controls = d[["w"]].join(pd.get_dummies(d.f, prefix="f", dtype=float)) if options else d[["one", "w"]]
    for ours, model in (
        (ordinary_least_squares, IV2SLS(d.y, controls.join(x), None, None, weights=weights)),
        (two_stage_least_squares, IV2SLS(d.y, controls, x, d[Z], weights=weights)),
        (liml, IVLIML(d.y, controls, x, d[Z], weights=weights)),
    ):
        theirs = model.fit(**covariance_of(errors, d))
        np.testing.assert_allclose(ours(data), [theirs.params[["a", "b"]], theirs.std_errors[["a", "b"]]], rtol=1e-6)
    table = strength(full_model(data))
    np.testing.assert_allclose(table["F"], [wald(d[name], controls, d, errors, weights) / 3 for name in "ab"])
    rest = IV2SLS(d.a, controls, d.b, d[Z], weights=weights).fit().resids
    assert table.loc["a", "conditional_F"] == pytest.approx(wald(rest, controls, d, errors, weights) / 2)
    if errors in ("robust", "one way"):
        kind = {"weight_type": "robust"} if errors == "robust" else {"weight_type": "clustered", "clusters": d.g}
        theirs = IVGMM(d.y, controls, x, d[Z], weights=weights, **kind).fit().j_stat.pval
        assert overidentification(full_model(data)) == pytest.approx(theirs)


def test_two_way_j_is_the_least_gmm_criterion():
    d = simulate()
    z, x = d[["one", "w", *Z]].to_numpy(), d[["one", "w", "a"]].to_numpy()
    scores = z * IV2SLS(d.y, d[["one", "w"]], d.a, d[Z]).fit().resids.to_numpy()[:, None]
    linked = np.equal.outer(*[d.g.to_numpy()] * 2) | np.equal.outer(*[d.h.to_numpy()] * 2)
    root = np.linalg.inv(np.linalg.cholesky(scores.T @ linked @ scores))
    (j,) = np.linalg.lstsq(root @ z.T @ x, root @ z.T @ d.y.to_numpy())[1]
    ours = overidentification(full_model(from_formula(ONE, d, cluster=["g", "h"])))
    assert ours == pytest.approx(stats.chi2.sf(j, 2))


def test_effects_nested_in_the_clusters_cost_no_degrees_of_freedom():
    d = simulate()
    within = d - d.groupby("g").transform("mean")
    theirs = IV2SLS(within.y, within[["w"]].assign(one=1), within.a, within[Z]).fit(**covariance_of("one way", d))
    ours = two_stage_least_squares(from_formula(ONE, d, absorb="g", cluster="g"))
    np.testing.assert_allclose(ours[:, 0], [theirs.params["a"], theirs.std_errors["a"]])


@pytest.mark.parametrize("errors", ERRORS)
def test_the_effective_f_follows_its_definition(errors):
    d = simulate()
    first = IV2SLS(d.a, d[["one", "w", *Z]], None, None).fit(**covariance_of(errors, d))
    z = d[Z].to_numpy() - d[["one", "w"]].to_numpy() @ np.linalg.lstsq(d[["one", "w"]], d[Z])[0]
    coef, cov = first.params[Z].to_numpy(), first.cov.loc[Z, Z].to_numpy()
    table = strength(full_model(from_formula(ONE, d, **ERRORS[errors])))
    assert table.loc["a", "effective_F"] == pytest.approx(coef @ z.T @ z @ coef / np.trace(cov @ z.T @ z))


def test_the_critical_value_for_one_instrument_is_the_published_one():
    table = strength(full_model(from_formula("y ~ [a ~ z1]", simulate(), robust=True)))
    assert table.loc["a", "critical_F"] == pytest.approx(23.109, abs=1e-3)


@pytest.mark.parametrize("formula", [ONE, TWO])
def test_plain_sets_match_ivmodels_in_every_shape(formula):
    shapes = set()
    for seed, (relevance, direct) in enumerate([(1, 0), (1, 1), (0, 0), (0.02, 0.15), (0.05, 0.2), (0.1, 0.3)] * 3):
        d = simulate(seed, relevance, direct).eval("y = y + @direct * z2")
        ours = anderson_rubin(full_model(from_formula(formula, d)))[0]
        options = {"C": d[["w"]].to_numpy(), "critical_values": "f"} | (
            {"W": d[["b"]].to_numpy()} if formula == TWO else {}
        )
        arrays = d[Z].to_numpy(), d[["a"]].to_numpy(), d.y.to_numpy()
        for b in (-100, -1, 0.5, 1, 2, 7):
            accepted = anderson_rubin_test(*arrays, np.array([b]), **options)[1] >= 0.05
            assert any(low <= b <= high for low, high in ours) == accepted
        if ours != ((-np.inf, np.inf),):  # where an unidentified other effect lets their test accept every value
            theirs = ConfidenceSet.from_quadric(inverse_anderson_rubin_test(*arrays, **options)).boundaries
            np.testing.assert_allclose(np.ravel(ours), np.ravel(theirs), rtol=1e-6)
        shapes.add((len(ours), bool(np.isinf(ours).any())))
    assert shapes == {(0, False), (1, False), (1, True), (2, True)}


@pytest.mark.parametrize(("relevance", "direct", "pieces"), [(1, 0, 1), (1, 2, 0), (0, 0, 1), (0, 0.5, 2)])
@pytest.mark.parametrize("errors", ["robust", "one way"])
def test_robust_sets_hold_what_a_wald_test_accepts(errors, relevance, direct, pieces):
    d = simulate(1, relevance, direct)
    (ours,) = anderson_rubin(full_model(from_formula(ONE, d, **ERRORS[errors])))
    critical = 3 * stats.f.ppf(0.95, 3, 695) if errors == "robust" else 3 * 39 / 37 * stats.f.ppf(0.95, 3, 37)

    def statistic(b):
        return wald(d.y - b * d.a, d[["one", "w"]], d, errors)

    for end in np.ravel(ours)[np.isfinite(np.ravel(ours))]:
        assert statistic(end) == pytest.approx(critical)
    for b in (-1e4, -3, 0.5, 1, 1.5, 4):
        assert any(low <= b <= high for low, high in ours) == (statistic(b) <= critical)
    assert errors != "robust" or len(ours) == pieces


@pytest.mark.parametrize("errors", ["robust", "one way"])
def test_a_robust_set_for_one_of_two_effects_takes_the_other_at_its_best(errors):
    d = simulate()
    pieces, _ = anderson_rubin(full_model(from_formula(TWO, d, **ERRORS[errors])))
    # The joint test's, with a degree of freedom for each instrument.
    critical = 3 * stats.f.ppf(0.95, 3, 695) if errors == "robust" else 3 * 39 / 37 * stats.f.ppf(0.95, 3, 37)

    def least(b):
        found = optimize.minimize_scalar(lambda c: wald(d.y - b * d.a - c * d.b, d[["one", "w"]], d, errors), (-1, 1))
        return found.fun

    for end in np.ravel(pieces):
        assert least(end) == pytest.approx(critical, rel=1e-5)
    assert any(low < 1 < high for low, high in pieces) == (least(1) < critical)
    assert len(pieces) == 1


def figures(data):
    full = full_model(data)
    return np.hstack([liml(data).ravel(), strength(full).iloc[0], overidentification(full), *anderson_rubin(full)[0]])


@given(st.integers(0, 99), st.sampled_from(list(ERRORS)), st.integers(-8, 8))
def test_order_and_coding_change_nothing(seed, errors, power):
    d = simulate(rows=300)
    moved = d.sample(frac=1, random_state=seed).eval("z2 = z2 + z1").assign(g=lambda d: -d.g, w=lambda d: d.w + 1e4)
    moved["z1"] *= 10.0**power
    found = [figures(from_formula(ONE, frame, **ERRORS[errors])) for frame in (d, moved)]
    np.testing.assert_allclose(*found, rtol=1e-6)


def test_figures_that_need_more_clusters_than_instruments_do_not_exist():
    full = full_model(from_formula(ONE, simulate().eval("g = g % 3"), cluster="g"))
    assert np.isnan([overidentification(full), strength(full).loc["a", "F"]]).all()
    assert strength(full).loc["a", "effective_F"] > 10
    assert anderson_rubin(full) is None


@pytest.mark.parametrize("errors", ["plain", "robust"])
def test_an_identity_among_the_endogenous_variables(errors):
    d = simulate().eval("b = z3 - a - 6")
    data = from_formula(TWO, d, **ERRORS[errors])
    same = from_formula("y ~ w + z3 + [a ~ z1 + z2]", d, **ERRORS[errors])  # in which z3 has b's coefficient
    assert two_stage_least_squares(data)[0] @ [1, -1] == pytest.approx(two_stage_least_squares(same)[0, 0])
    assert liml(data)[0] @ [1, -1] == pytest.approx(liml(same)[0, 0])
    assert np.isfinite(strength(full_model(data))).all(axis=None)
    for ((low, high),), truth in zip(anderson_rubin(full_model(data)), liml(data)[0], strict=True):
        assert low < truth < high


def test_every_nested_factor_gets_its_degrees_of_freedom_back():
    rng, row = np.random.default_rng(0), np.arange(360)
    d = pd.DataFrame(rng.normal(size=(360, 3)), columns=["y", "a", "z1"]).eval("a = a + z1")
    d = d.assign(firm=row // 6, state=row // 18, year=row % 6)
    data = from_formula("y ~ [a ~ z1]", d, absorb=["firm", "state^year"], cluster="state")
    within = pd.DataFrame({"y": data.y, "a": data.x[:, 0], "z1": data.z[:, 0], "state": d.state})
    np.testing.assert_allclose(
        two_stage_least_squares(data), two_stage_least_squares(from_formula("y ~ [a ~ z1]", within, cluster="state"))
    )


@pytest.mark.parametrize("errors", [{"robust": True}, {"cluster": "g"}, {"cluster": ["h", "g"]}])
def test_singletons_change_no_standard_error_and_are_no_clusters(errors):
    d = simulate()
    d = d.assign(g=d.g % 5)
    # Row 0 is alone in its level of g, and row 1 is alone in its level of h once row 0 is set aside.
    extra = d.head(40).assign(g=np.r_[100, 0, 102:140], h=np.r_[200, 200, d.h[2:40]])
    few, padded = (from_formula(ONE, rows, absorb=["g", "h"], **errors) for rows in (d, pd.concat([d, extra])))
    np.testing.assert_allclose(two_stage_least_squares(padded), two_stage_least_squares(few))
    assert cluster_counts(padded) == cluster_counts(few)
    assert any("only 5 clusters, besides 39 of singletons" in note for note in padded.notes) == ("cluster" in errors)
