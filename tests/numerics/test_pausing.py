"""A function that is cut at a conditional computes what it did whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from ivbma_jax.numerics.xla.pausing import Pausable

pytestmark = pytest.mark.versions

TABLE = np.arange(3, dtype=np.float32)


def function(key, inputs):
    """The second of its three conditionals is the largest that chooses by value."""
    first, second = jax.random.split(key)
    x = lax.cond(inputs["x"][1] > 0, jnp.cos, jnp.sin, inputs["x"]) * TABLE + jax.random.normal(first, (3,))
    y = lax.cond(inputs["x"][0] > 0, lambda: jnp.exp(jnp.sin(jnp.cos(x) * x) + inputs["x"]), lambda: -x)
    noise = lax.platform_dependent(cpu=lambda: jax.random.gamma(second, 2.0), default=lambda: jnp.float32(1))
    return {"y": y + noise, "earlier": x, "given": inputs["x"], "constant": 2}


@pytest.mark.parametrize("x", [[1, 1, 2], [1, -1, 2], [-1, 1, 2]])
def test_the_parts_give_what_the_whole_does_and_pause_only_for_the_branch(x):
    arguments = jax.random.key(0), {"x": np.array(x, np.float32)}
    cut = Pausable(function, jax.random.key(1), {"x": TABLE})
    pause, result = jax.jit(cut.run)(cut.unpaused(), *arguments)
    assert pause.is_paused == (x[0] > 0)
    if pause.is_paused:
        pause = pause._replace(branch=jax.jit(cut.take_branch)(pause.earlier, *arguments))
        pause, result = jax.jit(cut.run)(pause, *arguments)
    assert not pause.is_paused
    jax.tree.map(lambda one, other: np.testing.assert_allclose(one, other, rtol=1e-5), result, function(*arguments))


def test_a_function_without_a_conditional_is_refused():
    with pytest.raises(ValueError, match="no conditional"):
        Pausable(jnp.sin, TABLE)
