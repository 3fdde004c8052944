"""The jackknife against refits, and the precision's independence of how a model is written."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ivbma_jax as ivb
from ivbma_jax.data.arrays import from_arrays
from ivbma_jax.data.formula import from_formula
from ivbma_jax.data.reduction import arrange
from ivbma_jax.likelihood.clustering import jackknife as module
from ivbma_jax.likelihood.clustering.jackknife import RowSource, jackknife
from ivbma_jax.likelihood.clustering.reduced_form import reduced_form

FORMULA = "y ~ w1 + w2 + [x ~ z1 + z2 + z3]"


def panel(clusters=30, size=8, seed=0):
    rng, (g, t) = np.random.default_rng(seed), np.divmod(np.arange(clusters * size), size)
    w1, w2, z1, z2, z3, eta, nu = rng.normal(size=(7, len(g))) + rng.normal(size=(7, clusters))[:, g]
    x = z1 + 0.5 * z2 + w1 + eta
    columns = {"y": 0.5 * x + w2 + eta + nu * abs(z1), "x": x, "w1": w1, "w2": w2, "z1": z1, "z2": z2, "z3": z3}
    return pd.DataFrame(columns | {"g": g, "t": t, "n": rng.integers(1, 4, len(g))})


def form_of(formula, frame, **options):
    data = from_formula(formula, frame, **options)
    found = reduced_form(data, np.eye(data.x.shape[1]))
    rows = found.basis @ arrange(data.reduction, data.names, data.intercept, False)[0]
    return found, rows


def information(formula, frame, **options):
    """The precision between x and y, which no basis affects."""
    found, rows = form_of(formula, frame, **options)
    return rows[:, [0, -1]].T @ found.precision @ rows[:, [0, -1]]


@given(st.lists(st.sampled_from([1, 2, 3, 9, 300]), min_size=8, max_size=14), st.integers(0, 99))
def test_the_jackknife_is_what_refits_give(sizes, seed):
    rng = np.random.default_rng(seed)
    codes = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    basis, responses = np.linalg.qr(rng.normal(size=(len(codes), 3)))[0], rng.normal(size=(len(codes), 2))
    coef, further = basis.T @ responses, rng.normal(size=(len(codes), 1))
    errors = responses - basis @ coef
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "BLOCK_CELLS", 1)  # so that large clusters come in pieces
        found = jackknife(RowSource(np.hstack([basis, errors, further]).__getitem__, 3, 2, 1), codes)
    refits = [np.linalg.lstsq(basis[codes != g], responses[codes != g])[0] for g in range(len(sizes))]
    changes = (coef - refits).swapaxes(1, 2).reshape(len(sizes), -1)
    np.testing.assert_allclose(found.changes, changes.T @ changes, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(found.further, (np.bincount(codes, further[:, 0] * errors[:, 0]) ** 2).sum())


def test_a_further_outcome_leaves_the_first_ones_covariance_as_it_was():
    """With one direction in each space and many clusters, shrinkage has nothing to act on."""
    frame = panel(clusters=3000, size=3).assign(v=lambda rows: rows.y + rows.w1 * rows.z1 + rows.z2)
    alone, joint = (form_of(f"{left} ~ 0 + [x ~ z1]", frame, cluster="g")[0] for left in ("y", "v + y"))
    estimates, slopes = np.linalg.inv(joint.precision[:, :, 0, 0]), np.linalg.inv(joint.precision[:2, :2, 1, 1])
    np.testing.assert_allclose(estimates[1:, 1:], np.linalg.inv(alone.precision[:, :, 0, 0]), rtol=1e-4)
    assert slopes[1, 1] == pytest.approx(1 / alone.precision[0, 0, 1, 1], rel=1e-4)


def test_one_weighted_instrument_has_the_jackknife_of_its_slope():
    frame = panel()
    found, rows = form_of("y ~ 0 + [x ~ z1]", frame, cluster="g", weights="n")
    z, x, y = (frame[name].to_numpy() * np.sqrt(frame.n.to_numpy()) for name in ("z1", "x", "y"))
    nu = y - x * np.linalg.lstsq(np.c_[x, z], y)[0][0]
    slopes = np.array(
        [
            z[kept] @ np.c_[nu, x][kept] / (z[kept] @ z[kept])
            for kept in np.arange(-1, 30)[:, None] != frame.g.to_numpy()
        ]
    )
    changes = slopes[1:] - slopes[0]
    covariance = np.linalg.inv(found.precision[:, :, 0, 0]) / rows[0, 1] ** 2
    np.testing.assert_allclose(covariance, 29 / 30 * changes.T @ changes, atol=0.005 * covariance.max())


@pytest.mark.parametrize("options", [{"cluster": "g"}, {"cluster": ["g", "t"]}, {"robust": True, "weights": "n"}])
def test_order_and_coding_change_nothing(options):
    frame = panel()
    recoded = frame.assign(w1=2000 + frame.w1 + 3 * frame.w2, z2=1e-4 * (frame.z2 - frame.z3 + frame.w1), g=-frame.g)
    other = information("y ~ w2 + w1 + [x ~ z3 + z1 + z2]", recoded.sample(frac=1, random_state=0), **options)
    np.testing.assert_allclose(other, information(FORMULA, frame, **options), rtol=1e-6)


def test_robust_is_a_cluster_for_each_row():
    frame = panel().reset_index()
    np.testing.assert_allclose(information(FORMULA, frame, robust=True), information(FORMULA, frame, cluster="index"))


@pytest.mark.parametrize(
    "options", [{"robust": True}, {"robust": True, "absorb": "g"}, {"cluster": "g", "absorb": "g"}]
)
def test_independent_errors_give_the_plain_precision(options):
    """With pairs of rows, absorbed effects halve the residuals' variance."""
    normal = np.random.default_rng(0).normal(size=(20_000, 7))
    frame = pd.DataFrame(normal, columns=["y", "x", "w1", "w2", "z1", "z2", "z3"]).assign(g=np.arange(20_000) // 2)
    found, _ = form_of(FORMULA, frame, **options)
    # Each entry has a standard error of at most 0.02.
    np.testing.assert_allclose(found.precision[:, :, :5, :5], np.eye(2)[:, :, None, None] * np.eye(5), atol=0.09)


@pytest.mark.parametrize(
    ("formula", "clusters", "ways"),
    [
        (FORMULA, 2, "g"),
        (FORMULA, 4, ["g", "t"]),
        ("y ~ C(g) + w1 + [x ~ z1]", 12, "g"),
        ("y ~ w1 + [x + I(w1 + z1 - x) ~ z1 + z2]", 12, "g"),
    ],
)
def test_the_precision_stays_proper(formula, clusters, ways):
    """With fewer clusters than columns, dummies that a cluster alone determines, and an identity."""
    found, rows = form_of(formula, panel(clusters), cluster=ways)
    k = rows.shape[1] - len(found.precision)
    root = np.kron(np.linalg.cholesky(found.covariance), np.eye(k))
    relative = np.linalg.eigvalsh(root.T @ np.block([list(row) for row in found.precision[..., :k, :k]]) @ root)
    assert 1e-3 < relative[0] < relative[-1] < 8 * clusters


def test_two_ways_are_no_surer_than_either():
    both, *each = (form_of(FORMULA, panel(), cluster=ways)[0].precision for ways in (["g", "t"], "g", "t"))
    for one in each:
        assert np.linalg.eigvalsh(np.block([list(row) for row in one - both]))[0] > -1e-9


def test_a_jackknife_far_slower_than_the_fit_is_refused(monkeypatch):
    monkeypatch.setattr("ivbma_jax.likelihood.clustering.reduced_form._MOST_WORK", 0)
    y, x, z = np.split(np.random.default_rng(0).normal(size=(100, 12)), [1, 6], 1)
    with pytest.raises(ivb.InputError, match="robust would take far longer"):
        reduced_form(from_arrays(y, x, z, robust=True), np.eye(5))
    assert reduced_form(from_arrays(y, x, z, cluster=np.arange(100) % 40), np.eye(5)).count > 0


@pytest.mark.parametrize(("rows", "endogenous", "columns", "text"), [(12, 1, 20, "too few"), (400, 20, 120, "2,500")])
def test_sizes_that_cannot_work_are_refused(rows, endogenous, columns, text):
    y, x, z = np.split(np.random.default_rng(0).normal(size=(rows, 1 + endogenous + columns)), [1, 1 + endogenous], 1)
    with pytest.raises(ivb.InputError, match=f"robust.*{text}"):
        reduced_form(from_arrays(y, x, z, robust=True), np.eye(endogenous))
