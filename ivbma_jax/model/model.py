"""The model: data, prior and likelihood as one PyTree of fixed-size arrays."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.names import Names
from ivbma_jax.data.reduction import arrange
from ivbma_jax.equations.columns import Columns
from ivbma_jax.equations.layout import Layout
from ivbma_jax.equations.units import Units
from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.likelihood import Likelihood
from ivbma_jax.model.build import build_fields, fields_from_rows, prior_fields
from ivbma_jax.model.inputs import cast_leaves, checked_blocks, stack_blocks
from ivbma_jax.numerics.arrays import is_known, namespace
from ivbma_jax.numerics.xla.products import exact_products
from ivbma_jax.prior.errors import ErrorPrior
from ivbma_jax.prior.models.space import ModelSpace
from ivbma_jax.prior.prior import Prior, as_prior
from ivbma_jax.prior.slab import Slab


class Model(eqx.Module):
    """The data, the prior and the likelihood: everything that `step` conditions on.

    Build one with `Model.from_arrays`. It is a PyTree, so it can be passed through `jit` and `vmap`.

    Attributes:
        columns: what the sampler reads, in standardised units.
        rows: [X, intercept, W, Z, y] as given, for `with_data` and `log_density`. `fit` leaves them out
            where the likelihood does not need them.
        units: scales taken from the data once, when the model is built.
        space: the prior over models.
        slab: the prior of the included coefficients.
        error_prior: the prior of Σ.
        layout: the names and the order of the equations and their terms.
        likelihood: each response's family, and the distribution of the errors.
        kernel: "scan" or "mc3".
        average: whether the sampler averages over models.
        centred: whether the columns' means are subtracted, as they are if an intercept is always in.
        block: how many first stages the jump moves together with the outcome equations.

    Example:
        ```python
        model = ivb.Model.from_arrays(y, X, Z, W)
        start_key, step_key = jax.random.split(jax.random.key(0))
        state, info = ivb.step(step_key, ivb.init(start_key, model), model)
        ```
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
        """Build a model from arrays, which may be traced.

        The columns are named Y and X (or Y1, Y2, ... and X1, X2, ...), Z1, ... and W1, .... The dtype is that of the
        arrays as JAX sees them, so float64 needs `jax.enable_x64`.

        Args:
            y: the outcome, or a column for each of several.
            X: the endogenous variable, or a column for each of several.
            Z: the instruments. None needs a prior under which controls may serve as instruments.
            W: the controls, without a column of ones.
            intercept: whether to add a column of ones.
            prior: "default", "paper" or a `Prior`.
            average: whether to average over models. If false, every variable stays in.
            kernel: "scan", or "mc3" for the paper's five steps.
            families: the family of each response that is not Gaussian, as in `{"Y": "probit"}`.
            errors: "normal", "t" or "mixture".
            components: the most normals in the mixture.
            exposure: a positive number for each row, to which the mean of each count is proportional.

        Returns:
            The model, with JAX arrays as its leaves.

        Raises:
            InputError: if the arrays are not finite numbers of equal length, an option is invalid, or no model is
                identified. The values of traced arrays are not checked.
        """
        blocks = checked_blocks({"X": X, "W": W, "Z": Z, "y": y})
        for name, role in (("X", "endogenous variable"), ("y", "outcome")):
            if blocks[name].shape[1] == 0:
                raise InputError(f"{name} has no columns. Give at least one {role}.")
        names = Names.numbered(*(blocks[name].shape[1] for name in "XZWy"))
        prior = as_prior(prior)
        layout = Layout(names, intercept, bool(prior.doubtful_instruments))
        rows = stack_blocks(blocks, intercept)
        likelihood = Likelihood.parse(layout, families, errors, components)
        if exposure is not None:
            likelihood = likelihood.exposed(checked_blocks({"y": y, "exposure": exposure})["exposure"])
        model = cls(**fields_from_rows(rows, layout, likelihood, prior, average, kernel))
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
        """Build the model that `fit` samples, from data that it has already read.

        Args:
            data: the data with their weights, clusters and absorbed effects, as in `fit.data`.
            prior: the prior.
            average: whether to average over models.
            kernel: "scan" or "mc3".
            families: the family of each response that is not Gaussian.
            errors: "normal", "t" or "mixture".
            components: the most normals in the mixture.

        Returns:
            The model, with NumPy doubles as its leaves. It keeps the rows only if its likelihood needs them.

        Raises:
            InputError: if an option is invalid or does not suit the data, or no model is identified.
        """
        layout = Layout(data.names, data.intercept, bool(prior.doubtful_instruments))
        likelihood = Likelihood.parse(layout, families, errors, components).exposed(data.exposure)
        rows = None
        if likelihood.needs_rows:
            y, x = (data.y, data.x) if data.observed is None else np.split(data.observed, [layout.outcomes], axis=1)
            rows = stack_blocks(checked_blocks({"X": x, "W": data.w, "Z": data.z, "y": y}), data.intercept)
        centred = data.intercept and not prior.select_intercept
        matrix, centre = arrange(data.reduction, data.names, data.intercept, centred)
        count = data.reduction.count
        model = cls(**build_fields(matrix, centre, count, rows, layout, likelihood, prior, average, kernel, data))
        return model.astype(np.float64, np)

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type in which the sampler works."""
        return self.columns.design.dtype

    @property
    def observed(self) -> Float[Array, "equations observations"]:
        """The responses [y, X] as given, with a row for each equation. The model must have kept its `rows`."""
        assert self.rows is not None
        return namespace(self.rows).vstack(
            [self.rows[:, -self.layout.outcomes :].T, self.rows[:, : self.layout.endogenous].T]
        )

    def offset(self, equation: int, latent: Float[Array, "equations observations"] | None = None) -> Any:
        """Compute what is added to an equation's latent values before its family sees them.

        Args:
            equation: the equation's position in `layout.equations`.
            latent: every equation's latent values. A multinomial's utility is measured from those of the others.

        Returns:
            For each row, a count's log exposure or minus a utility's threshold. It is 0 if there is neither.
        """
        likelihood = self.likelihood
        others = likelihood.rivals(equation)
        offset = likelihood.offset(equation, self.rows, likelihood.exposure)
        if not others or latent is None:
            return offset
        observed = self.observed
        chosen = [observed[other] for other in others]
        utilities = [latent[other] for other in others]
        return offset - likelihood.responses[equation].threshold(observed[equation], chosen, utilities)

    def astype(self, dtype: Any, xp: Any = np) -> "Model":
        """Convert the model to another floating-point type.

        Args:
            dtype: float32 or float64.
            xp: `numpy` or `jax.numpy`, whose arrays the leaves become.

        Returns:
            The converted copy.
        """
        return cast_leaves(self, dtype, xp)

    @exact_products
    def with_data(
        self,
        *,
        y: Float[ArrayLike, "observations ..."] | None = None,
        X: Float[ArrayLike, "observations ..."] | None = None,
        Z: Float[ArrayLike, "observations ..."] | None = None,
        W: Float[ArrayLike, "observations ..."] | None = None,
    ) -> "Model":
        """Replace some of the data, and keep the prior with all that it took from the first data.

        Use this inside a larger chain. A new `from_arrays` would take new scales, and so change the prior.

        Args:
            y: new outcomes, or None to keep them. Any of these arrays may be traced.
            X: new endogenous variables, or None.
            Z: new instruments, or None.
            W: new controls, or None.

        Returns:
            The model of the new data.

        Raises:
            InputError: if the model has kept no rows, or an array has the wrong shape or is not finite.

        Example:
            ```python
            state, info = ivb.step(key, state, model.with_data(Z=dose**power))
            ```
        """
        if self.rows is None:
            raise InputError("This model has kept no rows. Build it with Model.from_arrays.")
        r, m = self.layout.endogenous, self.layout.outcomes
        first_control = r + self.layout.intercept
        first_instrument = first_control + len(self.layout.names.controls)
        old = {
            "X": self.rows[:, :r],
            "W": self.rows[:, first_control:first_instrument],
            "Z": self.rows[:, first_instrument:-m],
            "y": self.rows[:, -m:],
        }
        new = {"X": X, "W": W, "Z": Z, "y": y}
        blocks = checked_blocks({name: old[name] if new[name] is None else new[name] for name in old})
        for name, block in blocks.items():
            if block.shape[1] != old[name].shape[1]:
                raise InputError(f"{name} has {block.shape[1]} columns where the model has {old[name].shape[1]}.")
        rows = stack_blocks(blocks, self.layout.intercept)
        if self.likelihood.needs_rows:
            columns = self.units.columns(rows)
        else:
            centre = namespace(self.units).append(self.units.centre, self.units.response_centre[:m])
            columns = self.units.compact(rows - centre[None], len(rows))
        return dataclasses.replace(self, **cast_leaves({"rows": rows, "columns": columns}, self.dtype, jax.numpy))

    @exact_products
    def with_prior(self, prior: str | Prior) -> "Model":
        """Replace the prior, and keep the data and the scales that were taken from them.

        `select_intercept` changes how the columns are centred, and `doubtful_instruments` the outcome equation's
        size. A prior that differs in those takes its scales afresh, and its chain needs a new `init`.

        Args:
            prior: "default", "paper" or a `Prior`, whose numbers may be traced.

        Returns:
            The model under that prior.

        Raises:
            InputError: if the prior does not suit the model, or needs new scales from rows that are traced or were
                not kept.

        Example:
            ```python
            wider = model.with_prior(ivb.Prior(slab_scale=2))
            ```
        """
        prior = as_prior(prior)
        if bool(prior.doubtful_instruments) != self.layout.doubtful:
            return self._rebuilt(prior, "doubtful_instruments changes the outcome equation's size")
        if (self.layout.intercept and not prior.select_intercept) != self.centred:
            return self._rebuilt(prior, "select_intercept changes how the columns are centred")
        parts = prior_fields(prior, self.layout, self.likelihood, self.units, self.average)
        return dataclasses.replace(self, block=parts.pop("block"), **cast_leaves(parts, self.dtype, jax.numpy))

    def _rebuilt(self, prior: Prior, reason: str) -> "Model":
        """Build the model again from its rows. Inside a traced chain that would change the prior at each step."""
        if self.rows is None or not is_known(self.rows) or self.likelihood.data_layers:
            raise InputError(f"{reason}. Build a new Model for it.")
        layout = Layout(self.layout.names, self.layout.intercept, bool(prior.doubtful_instruments))
        fields = fields_from_rows(
            np.asarray(self.rows, float), layout, self.likelihood, prior, self.average, self.kernel
        )
        return type(self)(**fields).astype(self.dtype, jax.numpy)

    def without_evidence(self) -> "Model":
        """Remove all information from the data, so that a chain draws models from the prior.

        A flat intercept becomes proper and the likelihood Gaussian, which does not affect the prior over models.

        Returns:
            A model with the same prior and no observations.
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
