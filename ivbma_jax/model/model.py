"""The model: data, prior and likelihood as one PyTree of fixed-size arrays."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.names import Names
from ivbma_jax.data.reduction import arrange
from ivbma_jax.equations.columns import Columns
from ivbma_jax.equations.layout import Layout
from ivbma_jax.equations.units import Units
from ivbma_jax.errors import InputError, nearest
from ivbma_jax.likelihood.latent_units import on_latent_scale
from ivbma_jax.likelihood.layers.table import DATA_LAYERS
from ivbma_jax.likelihood.likelihood import Likelihood
from ivbma_jax.numerics.arrays import is_known, namespace
from ivbma_jax.numerics.xla.products import exact_products
from ivbma_jax.prior.errors import ErrorPrior, build_error_prior
from ivbma_jax.prior.models.design_effects import design_effects
from ivbma_jax.prior.models.needed_controls import keep_needed_controls
from ivbma_jax.prior.models.space import ModelSpace
from ivbma_jax.prior.models.space_builder import build_space
from ivbma_jax.prior.prior import Prior, as_prior
from ivbma_jax.prior.slab import Slab
from ivbma_jax.prior.slab_builder import build_slab

KERNELS = ("scan", "mc3")
# First stages whose errors the others explain this well (as a variance inflation factor) must be drawn together.
ENTANGLED, _MOST_IN_BLOCK = 50, 4
_BOUND, _IDENTITY = 1e3, 1e7


class Model(eqx.Module):
    """Everything that `step` conditions on. Build one with `from_arrays`.

    Attributes:
        columns: what the sampler reads, in working units.
        rows: [X, intercept, W, Z, y] as given, for `with_data` and `log_density`. `fit` leaves them out
            where the likelihood does not need them.
        units: scales taken from the data once, when the model is built.
        block: how many first stages move together with the outcome equation.
    """

    columns: Columns
    rows: Float[Array, "observations width"] | None
    units: Units
    space: ModelSpace
    slab: Slab
    error_prior: ErrorPrior
    layout: Layout = eqx.field(static=True)
    likelihood: Likelihood
    kernel: str = eqx.field(static=True)
    average: bool = eqx.field(static=True)
    centred: bool = eqx.field(static=True)
    block: int = eqx.field(static=True)

    @classmethod
    @exact_products
    def from_arrays(
        cls,
        y: Float[ArrayLike, "observations ..."],
        X: Float[ArrayLike, "observations ..."],
        Z: Float[ArrayLike, "observations ..."] | None,
        W: Float[ArrayLike, "observations ..."] | None = None,
        *,
        intercept: bool = True,
        prior: str | Prior = "default",
        average: bool = True,
        kernel: str = "scan",
        families: Mapping[str, Any] | None = None,
        errors: str = "normal",
        components: int = 20,
        exposure: Float[ArrayLike, " observations"] | None = None,
    ) -> "Model":
        """A model of outcomes y, endogenous X, instruments Z and controls W. It can be traced.

        The columns are named Y and X (or Y1, Y2, ... and X1, X2, ...), Z1, ... and W1, .... W holds no column of
        ones. The dtype is that of the arrays as JAX sees them, so float64 needs `jax.enable_x64`.
        """
        blocks = _blocks({"X": X, "W": W, "Z": Z, "y": y})
        for name, role in (("X", "endogenous variable"), ("y", "outcome")):
            if blocks[name].shape[1] == 0:
                raise InputError(f"{name} has no columns. Give at least one {role}.")
        names = Names.numbered(*(blocks[name].shape[1] for name in "XZWy"))
        prior = as_prior(prior)
        layout = Layout(names, intercept, bool(prior.doubtful_instruments))
        rows = _stack(blocks, intercept)
        centred = intercept and not prior.select_intercept
        centre = rows.mean(0) * layout.is_centred(centred).astype(rows.dtype)
        likelihood = Likelihood.parse(layout, families, errors, components)
        likelihood = likelihood.exposed(
            None if exposure is None else _blocks({"y": y, "exposure": exposure})["exposure"]
        )
        model = cls._build(rows - centre[None], centre, len(rows), rows, layout, likelihood, prior, average, kernel)
        given = [block.dtype for block in blocks.values() if block.size]
        return model.astype(jax.numpy.result_type(float, *map(jax.dtypes.canonicalize_dtype, given)), jax.numpy)

    @classmethod
    def from_dataset(
        cls,
        data: Dataset,
        *,
        prior: Prior,
        average: bool,
        kernel: str,
        families: Mapping[str, Any] | None = None,
        errors: str = "normal",
        components: int = 20,
    ) -> "Model":
        """A model whose leaves are NumPy doubles, as `fit` uses."""
        layout = Layout(data.names, data.intercept, bool(prior.doubtful_instruments))
        likelihood = Likelihood.parse(layout, families, errors, components).exposed(data.exposure)
        rows = None
        if likelihood.needs_rows:
            y, x = (data.y, data.x) if data.observed is None else np.split(data.observed, [layout.outcomes], axis=1)
            rows = _stack(_blocks({"X": x, "W": data.w, "Z": data.z, "y": y}), data.intercept)
        matrix, centre = arrange(
            data.reduction, data.names, data.intercept, data.intercept and not prior.select_intercept
        )
        count = data.reduction.count
        model = cls._build(matrix, centre, count, rows, layout, likelihood, prior, average, kernel, data)
        return model.astype(np.float64, np)

    @classmethod
    def _build(
        cls,
        centred: Any,
        centre: Any,
        count: float,
        rows: Any,
        layout: Layout,
        likelihood: Likelihood,
        prior: Prior,
        average: bool,
        kernel: str,
        data: Dataset | None = None,
    ) -> "Model":
        if not isinstance(kernel, str) or kernel not in KERNELS:
            raise InputError(f"There is no kernel {kernel!r}. {nearest(str(kernel), KERNELS)}")
        if not isinstance(average, bool):
            raise InputError(f"average must be True or False, not {average!r}.")
        units = Units.measure(centred, centre, count, layout)
        if likelihood.has_latent:
            weight = 1.0 if data is None else data.reduction.weight / len(rows)
            likelihood = likelihood.suited_to(rows, layout, weight)
            units = on_latent_scale(
                units, rows, layout, likelihood, layout.intercept and not prior.select_intercept, data
            )
        if data is not None:
            found = (kind.of(data, units, likelihood.responses, likelihood.needs_rows) for kind in DATA_LAYERS)
            likelihood = likelihood.with_layers(*found)
            if average and data.clusters is not None:
                units = dataclasses.replace(units, design_effects=design_effects(data, units, layout))
        if kernel == "mc3" and likelihood.fixes_covariance:
            raise InputError(
                "kernel='mc3' draws Σ from the rows' residuals, and cluster, robust and summary statistics replace "
                "the rows by estimates whose covariance is given. Use kernel='scan'."
            )
        return cls(
            columns=units.columns(rows) if likelihood.needs_rows else units.compact(centred, count),
            rows=rows,
            units=units,
            **_resolve(prior, layout, likelihood, units, average),
            layout=layout,
            likelihood=likelihood,
            kernel=kernel,
            average=average,
            centred=layout.intercept and not prior.select_intercept,
        )

    @property
    def dtype(self) -> np.dtype:
        return self.columns.design.dtype

    @property
    def observed(self) -> Float[Array, "equations observations"]:
        """[y, X] as given."""
        assert self.rows is not None
        return namespace(self.rows).vstack(
            [self.rows[:, -self.layout.outcomes :].T, self.rows[:, : self.layout.endogenous].T]
        )

    def offset(self, equation: int, latent: Float[Array, "equations observations"] | None = None) -> Any:
        """What is added to an equation's latent values before its family sees them, given any rivals' values."""
        likelihood, rivals = self.likelihood, self.likelihood.rivals(equation)
        offset = likelihood.offset(equation, self.rows, likelihood.exposure)
        if not rivals or latent is None:
            return offset
        chosen, values = ([array[rival] for rival in rivals] for array in (self.observed, latent))
        return offset - likelihood.responses[equation].threshold(self.observed[equation], chosen, values)

    def astype(self, dtype: Any, xp: Any = np) -> "Model":
        """A copy whose leaves are arrays of the module `xp`, with this floating-point type."""
        return _cast(self, dtype, xp)

    @exact_products
    def with_data(
        self,
        *,
        y: Float[ArrayLike, "observations ..."] | None = None,
        X: Float[ArrayLike, "observations ..."] | None = None,
        Z: Float[ArrayLike, "observations ..."] | None = None,
        W: Float[ArrayLike, "observations ..."] | None = None,
    ) -> "Model":
        """The same prior, scales included, with some of the data replaced."""
        if self.rows is None:
            raise InputError("This model has kept no rows. Build it with Model.from_arrays.")
        r, exogenous = self.layout.endogenous, self.layout.endogenous + self.layout.intercept
        split, m = exogenous + len(self.layout.names.controls), self.layout.outcomes
        old = {
            "X": self.rows[:, :r],
            "W": self.rows[:, exogenous:split],
            "Z": self.rows[:, split:-m],
            "y": self.rows[:, -m:],
        }
        new = {"X": X, "W": W, "Z": Z, "y": y}
        blocks = _blocks({name: old[name] if new[name] is None else new[name] for name in old})
        for name, block in blocks.items():
            if block.shape[1] != old[name].shape[1]:
                raise InputError(f"{name} has {block.shape[1]} columns where the model has {old[name].shape[1]}.")
        rows = _stack(blocks, self.layout.intercept)
        if self.likelihood.needs_rows:
            columns = self.units.columns(rows)
        else:
            centre = namespace(self.units).append(self.units.centre, self.units.response_centre[:m])
            columns = self.units.compact(rows - centre[None], len(rows))
        return dataclasses.replace(self, **_cast({"rows": rows, "columns": columns}, self.dtype, jax.numpy))

    def with_prior(self, prior: str | Prior) -> "Model":
        """The same data and data-based scales under another prior, whose numbers may be traced."""
        prior = as_prior(prior)
        if bool(prior.doubtful_instruments) != self.layout.doubtful:
            raise InputError("doubtful_instruments changes the outcome equation's size. Build a new Model for it.")
        if (self.layout.intercept and not prior.select_intercept) != self.centred:
            raise InputError("select_intercept changes how the columns are centred. Build a new Model for it.")
        parts = _resolve(prior, self.layout, self.likelihood, self.units, self.average)
        return dataclasses.replace(self, block=parts.pop("block"), **_cast(parts, self.dtype, jax.numpy))

    def without_evidence(self) -> "Model":
        """The same prior with no information in the data, so that a chain draws models from the prior.

        A flat intercept becomes proper and the likelihood Gaussian, which does not affect the prior over models.
        """
        xp, columns = namespace(self), self.columns
        if self.likelihood.needs_rows:
            columns = Columns(columns.design[:1], columns.responses[:1], columns.gram, columns.count)
        return dataclasses.replace(
            self,
            columns=jax.tree.map(xp.zeros_like, columns),
            rows=None,
            slab=dataclasses.replace(self.slab, ridge=xp.where(self.slab.covered[None], self.slab.ridge, 1)),
            likelihood=Likelihood(("gaussian",) * len(self.layout.equations), "normal", self.likelihood.components),
            kernel="scan",
        )


def _resolve(prior: Prior, layout: Layout, likelihood: Likelihood, units: Units, average: bool) -> dict[str, Any]:
    for layer in likelihood.layers:
        layer.check(prior, layout, likelihood.responses, any(other.absorbs for other in likelihood.layers))
    space = build_space(prior, layout, average, bool(bound_stages(prior, units).any()))
    space = keep_needed_controls(space, prior, layout, units)
    slab = build_slab(prior, layout, units, space.forced)
    for layer in likelihood.layers:
        slab, space = layer.adapt(slab, space, prior)
    entangled = int((np.asarray(units.inflation) > ENTANGLED).sum()) if is_known(units.inflation) else 0
    # Under a cap, two first stages may have to trade instruments.
    block = max(min(entangled, _MOST_IN_BLOCK), 1 + (prior.max_size is not None))
    return {
        "space": space,
        "slab": slab,
        "error_prior": build_error_prior(prior, layout, units, likelihood.choices),
        "block": min(block, layout.endogenous),
    }


def bound_stages(prior: Prior, units: Units) -> Bool[np.ndarray, " endogenous"]:
    """First stages that the others determine, exactly or nearly. If there are any, no first stage is averaged.

    A variable could only join all of them at once, and would pay for it in each, so real instruments would be lost.
    """
    if not is_known(units.inflation):
        return np.zeros(len(units.inflation), bool)
    return np.asarray(units.inflation) > (_BOUND if prior.is_correlated else _IDENTITY)


def _cast(tree: Any, dtype: Any, xp: Any) -> Any:
    def cast(leaf: Any) -> Any:
        wanted = dtype if leaf.dtype.kind == "f" else leaf.dtype
        return (
            leaf.astype(wanted) if isinstance(leaf, jax.Array) and xp is not np else xp.asarray(np.array(leaf, wanted))
        )

    return jax.tree.map(cast, tree)


def _blocks(given: dict[str, Any]) -> dict[str, Any]:
    """Each array with two axes, checked as far as tracing allows."""
    blocks: dict[str, Any] = {}
    for name in sorted(given, key=lambda name: name != "y"):
        value = given[name]
        block = np.zeros((len(blocks["y"]), 0)) if value is None and name != "y" else value
        block = block if isinstance(block, jax.core.Tracer) else np.asarray(block)
        if block.dtype.kind not in "biuf" or block.ndim not in (1, 2):
            raise InputError(f"{name} must be numbers with a row for each observation, not {block.dtype}{block.shape}.")
        blocks[name] = block[:, None] if block.ndim == 1 else block
        if len(block) != len(blocks["y"]):
            raise InputError(f"{name} has {len(block)} rows and y has {len(blocks['y'])}. They must agree.")
        if isinstance(block, np.ndarray) and not np.isfinite(block).all():
            column = np.nonzero(~np.isfinite(blocks[name]))[1][0] + 1
            raise InputError(f"Column {column} of {name} holds NaN or infinity. Drop those rows.")
    return blocks


def _stack(blocks: dict[str, Any], intercept: bool) -> Any:
    xp = namespace(blocks)
    dtype = np.float64 if xp is np else xp.result_type(float, *(block.dtype for block in blocks.values() if block.size))
    parts = [blocks["X"], np.ones((len(blocks["y"]), int(intercept))), blocks["W"], blocks["Z"], blocks["y"]]
    return xp.concatenate([xp.asarray(part, dtype) for part in parts], axis=1)
