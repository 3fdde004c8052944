"""The checked, named arrays that a model is built from."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Int, Real

from ivbma_jax.data.associations import Associations
from ivbma_jax.data.names import Names
from ivbma_jax.data.reduction import Reduction, reduce_rows, row_blocks
from ivbma_jax.data.rows import Rows, as_outcomes, split_observed, split_roles
from ivbma_jax.errors import InputError

if TYPE_CHECKING:
    from ivbma_jax.data.encoding import Encoding

ROW_ARRAYS = ("y", "x", "z", "w", "weights", "groups", "observed", "exposure", "clusters")


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """The rows used: less any absorbed effects, and not multiplied by the weights.

    The arrays are doubles, except that large ones given to `from_arrays` are shared as they are.

    Attributes:
        y: a vector for one outcome, and a matrix for several.
        intercept: False when effects are absorbed.
        weights: precision weights, as given.
        absorbed: the factors whose fixed effects were removed.
        absorbed_rank: the degrees of freedom that they took.
        dropped: how many rows had missing values.
        index: the positions of the kept rows in the input; None when all were kept.
        notes: warnings for the user, as sentences.
        encoding: how a formula makes these columns from a table; None for arrays.
        groups: each absorbed factor's level, from 0, with no level unused.
        observed: [y, X] as given, before the fixed effects were removed. Both are None when none are absorbed,
            and in files saved without them.
        clusters: each row's cluster, from 0, in one or two ways.
        clustered: the names of those ways.
        robust: whether the errors' variance may differ from row to row.
        given: for arrays, their names with the columns that have been left out since.
        associations: for summary statistics, where a row is an instrument, and `y` and `x` hold its estimates.
        exposure: what the mean of every count is proportional to.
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

    def __repr__(self) -> str:
        return f"Dataset({len(self.y)} rows, {self.names})"

    @property
    def blocks(self) -> list[Real[np.ndarray, "rows ..."]]:
        """The arrays, in the order of `names.ordered`."""
        return [self.x, self.w, self.z, self.y]

    def fingerprint(self) -> str:
        """A hash of the numbers and names, whatever their dtype and layout in memory."""
        names = {role: value for role, value in _stored(self.names).items() if role != "omitted"}
        description = [names, self.intercept, self.absorbed, self.absorbed_rank]
        if self.clustered or self.robust:
            description += [self.clustered, self.robust]
        if self.exposure is not None:
            description.append("exposure")
        digest = hashlib.sha256(json.dumps(description).encode())
        arrays = (self.weights, self.clusters, self.exposure, *(self.associations or ())[:2])
        optional = [array for array in arrays if array is not None]
        for _, block in row_blocks([self.z, self.w, self.x, self.y, *optional]):
            digest.update((block + 0.0).astype("<f8").tobytes())  # adding zero turns -0.0 into 0.0
        return digest.hexdigest()

    def require_rows(self, purpose: str) -> None:
        """Refuse summary statistics."""
        if self.associations is not None:
            raise InputError(f"{purpose} needs individuals' rows, and this fit is to summary statistics.")

    def encode(self, new_data: Any, *, trust: bool = False, context: Mapping[str, Any] | None = None) -> Rows:
        """Put new data into these columns, with the fitted categories, transforms and fixed effects.

        Args:
            new_data: a frame or a mapping. After `from_arrays`, it may hold arrays under "y", "X", "Z", "W".
            trust: evaluate a stored formula even if it goes beyond the allow-list.
            context: names that a stored formula took from its own `context`.
        """
        if self.encoding is not None:
            return self.encoding.encode(new_data, self.names, trust, context or {})
        from ivbma_jax.data.encoding.arrays import encode_arrays

        extras = [name for name in ("weights", "exposure") if getattr(self, name) is not None]
        return encode_arrays(new_data, self.names, self.given or self.names, extras)

    def of_outcomes(self, columns: Sequence[str]) -> "Dataset":
        """The same rows with only these of the outcomes' columns."""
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
        """The other rows. The input checks are not repeated: a dummy may well be constant in them."""
        return self.hold_out(rows)[0]

    def hold_out(self, rows: Int[np.ndarray, " held_out"]) -> tuple["Dataset", Rows]:
        """The other rows, with fixed effects estimated from them alone, and these rows as new data to them.

        Where the other rows leave a row's fixed effect unknown, its `groups` hold -1, and its `offset`, `y`,
        `x`, `z` and `w` are NaN.
        """
        if self.absorbed and self.groups is None:
            raise InputError("This fit was saved without each row's fixed effects. Fit it again to hold rows out.")
        kept, held = self._take(np.delete(np.arange(len(self.y)), rows)), self._take(np.asarray(rows))
        del held["clusters"]
        new = Rows(**held, offset=np.zeros(held["y"].shape), missing=(), index=rows)
        kept["clusters"] = None if self.clusters is None else renumber(kept["clusters"])
        data = replace(self, **kept, index=None)
        if self.absorbed:
            data, new = data._absorb_again(new)
        reduction = reduce_rows(data.blocks, data.weights, data.absorbed_rank)
        return replace(data, reduction=reduction), new

    def _take(self, rows: Int[np.ndarray, " chosen"]) -> dict[str, Any]:
        return {name: None if (array := getattr(self, name)) is None else array[rows] for name in ROW_ARRAYS}

    def _absorb_again(self, new: Rows) -> tuple["Dataset", Rows]:
        """Remove what is left of the fixed effects in a subset of the rows, from it and from new rows."""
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
        """Plain JSON values and numeric arrays, from which `from_storage` rebuilds the data set."""
        meta = {
            "names": _stored(self.names),
            "intercept": self.intercept,
            "absorbed": self.absorbed,
            "absorbed_rank": self.absorbed_rank,
            "dropped": self.dropped,
            "notes": self.notes,
            "formula": self.formula,
            "count": self.reduction.count,
            "weight": self.reduction.weight,
            "encoding": self.encoding and self.encoding.to_json(),
        }
        if self.clustered or self.robust:
            meta |= {"clustered": self.clustered, "robust": self.robust}
        if self.given:
            meta["given"] = _stored(self.given)
        arrays = {name: getattr(self, name) for name in (*ROW_ARRAYS, "index")}
        arrays |= {"mean": self.reduction.mean, "factor": self.reduction.factor}
        arrays["effects"] = self.encoding and self.encoding.effects
        if self.associations:
            arrays["standard_errors"], arrays["correlation"], *meta["associations"] = self.associations
        arrays = _reorder(arrays, self.names.ordered, self.names.columns)
        return json.loads(json.dumps(meta)), {name: a for name, a in arrays.items() if a is not None}

    @classmethod
    def from_storage(cls, meta: Mapping[str, Any], arrays: Mapping[str, Real[np.ndarray, "..."]]) -> "Dataset":
        """Undo `to_storage`. Nothing is evaluated, and the formula is not trusted afterwards."""
        from ivbma_jax.data.encoding import Encoding

        try:
            names = _names(meta["names"])
            arrays = _reorder({name: np.asarray(a) for name, a in arrays.items()}, names.columns, names.ordered)
            return cls(
                y=arrays["y"],
                x=arrays["x"],
                z=arrays["z"],
                w=arrays["w"],
                names=names,
                intercept=meta["intercept"],
                reduction=Reduction(meta["count"], meta["weight"], arrays["mean"], arrays["factor"]),
                weights=arrays.get("weights"),
                absorbed=tuple(meta["absorbed"]),
                absorbed_rank=meta["absorbed_rank"],
                dropped=meta["dropped"],
                index=arrays.get("index"),
                notes=tuple(meta["notes"]),
                encoding=meta["encoding"] and Encoding.from_json(meta["encoding"], arrays.get("effects")),
                formula=meta["formula"],
                groups=arrays.get("groups"),
                observed=arrays.get("observed"),
                exposure=arrays.get("exposure"),
                clusters=arrays.get("clusters"),
                clustered=tuple(meta.get("clustered", ())),
                robust=meta.get("robust", False),
                given=_names(meta["given"]) if "given" in meta else None,
                associations=meta.get("associations")
                and Associations(arrays["standard_errors"], arrays.get("correlation"), *_tuples(meta["associations"])),
            )
        except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
            raise InputError(f"The saved data are damaged ({error!r}). Fit and save them again.") from error


def renumber(codes: Int[np.ndarray, "rows factors"]) -> Int[np.ndarray, "rows factors"]:
    """Each column's codes from 0, in the same order and with none unused."""
    return np.column_stack([np.unique(column, return_inverse=True)[1] for column in codes.T])


def _reorder(arrays: Mapping[str, Any], old: Sequence[str], new: Sequence[str]) -> dict[str, Any]:
    """The arrays, with those that have an entry for each column put in another order of the columns."""
    order = [old.index(name) for name in new]
    return {
        name: array[..., order] if name in ("mean", "factor", "effects") and array is not None else array
        for name, array in arrays.items()
    }


def _stored(names: Names) -> dict[str, Any]:
    """Without the roles that few data sets have, so that the others' fingerprints do not depend on those."""
    return {
        role: value for role, value in asdict(names).items() if value or role not in ("further_outcomes", "choices")
    }


def _names(stored: Mapping[str, Any]) -> Names:
    return Names(**{role: _tuples(value) for role, value in stored.items()})


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list | tuple) else value
