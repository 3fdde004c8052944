"""The checked, named arrays that a model is built from."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Int, Real

from ivbma_jax.data import storage
from ivbma_jax.data.associations import Associations
from ivbma_jax.data.names import Names
from ivbma_jax.data.reduction import Reduction, reduce_rows, row_blocks
from ivbma_jax.data.rows import ROW_ARRAYS, Rows, as_outcomes, split_observed, split_roles
from ivbma_jax.errors import InputError

if TYPE_CHECKING:
    from ivbma_jax.data.encoding import Encoding
    from ivbma_jax.data.encoding.variables import Variables


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """The checked and named data of a fit, which is `fit.data`.

    It holds the rows that were used, less any absorbed fixed effects, and not multiplied by the weights. The arrays
    are doubles, except that large ones given to `fit_arrays` are shared as they are. The fitting functions build it.

    Attributes:
        y: the outcomes: a vector for one, and a matrix for several.
        x: the endogenous variables.
        z: the instruments.
        w: the controls, without the intercept.
        names: the columns' names by role. `names.omitted` lists those that were left out as redundant.
        intercept: whether the model has one. It is False when fixed effects are absorbed.
        reduction: the sufficient statistics: the columns' means, and a triangular factor of their cross-products.
        weights: the precision weights as given, or None.
        absorbed: the factors whose fixed effects were removed.
        absorbed_rank: the degrees of freedom that they took.
        dropped: how many rows had missing values.
        index: the positions of the kept rows in the input, or None if all were kept.
        notes: warnings for the user, as sentences.
        encoding: how the formula makes these columns from a frame. It is None for arrays.
        formula: the formula as given. It is None for arrays.
        groups: each row's level of each absorbed factor, from 0, with no level unused.
        observed: [y, X] before the fixed effects were removed. Like `groups`, it is None if none are absorbed, and in
            files saved without them.
        clusters: each row's cluster, from 0, in one or two ways.
        clustered: the names of those ways.
        robust: whether the errors' variance may differ from row to row.
        given: for arrays, the names as given, if some columns have been left out since.
        associations: for summary statistics, the standard errors and correlations. A row is then an instrument, and
            `y` and `x` hold its estimates.
        exposure: what the mean of every count is proportional to, or None.
        variables: the formula's variables and a panel's unit, by name, for average effects. Numbers that are used only
            as they are, and so are columns already, are left out. It is empty for arrays, and in older files.
        odds_ratios: for summary statistics, whether the outcome is in log odds, so that odds ratios are shown too.

    Example:
        ```python
        data = fit.data
        len(data.y), data.dropped, data.names.instruments, data.names.omitted
        ```
    """

    y: Real[np.ndarray, "rows *outcomes"]
    x: Real[np.ndarray, "rows endogenous"]
    z: Real[np.ndarray, "rows instruments"]
    w: Real[np.ndarray, "rows controls"]
    names: Names
    intercept: bool
    reduction: Reduction
    weights: Real[np.ndarray, " rows"] | None = None
    absorbed: tuple[str, ...] = ()
    absorbed_rank: int = 0
    dropped: int = 0
    index: Int[np.ndarray, " rows"] | None = None
    notes: tuple[str, ...] = ()
    encoding: "Encoding | None" = None
    formula: str | None = None
    groups: Int[np.ndarray, "rows factors"] | None = None
    observed: Real[np.ndarray, "rows equations"] | None = None
    clusters: Int[np.ndarray, "rows ways"] | None = None
    clustered: tuple[str, ...] = ()
    robust: bool = False
    given: Names | None = None
    associations: Associations | None = None
    exposure: Real[np.ndarray, " rows"] | None = None
    variables: "Variables" = field(default_factory=dict)
    odds_ratios: bool = False

    def __repr__(self) -> str:
        return f"Dataset({len(self.y)} rows, {self.names})"

    @property
    def blocks(self) -> list[Real[np.ndarray, "rows ..."]]:
        """The arrays x, w, z and y, which is the order of `names.ordered`."""
        return [self.x, self.w, self.z, self.y]

    def fingerprint(self) -> str:
        """Hash the numbers and the names, whatever their dtype and layout in memory.

        It covers all that a likelihood reads, including the absorbed groups and the responses before absorbing.

        Returns:
            A SHA-256 digest in hexadecimal. Checkpoints and the report identify the data by it.
        """
        names = {role: value for role, value in storage.names_to_json(self.names).items() if role != "omitted"}
        description = [names, self.intercept, self.absorbed, self.absorbed_rank]
        if self.clustered or self.robust:
            description += [self.clustered, self.robust]
        if self.exposure is not None:
            description.append("exposure")
        if self.associations is not None and self.associations.error_correlation is not None:
            description.append(self.associations.error_correlation)
        digest = hashlib.sha256(json.dumps(description).encode())
        arrays = [self.weights, self.clusters, self.exposure, self.groups, self.observed]
        if self.associations is not None:
            arrays += [self.associations.errors, self.associations.correlation]
        optional = [array for array in arrays if array is not None]
        for _, block in row_blocks([self.z, self.w, self.x, self.y, *optional]):
            digest.update((block + 0.0).astype("<f8").tobytes())  # adding zero turns -0.0 into 0.0
        return digest.hexdigest()

    def require_first_stages(self, purpose: str) -> None:
        """Refuse a plain regression where an endogenous variable is needed.

        Args:
            purpose: what needs one. The message starts with it.

        Raises:
            InputError: if nothing is instrumented.
        """
        if not self.names.endogenous:
            raise InputError(f"{purpose} needs an endogenous variable, as in 'y ~ controls + [x ~ instruments]'.")

    def require_rows(self, purpose: str) -> None:
        """Refuse summary statistics where individuals' rows are needed.

        Args:
            purpose: what needs the rows. The message starts with it.

        Raises:
            InputError: if these data are summary statistics.
        """
        if self.associations is not None:
            raise InputError(f"{purpose} needs individuals' rows, and this fit is to summary statistics.")

    def encode(self, new_data: Any, *, trust: bool = False, context: Mapping[str, Any] | None = None) -> Rows:
        """Put new data into these columns, with the fitted categories, transformations and fixed effects.

        Args:
            new_data: a frame or a mapping. After `fit_arrays`, it may hold arrays under "y", "X", "Z" and "W".
            trust: evaluate a loaded formula even if it goes beyond the allowed transformations.
            context: the names that a loaded formula took from its `context`.

        Returns:
            The new rows, with NaN for whatever they lack.

        Raises:
            InputError: for an unknown level, an infinite value, or a loaded formula that needs `trust`.
        """
        if self.encoding is not None:
            return self.encoding.encode(new_data, self.names, trust, context or {})
        from ivbma_jax.data.encoding.arrays import encode_arrays

        extras = [name for name in ("weights", "exposure") if getattr(self, name) is not None]
        return encode_arrays(new_data, self.names, self.given or self.names, extras)

    def of_outcomes(self, columns: Sequence[str]) -> "Dataset":
        """Keep only some of the outcomes.

        Args:
            columns: the names of the outcomes' columns to keep.

        Returns:
            A data set with the same rows and regressors.
        """
        if tuple(columns) == self.names.outcomes:
            return self
        names, equations = self.names.of_outcomes(columns), (*self.names.outcomes, *self.names.endogenous)
        responses = [equations.index(name) for name in (*columns, *names.endogenous)]
        kept = [self.names.ordered.index(name) for name in names.ordered]
        return replace(
            self,
            y=as_outcomes(self.y[:, responses[: len(columns)]]),
            names=names,
            reduction=self.reduction.of_columns(kept),
            encoding=self.encoding and self.encoding.without(set(self.names.outcomes) - set(columns), kept),
            observed=None if self.observed is None else self.observed[:, responses],
            given=None if self.encoding else self.given or self.names,
        )

    def without(self, rows: Int[np.ndarray, " held_out"]) -> "Dataset":
        """Leave out some rows. The input checks are not repeated, since a dummy may be constant in the rest.

        Args:
            rows: the positions of the rows to leave out.

        Returns:
            A data set of the other rows.

        Raises:
            InputError: as for `hold_out`.
        """
        return self.hold_out(rows)[0]

    def hold_out(self, rows: Int[np.ndarray, " held_out"]) -> tuple["Dataset", Rows]:
        """Split off some rows as new data, as cross-validation does.

        Args:
            rows: the positions of the rows to hold out.

        Returns:
            A data set of the other rows, with fixed effects estimated from them alone, and the held-out rows. Where the
            other rows leave a fixed effect unknown, that row's `groups` hold -1, and its values are NaN.

        Raises:
            InputError: if the fit was saved without each row's fixed effects.
        """
        if self.absorbed and self.groups is None:
            raise InputError("This fit was saved without each row's fixed effects. Fit it again to hold rows out.")
        from ivbma_jax.data.encoding.variables import take_rows

        others = np.delete(np.arange(len(self.y)), rows)
        kept = self._take(others)
        held = self._take(np.asarray(rows))
        del held["clusters"]
        new = Rows(**held, offset=np.zeros(held["y"].shape), missing=(), index=rows)
        kept["clusters"] = None if self.clusters is None else renumber(kept["clusters"])
        data = replace(self, **kept, index=None, variables=take_rows(self.variables, others))
        if self.absorbed:
            data, new = data._absorb_again(new)
        reduction = reduce_rows(data.blocks, data.weights, data.absorbed_rank)
        return replace(data, reduction=reduction), new

    def _take(self, rows: Int[np.ndarray, " chosen"]) -> dict[str, Any]:
        """Return some rows of each array that has a row for every observation."""
        return {name: None if (array := getattr(self, name)) is None else array[rows] for name in ROW_ARRAYS}

    def _absorb_again(self, new: Rows) -> tuple["Dataset", Rows]:
        """Estimate the fixed effects afresh on this subset of the rows, and remove them from it and from new rows."""
        from ivbma_jax.data.projections import absorb

        assert self.groups is not None and new.groups is not None and new.observed is not None
        groups, new_groups = renumber(self.groups), absorb.known_levels(self.groups, new.groups)
        matrix, new_matrix = (np.column_stack([part.x, part.w, part.z, part.y]) for part in (self, new))
        effects = absorb.remove_effects(matrix, groups, self.weights, self.absorbed)
        new_matrix -= absorb.row_effects(effects, new_groups, groups.max(axis=0) + 1)
        kept, held = split_roles(matrix, self.names), split_roles(new_matrix, self.names)
        data = replace(self, **kept, groups=groups, absorbed_rank=absorb.dummy_rank(groups), encoding=None)
        offset = split_observed(new.observed, self.names)[0] - held["y"]
        return data, new._replace(**held, offset=offset, groups=new_groups)

    def to_storage(self) -> tuple[dict[str, Any], dict[str, Real[np.ndarray, "..."]]]:
        """Convert the data set for a saved fit.

        Returns:
            Plain JSON values and numeric arrays, from which `from_storage` rebuilds it.
        """
        return storage.to_storage(vars(self))

    @classmethod
    def from_storage(cls, meta: Mapping[str, Any], arrays: Mapping[str, Real[np.ndarray, "..."]]) -> "Dataset":
        """Rebuild a data set from a saved fit. Nothing is evaluated, and the formula is not trusted afterwards.

        Args:
            meta: the JSON values from `to_storage`.
            arrays: its arrays.

        Returns:
            The data set.

        Raises:
            InputError: if they are damaged.
        """
        return cls(**storage.from_storage(meta, arrays))


def renumber(codes: Int[np.ndarray, "rows factors"]) -> Int[np.ndarray, "rows factors"]:
    """Renumber each column's codes from 0, in the same order and with none unused."""
    return np.column_stack([np.unique(column, return_inverse=True)[1] for column in codes.T])
