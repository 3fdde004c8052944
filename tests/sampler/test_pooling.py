"""The parts of the pooled step, each against something exact. The whole is checked against NUTS in test_sites."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ivbma_jax as ivb
from ivbma_jax.model.shift import shift_effects
from ivbma_jax.sampler.pooling import Hyperprior, draw_population, site_likelihood


@pytest.fixture(autouse=True)
def doubles():
    with jax.enable_x64(True):
        yield


def any_state(model, exogenous=False):
    rng, layout = np.random.default_rng(0), model.layout
    outcome = np.arange(len(layout.outcome_terms)) < len(layout.outcome_terms) - 1  # without the last control
    stages = np.tile(np.array(layout.first_stage_terms) != layout.names.controls[-1], (layout.endogenous, 1))
    cov = 0.3 + np.eye(1 + layout.endogenous)
    cov[0, 1:] = cov[1:, 0] = 0 if exogenous else 0.4
    coef = [rng.normal(size=mask.shape) * mask for mask in (outcome, stages)]
    return ivb.State(coef[0], outcome, coef[1], stages, cov, np.array(1.3), np.ones(len(cov)))


def test_a_shift_changes_only_what_the_controls_cannot_fit(rows):
    w, z = np.c_[100 + rows.w1 + rows.z1, rows.w2], rows[["z1", "z2"]].to_numpy() + 7
    model = ivb.Model.from_arrays(rows.y, rows.x, z, w)
    state, exogenous = any_state(model), np.c_[np.ones(60), w, z]
    fitted = exogenous @ state.first_stage_coef[0]

    def nu(state):
        error = rows.y - np.c_[rows.x, exogenous[:, :3]] @ state.outcome_coef
        return error - state.error_cov[0, 1] / state.error_cov[1, 1] * (rows.x - fitted)

    shifted = shift_effects(state, model, jnp.array([0.3]))
    left = fitted - exogenous[:, :2] @ np.linalg.lstsq(exogenous[:, :2], fitted)[0]
    np.testing.assert_allclose(nu(state) - nu(jax.tree.map(np.asarray, shifted)), 0.3 * left, atol=1e-5)
    assert shifted.outcome_coef[-1] == 0
    assert np.linalg.det(shifted.error_cov) == pytest.approx(np.linalg.det(state.error_cov))
    back = shift_effects(shifted, model, jnp.array([-0.3]))
    jax.tree.map(lambda one, other: np.testing.assert_allclose(1.0 * one, 1.0 * other, atol=1e-10), back, state)
    with pytest.raises(ivb.InputError, match="probit"):
        shift_effects(state, ivb.Model.from_arrays(rows.y > 2, rows.x, z, w, families={"Y": "probit"}), jnp.ones(1))


@pytest.mark.parametrize(("fields", "options"), [({"exogeneity": 0.5, "g_prior": "unit"}, {}), ({}, {"robust": True})])
def test_a_sites_likelihood_is_the_normal_that_three_points_give(frame, fields, options):
    prior = ivb.Prior(coefficients={"x": (0, 1), "v": (0.2, 0.5)}, **fields)
    frame = frame.assign(v=frame.z2 + np.sin(np.arange(200)))
    model = ivb.Model.from_formula("y ~ w1 + w2 + [x + v ~ z1 + z2]", frame, prior=prior, **options)
    state, direction = any_state(model, "exogeneity" in fields), np.array([0.0, 1.0])
    estimate, variance = site_likelihood(state, model, direction)
    changes = np.array([-2.0, 0.1, 0.7, 3.0])
    along = [ivb.log_density(shift_effects(state, model, change * direction), model) for change in changes]
    effects = state.outcome_coef[1] + changes
    normal = stats.norm.logpdf(effects, estimate, np.sqrt(variance)) + stats.norm.logpdf(effects, 0.2, 0.5)
    np.testing.assert_allclose(np.diff(along), np.diff(normal), rtol=1e-7)


def test_the_population_leaves_its_joint_distribution_with_the_estimates_invariant():
    """Geweke's test: a draw from the prior, data given it, and some updates must give a draw from the prior."""
    rng, count, variances = np.random.default_rng(0), 20_000, np.array([0.01, 0.1, 0.3, 1.0, 50.0])
    mean, sd = rng.normal(0.3, 0.7, count), np.abs(rng.normal(0, 0.4, count))
    estimates = rng.normal(mean[:, None], np.sqrt(sd[:, None] ** 2 + variances))

    def updates(key, estimates, sd):
        def update(sd, key):
            population, effects = draw_population(key, estimates, variances, sd, Hyperprior(0.3, 0.7, 0.4))
            return population.sd, (population, effects)

        return jax.tree.map(lambda draws: draws[-1], jax.lax.scan(update, sd, jax.random.split(key, 4))[1])

    (means, sds), effects = jax.jit(jax.vmap(updates))(jax.random.split(jax.random.key(0), count), estimates, sd)
    normals = [(means - 0.3) / 0.7, *((effects - means[:, None]) / sds[:, None]).T]
    normals += [*((estimates - effects) / np.sqrt(variances)).T]
    p_values = [stats.kstest(values, "norm").pvalue for values in normals] + [
        stats.kstest(sds / 0.4, "halfnorm").pvalue
    ]
    assert min(p_values) > 1e-3 / len(p_values)
    assert (sds != sd).mean() > 0.99
