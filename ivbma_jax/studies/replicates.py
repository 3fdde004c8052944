"""A design's data sets, and their true coefficients."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, UInt32

from ivbma_jax.data.arrays import from_arrays
from ivbma_jax.data.choices import check_same_choices
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.equations.layout import Layout
from ivbma_jax.errors import InputError, nearest
from ivbma_jax.run.posterior import terms
from ivbma_jax.studies.designs import Design, Replicate

Simulator = Callable[[PRNGKeyArray], Replicate]
Seed = UInt32[np.ndarray, " 2"]

_SIMULATED_AT_ONCE = 50


def simulate(design: Design, count: int, seed: int) -> list[Replicate]:
    """Simulate the replicates, with NumPy's arrays. Replicate i is the same however many there are.

    Raises:
        InputError: if the design returns anything but a `Replicate`, or the same one for different keys.
    """
    root = np.random.SeedSequence(seed).spawn(1)[0].generate_state(2)
    with jax.enable_x64(True):
        draw = _in_batches if _is_pure_jax(design.simulate, root) else _one_by_one
        replicates = list(draw(design.simulate, root, count))
    if count > 1 and all(map(np.array_equal, _arrays(replicates[0]), _arrays(replicates[1]))):
        raise InputError(
            "The design gives the same data for every replicate. Draw them from the key that its function is given. "
            "With NumPy, start from np.random.default_rng(np.asarray(jax.random.key_data(key)))."
        )
    return replicates


def read(design: Design, replicates: Sequence[Replicate], families: Any = None) -> list[Dataset]:
    """Check and name each replicate's data, as `fit_arrays` does.

    Raises:
        InputError: if a replicate cannot be fitted as it is, or differs from the first in its rows or columns.
    """
    options = {name: getattr(design, name) for name in ("intercept", "cluster", "robust", "exposure")}
    datasets: list[Dataset] = []
    for index, (y, x, z, w, _) in enumerate(replicates):
        try:
            data = from_arrays(y, x, z, w, families=families, **options)
        except InputError as error:
            raise InputError(f"Replicate {index}: {error}") from error
        if data.dropped:
            raise InputError(f"Replicate {index} holds NaN. Correct the design's function.")
        if data.names.omitted:
            raise InputError(f"Replicate {index} has the redundant column {data.names.omitted[0]!r}.")
        if list(map(np.shape, _arrays(replicates[index]))) != list(map(np.shape, _arrays(replicates[0]))):
            raise InputError(f"Replicate {index} differs in size from the first. Give each size a design of its own.")
        datasets.append(data)
    check_same_choices([data.names for data in datasets], "Replicate")
    return datasets


def true_coefficients(stated: Any, layout: Layout) -> list[float]:
    """List a replicate's true coefficients by (equation, variable), with NaN for an equation that is not stated."""
    layout.by_equation(stated, None, "The design's truth")
    for name in {name for coef in stated.values() for name in coef} - set(layout.columns):
        raise InputError(
            f"The design's truth names {name!r}, which is not a regressor. {nearest(name, layout.columns)}"
        )
    return [stated[equation].get(name, 0.0) if equation in stated else np.nan for equation, name in terms(layout)]


def _is_pure_jax(function: Simulator, root: Seed) -> bool:
    """Tell whether a function can be compiled without changing what it does.

    Numbers that NumPy draws while it is traced become constants. Two traces then differ.
    """
    try:
        # A new lambda each time, since JAX remembers the trace of a function.
        one, other = (jax.make_jaxpr(lambda key: _checked(function(key)))(_key(root, 0)) for _ in range(2))
    except (TypeError, ValueError, IndexError):  # it needs values. Any real error recurs when it is given them
        return False
    same_constants = (np.array_equal(*map(_values, pair)) for pair in zip(one.consts, other.consts, strict=True))
    return str(one) == str(other) and all(same_constants)


def _values(constant: Any) -> Any:
    """Return an array's numbers, even if it is a random key."""
    is_key = isinstance(constant, jax.Array) and jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(constant) if is_key else constant


def _in_batches(function: Simulator, root: Seed, count: int) -> Iterator[Replicate]:
    """Yield the replicates of a JAX function, which is compiled once."""

    @jax.jit
    def batch(root: jax.Array, numbers: jax.Array) -> Replicate:
        return jax.lax.map(lambda number: function(_key(root, number)), numbers)

    for first in range(0, count, _SIMULATED_AT_ONCE):
        stacked = jax.tree.map(np.asarray, batch(root, np.arange(first, first + _SIMULATED_AT_ONCE, dtype=np.uint32)))
        for index in range(min(_SIMULATED_AT_ONCE, count - first)):
            yield jax.tree.map(lambda leaf, index=index: leaf[index], stacked)


def _one_by_one(function: Simulator, root: Seed, count: int) -> Iterator[Replicate]:
    """Yield the replicates of any function. Each is copied, in case the function fills the same arrays again."""
    for number in range(count):
        *arrays, truth = _checked(function(_key(root, number)))
        y, x, z, w = (None if array is None else np.array(array) for array in arrays)
        yield Replicate(y, x, z, w, jax.tree.map(np.float64, truth))  # type: ignore[arg-type]


def _arrays(replicate: Replicate) -> tuple[Any, ...]:
    return replicate.y, replicate.X, replicate.Z, replicate.W


def _key(root: Any, number: Any) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.wrap_key_data(root, impl="threefry2x32"), number)


def _checked(replicate: Any) -> Replicate:
    if not isinstance(replicate, Replicate):
        raise InputError("A design's function must return ivb.Replicate(y, X, Z, W, truth).")
    return replicate
