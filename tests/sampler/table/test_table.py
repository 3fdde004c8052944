"""The sweep table against dense linear algebra."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ivbma_jax.sampler.table.schedule import LOCK_STEP, SEQUENTIAL, LockStep
from ivbma_jax.sampler.table.table import Regression

SIZE = 6
masks = st.lists(st.booleans(), min_size=SIZE, max_size=SIZE).map(np.array)


def regression(seed, with_slab):
    rng = np.random.default_rng(seed)
    scales = 10.0 ** rng.integers(-4, 5, SIZE)
    design, other = ((rng.normal(size=(12, SIZE)) + rng.normal(size=(12, 1))) * scales for _ in range(2))
    slab = other.T @ other / 10 if with_slab else None
    return Regression(design.T @ design, design.T @ rng.normal(size=12), scales**2 * rng.uniform(0.1, 2, SIZE), slab)


def dense(problem, mask):
    """The log marginal likelihood, and the posterior mean and covariance."""
    block = np.ix_(mask, mask)
    prior = (np.diag(problem.ridge) + (0 if problem.slab is None else problem.slab))[block]
    covariance = np.linalg.inv(problem.precision[block] + prior)
    mean = covariance @ problem.linear[mask]
    return (
        (mean @ problem.linear[mask] + np.linalg.slogdet(prior)[1] + np.linalg.slogdet(covariance)[1]) / 2,
        mean,
        covariance,
    )


@functools.partial(jax.jit, static_argnums=0)
def read(schedule, problem, detour, mask):
    problem = problem._replace(least_pivot=1e-11)

    def table(normal):
        return schedule.visit(
            schedule.table(problem, detour, normal, spare=SIZE, accumulates=True),
            lambda view: view.at(view.included != mask),
        )

    centre = table(np.zeros(SIZE))
    root = (jax.lax.map(lambda normal: table(normal).draw(), np.eye(SIZE)) - centre.draw()[None]).T
    return (
        centre.log_bayes_factors(),
        centre.interactions(slice(3), slice(3, None)),
        centre.draw(),
        root,
        centre.log_bayes_factor,
    )


@pytest.mark.parametrize(
    "schedule",
    [SEQUENTIAL, LOCK_STEP, LockStep(narrow=0), LockStep(cpu_block=6, narrow=0)],
    ids=["sequential", "lock-step", "blocks-of-4", "blocks-of-6"],
)
@pytest.mark.parametrize("with_slab", [False, True])
@given(seed=st.integers(0, 1000), detour=masks, mask=masks)
def test_any_route_to_a_model_gives_its_bayes_factors_and_posterior(schedule, with_slab, seed, detour, mask):
    problem, unit = regression(seed, with_slab), np.eye(SIZE, dtype=bool)
    with jax.enable_x64(True):
        factors, interactions, mean, root, evidence = map(np.asarray, read(schedule, problem, detour, mask))
    expected = [dense(problem, mask | one)[0] - dense(problem, mask & ~one)[0] for one in unit]
    np.testing.assert_allclose(factors, expected, atol=3e-6)

    here, expected_mean, covariance = dense(problem, mask)
    assert evidence == pytest.approx(here, abs=1e-5)
    sd = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(mean[mask] / sd, expected_mean / sd, atol=1e-8)
    np.testing.assert_allclose(
        (root @ root.T)[np.ix_(mask, mask)] / np.outer(sd, sd), covariance / np.outer(sd, sd), atol=1e-8
    )
    assert not mean[~mask].any()
    if not with_slab:
        score = lambda flip: dense(problem, mask ^ flip)[0]  # noqa: E731
        pairs = [score(a | b) - score(a) - score(b) + here for a, b in zip(unit[:3], unit[3:], strict=True)]
        np.testing.assert_allclose(interactions, pairs, atol=1e-6)


@given(seed=st.integers(0, 1000), mask=masks)
def test_a_table_for_drawing_gives_the_same_posterior(seed, mask):
    problem = regression(seed, with_slab=True)
    with jax.enable_x64(True):
        both = [read(SEQUENTIAL, each, mask, mask)[2:4] for each in (problem, problem.for_drawing())]
    whole, lighter = jax.tree.map(np.asarray, both)
    sd = np.linalg.norm(whole[1], axis=1) + ~mask
    np.testing.assert_allclose(lighter[0] / sd, whole[0] / sd, atol=1e-8)
    np.testing.assert_allclose(lighter[1] / sd[:, None], whole[1] / sd[:, None], atol=1e-8)


def test_a_collinear_column_has_no_probability_under_a_g_prior():
    design = np.random.default_rng(0).normal(size=(12, SIZE))
    design[:, 2] = design[:, 0] - 3 * design[:, 1]
    problem = Regression(design.T @ design, design.T @ np.arange(12.0), np.zeros(SIZE), design.T @ design / 12)
    mask = np.arange(SIZE) < 2
    with jax.enable_x64(True):
        factors = np.asarray(read(SEQUENTIAL, problem, mask, mask)[0])
    assert list(np.isfinite(factors)) == [True, True, False, True, True, True]
    assert factors[2] == -np.inf
