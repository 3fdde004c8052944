"""`init` and `step` inside a user's own transformations."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from control_flow import counts_to_a_constant, has_fixed_control_flow, while_loops

import ivbma_jax as ivb


def arrays(seed, rows=30):
    rng = np.random.default_rng(seed)
    return (
        rng.normal(size=rows),
        rng.normal(size=(rows, 2)),
        rng.normal(size=(rows, 2)),
        rng.normal(size=(rows, 2)),
    )


@pytest.mark.slow
def test_hundreds_of_chains_over_keys_and_models_are_identified_at_every_draw():
    """The instruments are pure noise, so only the rule keeps them in."""

    def chain(key, *data):
        model = ivb.Model.from_arrays(*data, prior="paper")
        first = ivb.init(key, model)
        _, (states, infos) = jax.lax.scan(
            lambda state, key: (lambda both: (both[0], both))(ivb.step(key, state, model)),
            first,
            jax.random.split(key, 20),
        )
        return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, states), infos

    stacked = map(np.stack, zip(*(arrays(seed) for seed in range(200)), strict=True))
    states, infos = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 200), *stacked)
    assert states.outcome_coef.dtype == np.float32
    assert infos.finite.all()
    outcome = np.pad(states.outcome_included[..., 2:], ((0, 0), (0, 0), (0, 2)))
    instruments = np.asarray(states.first_stage_included) & ~outcome[:, :, None]
    seats = [instruments[..., 0, a] & instruments[..., 1, b] for a, b in itertools.permutations(range(5), 2)]
    assert np.any(seats, axis=0).all()
    assert (np.asarray(states.outcome_coef != 0) == np.asarray(states.outcome_included)).all()
    starts = np.c_[states.outcome_included[:, 0], states.first_stage_included[:, 0].reshape(200, -1)]
    assert len(np.unique(starts, axis=0)) > 100


def test_a_traced_model_equals_one_built_from_numpy():
    with jax.enable_x64(True):
        built, traced = ivb.Model.from_arrays(*arrays(0)), jax.jit(ivb.Model.from_arrays)(*arrays(0))
        for part in (
            lambda model: model.units,
            lambda model: model.error_prior,
            lambda model: model.columns.gram,
        ):
            jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), part(built), part(traced))


def test_new_data_keep_the_priors_scales():
    y, *others = arrays(0)
    with jax.enable_x64(True):
        model = ivb.Model.from_arrays(y, *others)
        changed = model.with_data(y=100 * y)
        jax.tree.map(
            np.testing.assert_array_equal,
            (model.units, model.slab, model.error_prior),
            (changed.units, changed.slab, changed.error_prior),
        )
        squares = (np.asarray(changed.columns.responses)[:, 0] ** 2).sum()
    assert squares == pytest.approx((((100 * y - y.mean()) / y.std()) ** 2).sum())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "options", [{"kernel": "mc3"}, {"errors": "t"}, {"errors": "mixture"}, {"families": {"Y": "probit"}}]
)
def test_step_keeps_its_models_dtype_and_shapes_without_rank_promotion(options, dtype):
    y, *others = (array.astype(dtype) for array in arrays(0))
    prior = ivb.Prior() if "mixture" in options.values() else ivb.Prior(g_prior="hyper", exogeneity=True, max_size=3)
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        model = ivb.Model.from_arrays((y > 0).astype(dtype), *others, prior=prior, **options)
        state = jax.eval_shape(ivb.init, jax.random.key(0), model)
        assert jax.eval_shape(ivb.step, jax.random.key(0), state, model)[0] == state
    assert {leaf.dtype for leaf in jax.tree.leaves(state)} == {np.dtype(dtype), np.dtype(bool)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda model: model.with_data(y=np.zeros(5)), "y has 5"),
        (lambda model: model.with_data(Z=np.zeros((30, 3))), "Z has 3 columns"),
        (lambda model: model.with_data(W=np.full((30, 2), np.inf)), "Column 1 of W"),
        (jax.jit(lambda model: model.with_prior("paper")), "select_intercept"),
        (jax.jit(lambda model: model.with_prior(ivb.Prior(doubtful_instruments=True))), "doubtful_instruments"),
    ],
)
def test_changes_that_do_not_fit_the_model_are_named(change, message):
    with pytest.raises(ivb.InputError, match=message):
        change(ivb.Model.from_arrays(*arrays(0)))


@pytest.mark.parametrize("prior", ["paper", ivb.Prior(doubtful_instruments=True)], ids=["centring", "size"])
def test_a_prior_that_changes_the_columns_gives_the_model_that_it_would_have_built(prior):
    with jax.enable_x64(True):
        changed = ivb.Model.from_arrays(*arrays(0)).with_prior(prior)
        built = ivb.Model.from_arrays(*arrays(0), prior=prior)
    assert jax.tree.structure(changed) == jax.tree.structure(built)
    jax.tree.map(lambda one, other: np.testing.assert_allclose(one, other, atol=1e-9), changed, built)


KINDS = {
    "default": {},
    "mc3": {"kernel": "mc3", "prior": "paper"},
    "rugged": {
        "prior": ivb.Prior(
            doubtful_instruments=True, exogeneity=True, max_size=3, groups={"g": ["W1", "W2"]}, g_prior="hyper"
        )
    },
    "probit-t": {"families": {"Y": "probit"}, "errors": "t"},
    "mixture": {"errors": "mixture"},
}


def test_a_loop_of_unknown_length_is_told_from_one_that_counts():
    def loops(function):
        return list(map(counts_to_a_constant, while_loops(jax.make_jaxpr(jax.jit(function))(np.int32(5)).jaxpr)))

    assert loops(lambda _: jax.lax.while_loop(lambda i: i < 9, lambda i: i + 4, np.int32(0))) == [True]
    assert loops(lambda n: jax.lax.while_loop(lambda i: i < n, lambda i: i + 4, np.int32(0))) == [False]
    assert loops(lambda n: jax.lax.while_loop(lambda i: i < 9, lambda i: i + n, np.int32(0))) == [False]


def test_a_conditional_counts_unless_only_a_cpu_runs_it():
    def choice(x):
        return jax.lax.cond(x > 0, jnp.sin, jnp.cos, x)

    def is_fixed(**branches):
        return has_fixed_control_flow(jax.make_jaxpr(lambda x: jax.lax.platform_dependent(x, **branches))(1.0))

    assert is_fixed(cpu=choice, default=jnp.sin)
    assert not is_fixed(cpu=jnp.sin, default=choice)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_on_a_gpu_a_step_has_no_conditional_no_open_loop_and_no_rounded_product(kind):
    y, *others = (array.astype(np.float32) for array in arrays(0))
    model = ivb.Model.from_arrays((y > 0).astype(np.float32), *others, **KINDS[kind])
    key = jax.random.key(0)
    traced = jax.jit(
        lambda key, model: ivb.step(key, ivb.init(key, model), model.with_data(y=model.rows[:, -1]))
    ).trace(key, model)
    assert has_fixed_control_flow(traced.jaxpr)
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


def test_a_derivative_through_the_step_is_refused_unless_it_is_stopped(frame):
    key = jax.random.key(0)

    def effect(scale, stop=lambda tree: tree):
        model = ivb.Model.from_arrays(scale * frame.y.to_numpy(), frame.x.to_numpy(), frame[["z1", "z2"]].to_numpy())
        state = ivb.step(key, *stop((ivb.init(key, model), model)))[0]
        return scale * state.outcome_coef[0]

    with pytest.raises(ivb.InputError, match=r"no derivative.*log_density"):
        jax.eval_shape(jax.grad(effect), 1.0)
    assert jax.eval_shape(jax.grad(lambda scale: effect(scale, jax.lax.stop_gradient)), 1.0).shape == ()


def test_an_unknown_schedule_is_refused(frame):
    model = ivb.Model.from_arrays(frame.y.to_numpy(), frame.x.to_numpy(), frame[["z1", "z2"]].to_numpy())
    with pytest.raises(ivb.InputError, match='"lock-step" or "sequential"'):
        ivb.step(jax.random.key(0), jax.eval_shape(ivb.init, jax.random.key(0), model), model, "parallel")
