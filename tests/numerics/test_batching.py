"""The conditional that gathers those in a batch that need its branch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ivbma_jax.numerics.xla.batching import cond_on_cpu

pytestmark = pytest.mark.versions


def move(needed, x, scale, count):
    return cond_on_cpu(needed, lambda: {"x": jnp.sin(x) * scale, "count": count + 1}, {"x": x, "count": count})


def expected(needed, x, scale, count):
    return {"x": np.where(needed[..., None], np.sin(x) * scale[..., None], x), "count": count + needed}


def assert_agree(found, wanted):
    jax.tree.map(lambda one, other: np.testing.assert_allclose(one, other, rtol=1e-5), found, wanted)


@pytest.mark.parametrize("size", [1, 2, 30])
def test_a_batch_gets_what_each_member_would_alone(size):
    rng, batched = np.random.default_rng(size), jax.jit(jax.vmap(move, (0, 0, None, None)))
    for share in (0, 0.1, 0.5, 1):
        given = rng.random(size) < share, rng.normal(size=(size, 3)).astype(np.float32), np.array(2.0), np.int32(4)
        assert_agree(batched(*given), expected(*given))
        assert_agree(move(given[0][0], given[1][0], *given[2:]), expected(given[0][0], given[1][0], *given[2:]))


@pytest.mark.parametrize("needed_axes", [(0, 0), (0, None), (None, 0), (None, None)])
def test_nested_batches_may_share_any_argument(needed_axes):
    rng = np.random.default_rng(0)
    x, scale, count = rng.normal(size=(5, 4, 3)), rng.normal(size=5), np.arange(4)
    needed = np.resize([True, False, True], [n for n, axis in zip((5, 4), needed_axes, strict=True) if axis == 0])
    nested = jax.vmap(jax.vmap(move, (needed_axes[1], 0, None, 0)), (needed_axes[0], 0, 0, None))
    whole = np.broadcast_to(needed[:, None] if needed_axes == (0, None) else needed, (5, 4))
    assert_agree(nested(needed, x, scale, count), expected(whole, x, scale[:, None], count))


def test_the_branch_is_computed_for_few_more_than_need_it():
    computed = []

    def counted(needed, x):
        def change():
            return jax.pure_callback(lambda x: computed.append(x) or x + 1, x, x, vmap_method="sequential")

        return cond_on_cpu(needed, change, x)

    needed = np.arange(100) % 8 == 0
    np.testing.assert_array_equal(jax.vmap(counted)(needed, jnp.zeros(100)), needed)
    assert len(computed) == 20  # thirteen, in groups of ten


def test_an_accelerator_always_takes_the_branch_with_no_loop():
    traced = jax.jit(jax.vmap(move)).trace(np.ones(9, bool), np.ones((9, 3)), np.ones(9), np.arange(9))
    assert "stablehlo.while" in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert "stablehlo.while" not in traced.lower(lowering_platforms=("cuda",)).as_text()
