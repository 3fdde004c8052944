"""Drèze's and Jeffreys's priors, against quadrature on the joint posterior of β and the first stage."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ivbma_jax as ivb
from ivbma_jax.data.formula import from_formula
from ivbma_jax.run.mixing import mixing
from ivbma_jax.run.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::ivbma_jax.DataWarning")
LEVELS = np.array([0.025, 0.1, 0.3, 0.5, 0.7, 0.9, 0.975])


@pytest.fixture(scope="module")
def weak(make_frame):
    """The first-stage F is about 3, so the tails matter."""
    frame = make_frame(rows=40, seed=1)
    return frame.assign(x=frame.x - 0.45 * frame.z1, y=frame.y - 0.225 * frame.z1)


def by_quadrature(frame, prior):
    """The quantiles of β and of z1's coefficient. Σ integrates out as an inverse Wishart, and the controls flat."""
    controls = np.c_[np.ones(len(frame)), frame.w1, frame.w2]
    columns = frame[["y", "x", "z1", "z2"]].to_numpy()
    y, x, *z = (columns - controls @ np.linalg.lstsq(controls, columns)[0]).T
    z, n, k = np.transpose(z), len(frame) - 3, 2
    # β is gridded by its angle, which covers the tails. There the first stage shrinks as 1 / β, and so does its grid.
    angles, lengths = (np.arange(400) + 0.5) / 400 * np.pi - np.pi / 2, np.linspace(-2.2, 2.2, 161)
    betas, grid = np.tan(angles), np.stack(np.meshgrid(lengths, lengths), -1).reshape(-1, 2)
    log_density, slopes = [], []
    for angle, beta in zip(angles, betas, strict=True):
        stage, error = grid * np.cos(angle), y - beta * x
        explained = ((stage @ (z.T @ z)) * stage).sum(1)
        cross, squares = error @ x - stage @ (z.T @ error), x @ x - 2 * stage @ (z.T @ x) + explained
        values = -(n + k) / 2 * np.log(error @ error * squares - cross**2)  # the two grids' Jacobians cancel
        if prior == "jeffreys":
            values += (k - 1) / 2 * np.log(error @ error) + np.log(explained + 1e-300) / 2
        log_density.append(values)
        slopes.append(stage[:, 0])
    weights = np.exp(log_density - np.max(log_density))
    weights /= weights.sum()
    of_beta = np.interp(LEVELS, weights.sum(1).cumsum(), angles + np.pi / 800)
    return np.tan(of_beta), np.quantile(slopes, LEVELS, weights=weights, method="inverted_cdf")


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["jeffreys", "dreze"])
@pytest.mark.parametrize("batch", [1, pytest.param(8, marks=pytest.mark.exhaustive)], ids=["sequential", "lock-step"])
def test_the_posterior_matches_quadrature(formula, weak, prior, batch):
    fit = ivb.fit(formula, weak, prior=prior, average=False, draws=8000, batch=batch)
    assert fit.convergence.converged and fit.acceptance()["effects"] > 0.3
    draws = fit.draws["outcome_coef"][..., 0], fit.draws["first_stage_coef"][..., 0, 3]
    for values, quantiles in zip(draws, by_quadrature(weak, prior), strict=True):
        below = mixing(values[..., None] < quantiles)
        assert (np.abs(below.mean - LEVELS) < 4 * below.mcse + 0.002).all()  # the grid is good to 0.002
    assert "no mean or sd" in str(fit) and "median" in str(fit)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_with_two_endogenous_variables_the_draws_obey_steins_identities():
    """Under the density p, the score has mean 0, and its product with its own parameter has mean -1."""
    random = np.random.default_rng(0)
    z, w, errors = random.normal(size=(60, 4)), random.normal(size=(60, 1)), random.normal(size=(60, 3))
    x = 2 * z[:, :2] + 0.5 * z[:, 2:] + w + errors[:, 1:] + errors[:, :1]

    def iterate(state, key):
        state = ivb.step(key, state, model, "sequential")[0]
        parts = {name: getattr(state, name) for name in ("outcome_coef", "first_stage_coef", "error_cov")}
        scores = jax.grad(lambda parts: ivb.log_density(dataclasses.replace(state, **parts), model))(parts)
        scores["error_cov"] *= 2 - jnp.eye(3)  # an entry off the diagonal stands twice
        return state, [
            jnp.concatenate([leaf.ravel() for leaf in tree.values()]) for tree in (dict(sorted(parts.items())), scores)
        ]

    with jax.enable_x64(True):
        model = ivb.Model.from_arrays(x.sum(1) + errors[:, 0], x, z, w, prior="jeffreys", average=False)
        keys = jax.random.split(jax.random.key(0), 20_000)
        values, scores = (np.asarray(each)[100:] for each in jax.lax.scan(iterate, ivb.init(keys[0], model), keys)[1])
    found = mixing(np.hstack([scores, scores * (values - values.mean(0)) + 1])[None])
    assert np.abs(found.mean / found.mcse).max() < 4


@pytest.mark.slow
def test_sensitivity_takes_them_and_jeffreys_follows_liml_where_dreze_does_not(formula):
    random = np.random.default_rng(0)
    z, (eta, nu, w) = random.normal(size=(400, 5)), random.normal(size=(3, 400))
    frame = pd.DataFrame(z).add_prefix("z").assign(w=w, x=0.09 * z.sum(1) + eta)
    frame["y"] = frame.x + 0.95 * eta + 0.3 * nu
    found = ivb.sensitivity("y ~ w + [x ~ z0 + z1 + z2 + z3 + z4]", frame, ["jeffreys", "dreze"], draws=1000)
    classical, medians = found.fits["jeffreys"].diagnostics().comparison.loc["x"], found.effects().loc["x", "median"]
    assert abs(medians["jeffreys"] - classical["liml"]) < 0.2 * classical["liml_se"]
    assert abs(medians["dreze"] - classical["liml"]) > abs(medians["jeffreys"] - classical["liml"])
    assert "Drèze's prior" in found.fits["dreze"].table()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ w1 + [x ~ z1 + z2]", {"average": True}, "improper.*Bayes factors.*average=False"),
        ("y ~ w1 + [x ~ z1]", {"prior": "dreze"}, "improper posterior without an instrument to spare"),
        ("y ~ [x ~ z1]", {"prior": ivb.Prior(diffuse="jeffreys", slab_scale=2)}, "slab_scale cannot be stated"),
        ("y ~ [x ~ z1]", {"errors": "t"}, "normal errors"),
        ("y ~ [x ~ z1]", {"kernel": "mc3"}, "kernel='scan'"),
        ("y + w1 ~ [x ~ z1]", {}, "one outcome"),
        ("y ~ x + w1", {}, "brackets"),
    ],
)
def test_what_would_not_be_proper_is_refused(rows, formula, options, message):
    with pytest.raises(ivb.InputError, match=message):
        Settings.parse(**{"prior": "jeffreys", "average": False} | options).model(from_formula(formula, rows))
