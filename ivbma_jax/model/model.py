"""The model: data, prior and likelihood as one PyTree of fixed-size arrays."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Unpack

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
from ivbma_jax.likelihood.approximation.building import choose_approximation
from ivbma_jax.likelihood.likelihood import Likelihood
from ivbma_jax.model.build import build_fields, fields_from_rows, prior_fields, whole_columns
from ivbma_jax.model.inputs import (
    FormulaModelOptions,
    cast_leaves,
    checked_blocks,
    dataset_rows,
    dataset_weights,
    present_rows,
    read_formula,
    stack_blocks,
    weighted,
)
from ivbma_jax.model.origin import Origin
from ivbma_jax.model.rounding import warn_of_rounding
from ivbma_jax.numerics.arrays import is_known, namespace
from ivbma_jax.numerics.xla.products import exact_products
from ivbma_jax.options import spelled_out
from ivbma_jax.prior.errors import ErrorPrior
from ivbma_jax.prior.models.space import ModelSpace
from ivbma_jax.prior.prior import Prior, as_prior
from ivbma_jax.prior.ranges import checked_normals
from ivbma_jax.prior.slab import Slab
from ivbma_jax.prior.stated import layout_under, restated, stated_normals


class Model(eqx.Module):
    """The data, the prior and the likelihood: everything that `step` conditions on.

    Build one with `Model.from_formula` or `Model.from_arrays`. It is a PyTree, so it can be passed through `jit` and
    `vmap`.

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
        weights: the precision weights of `rows`, or None. A row whose weight is zero is absent.
        absorbed: whether `rows` are net of fixed effects that the sampler does not draw.
        partialled: the smaller model that `fit` samples if many controls are always in, or None.
        origin: the `Prior` and the data that it was built from, for `Fit.from_states`.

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
    weights: Float[Array, " observations"] | None = None
    absorbed: bool = eqx.field(static=True, default=False)
    partialled: Any = None
    origin: Origin = eqx.field(static=True, default=Origin())

    @classmethod
    @exact_products
    @spelled_out()
    def from_formula(cls, formula: str, data: Any, **options: Unpack[FormulaModelOptions]) -> "Model":
        """Build the model that `fit` would sample, with the formula's names.

        It issues a `DataWarning` for whatever in the data deserves a look, and if its dtype would round too coarsely.
        That dtype is JAX's default, so float64 needs `jax.enable_x64`.

        Args:
            formula: as for `fit`.
            data: a pandas or polars frame, or a mapping of columns. It cannot be traced.

        Returns:
            The model, with JAX arrays as its leaves.

        Raises:
            InputError: if the formula, the data or an option cannot be used.

        Example:
            ```python
            model = ivb.Model.from_formula("y ~ w + [x ~ z1 + z2]", data, absorb="firm", cluster="firm")
            ```
        """
        dataset, chosen = read_formula(formula, data, options)
        model = cls.from_dataset(dataset, **chosen)
        if model.rows is None:
            rows = dataset_rows(dataset, observed=False)
            model = dataclasses.replace(
                model, rows=rows, weights=dataset_weights(dataset), absorbed=bool(dataset.absorbed)
            )
        dtype = jax.numpy.result_type(float)
        warn_of_rounding(model, dtype)
        return model.astype(dtype, jax.numpy)

    @classmethod
    @exact_products
    def from_arrays(
        cls,
        y: Float[ArrayLike, "observations ..."],
        X: Float[ArrayLike, "observations ..."] | None,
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
        weights: Float[ArrayLike, " observations"] | None = None,
    ) -> "Model":
        """Build a model from arrays, which may be traced.

        The columns are named Y and X (or Y1, Y2, ... and X1, X2, ...), Z1, ... and W1, .... The dtype is that of the
        arrays as JAX sees them, so float64 needs `jax.enable_x64`. If it would round too coarsely, and nothing is
        traced, a `DataWarning` says so.

        Args:
            y: the outcome, or a column for each of several.
            X: the endogenous variable, or a column for each of several. If it and Z are None, y is regressed on W.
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
            weights: each row's precision weight. A row whose weight is zero is absent, and may hold NaN. So data sets
                of unequal sizes can be padded to one size, and built under `vmap`.

        Returns:
            The model, with JAX arrays as its leaves.

        Raises:
            InputError: if the arrays are not finite numbers of equal length, an option is invalid, or no model is
                identified. The values of traced arrays are not checked.
        """
        blocks = checked_blocks({"X": X, "W": W, "Z": Z, "y": y, "exposure": exposure, "weights": weights})
        for name, role in (("X", "endogenous variable"), ("y", "outcome")):
            is_plain = name == "X" and blocks["W"].shape[1] and not blocks["Z"].shape[1]
            if blocks[name].shape[1] == 0 and not is_plain:
                raise InputError(f"{name} has no columns. Give at least one {role}.")
        names = Names.numbered(*(blocks[name].shape[1] for name in "XZWy"))
        prior = as_prior(prior)
        layout = layout_under(prior, names, intercept)
        rows = stack_blocks(blocks, intercept)
        likelihood = Likelihood.parse(layout, families, errors, components)
        if exposure is not None:
            likelihood = likelihood.exposed(blocks["exposure"])
        row_weights = None if weights is None else blocks["weights"][:, 0].astype(rows.dtype)
        model = cls(**fields_from_rows(rows, row_weights, layout, likelihood, prior, average, kernel))
        given = [jax.dtypes.canonicalize_dtype(blocks[name].dtype) for name in "XWZy" if blocks[name].size]
        dtype = jax.numpy.result_type(float, *given)
        warn_of_rounding(model, dtype)
        return model.astype(dtype, jax.numpy)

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
        approximate: bool = False,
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
            approximate: whether an outcome's family is taken through its normal estimates, even without clusters.

        Returns:
            The model, with NumPy doubles as its leaves. It keeps the rows only if its likelihood needs them.

        Raises:
            InputError: if an option is invalid or does not suit the data, or no model is identified.
        """
        layout = layout_under(prior, data.names, data.intercept)
        likelihood = Likelihood.parse(layout, families, errors, components).exposed(data.exposure)
        rows = dataset_rows(data, observed=True) if likelihood.needs_rows else None
        origin = Origin(data=data).with_prior(prior)
        likelihood, data = choose_approximation(likelihood, data, approximate)
        centred = data.intercept and not prior.select_intercept
        matrix, centre = arrange(data.reduction, data.names, data.intercept, centred)
        chosen = (layout, likelihood, prior, average, kernel)
        model = cls(**build_fields(matrix, centre, data.reduction.count, rows, *chosen, data, dataset_weights(data)))
        return dataclasses.replace(model, origin=origin).astype(np.float64, np)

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

    def columns_of_rows(self) -> Columns:
        """Standardise the rows afresh, which has a gradient where their triangular factor has none.

        Returns:
            `columns` with a row for each observation, or as they are if the model has kept no rows. Weights are in
            them, unless the likelihood reads every row and so applies those itself.
        """
        if self.rows is None:
            return self.columns
        columns = self.units.columns(self.rows)
        weights = None if self.likelihood.needs_rows else self.weights
        design, responses = weighted(columns.design, weights), weighted(columns.responses, weights)
        return Columns(design, responses, design.T @ design, self.columns.count)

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
            InputError: if the model has kept no rows, has clusters or absorbed effects in its cross-products, or an
                array has the wrong shape or is not finite. A model with weights must keep its number of rows.

        Example:
            ```python
            state, info = ivb.step(key, state, model.with_data(Z=dose**power))
            ```
        """
        if self.rows is None:
            raise InputError("This model has kept no rows. Build it with Model.from_arrays or Model.from_formula.")
        if self.absorbed or self.likelihood.fixes_covariance:
            raise InputError(
                "with_data is not supported with absorb, cluster, robust or approximate, which act on the rows once, "
                "when the model is built. Leave them out, and enter any fixed effects as controls."
            )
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
        given = {name: old[name] if new[name] is None else new[name] for name in old}
        blocks = checked_blocks(given | {"weights": self.weights})
        for name, block in old.items():
            if blocks[name].shape[1] != block.shape[1]:
                raise InputError(f"{name} has {blocks[name].shape[1]} columns where the model has {block.shape[1]}.")
        rows = stack_blocks(blocks, self.layout.intercept)
        if self.likelihood.needs_rows:
            columns = whole_columns(self.units, rows, self.weights)
        else:
            count = present_rows(self.weights, len(rows))
            centre = namespace(self.units).append(self.units.centre, self.units.response_centre[:m])
            columns = self.units.compact(weighted(rows - centre[None], self.weights), count)
        return dataclasses.replace(self, **cast_leaves({"rows": rows, "columns": columns}, self.dtype, jax.numpy))

    @exact_products
    def with_prior(self, prior: str | Prior) -> "Model":
        """Replace the prior, and keep the data and the scales that were taken from them.

        `select_intercept` changes how the columns are centred, and letting instruments into the outcome equation
        changes its size. A prior that differs in those takes its scales afresh, and its chain needs a new `init`.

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
        if layout_under(prior, self.layout.names, self.layout.intercept).doubtful != self.layout.doubtful:
            field = "doubtful_instruments" if prior.doubtful_instruments or self.layout.doubtful else "coefficients"
            return self._rebuilt(prior, f"{field} changes the outcome equation's size")
        if (self.layout.intercept and not prior.select_intercept) != self.centred:
            return self._rebuilt(prior, "select_intercept changes how the columns are centred")
        parts = prior_fields(prior, self.layout, self.likelihood, self.units, self.average, self.kernel)
        static = {"block": parts.pop("block"), "origin": self.origin.with_prior(prior)}
        return dataclasses.replace(self, **static, **cast_leaves(parts, self.dtype, jax.numpy))

    def with_coefficient_priors(self, coefficients: Mapping[str, Any]) -> "Model":
        """Change the means and sds that the prior's `coefficients` states, and nothing else.

        It gives what `with_prior` would, at almost no cost, so it suits a chain that changes them at every step.

        Args:
            coefficients: as for `Prior`, for some or all of the coefficients that the prior names. It may be traced.

        Returns:
            The model under those priors.

        Raises:
            InputError: if the model's prior does not name one of them, or an sd is not positive.

        Example:
            ```python
            model = ivb.Model.from_arrays(y, X, Z, W, prior=ivb.Prior(coefficients={"X": (0, 1)}))
            state, info = ivb.step(key, state, model.with_coefficient_priors({"X": (mean, sd)}))
            ```
        """
        slab = restated(self.slab, stated_normals(checked_normals(coefficients), self.layout), self.layout, self.units)
        return dataclasses.replace(self, slab=cast_leaves(slab, self.dtype, jax.numpy))

    def _rebuilt(self, prior: Prior, reason: str) -> "Model":
        """Build the model again from its rows. Inside a traced chain that would change the prior at each step."""
        if self.rows is None or not is_known(self.rows) or self.likelihood.data_layers or self.absorbed:
            raise InputError(f"{reason}. Build a new Model for it.")
        layout = layout_under(prior, self.layout.names, self.layout.intercept)
        rows, weights = cast_leaves((self.rows, self.weights), np.float64, np)
        fields = fields_from_rows(rows, weights, layout, self.likelihood, prior, self.average, self.kernel)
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
            weights=None,
            slab=dataclasses.replace(self.slab, ridge=xp.where(self.slab.covered[None], self.slab.ridge, 1)),
            likelihood=Likelihood(("gaussian",) * len(self.layout.equations), "normal", self.likelihood.components),
            kernel="scan",
        )
