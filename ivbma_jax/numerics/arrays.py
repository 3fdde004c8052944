"""Code that serves NumPy's arrays and JAX's alike."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree


def namespace(tree: PyTree) -> Any:
    """Return `jax.numpy` if any leaf is a JAX array, and else NumPy, which sets a model up without compiling."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)) else np


def is_known(value: Any) -> bool:
    """Tell whether Python can branch on a value, which it cannot while JAX traces it or any part of it."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def with_known_leaves_in_numpy(tree: PyTree) -> PyTree:
    """Convert every leaf to a NumPy array, unless some leaf is traced."""
    return jax.tree.map(np.asarray, tree) if is_known(tree) else tree
