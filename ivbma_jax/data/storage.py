"""The fields of a `Dataset` as a saved fit holds them: plain JSON values, and numeric arrays."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from jaxtyping import Real

from ivbma_jax.data.associations import Associations
from ivbma_jax.data.names import Names
from ivbma_jax.data.reduction import Reduction
from ivbma_jax.data.rows import ROW_ARRAYS
from ivbma_jax.errors import InputError

Array = Real[np.ndarray, "..."]

_PLAIN_VALUES = ("intercept", "absorbed", "absorbed_rank", "dropped", "notes", "formula")
_PLAIN_ARRAYS = (*ROW_ARRAYS, "index")
_REQUIRED_ARRAYS = ("y", "x", "z", "w")


def to_storage(fields: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Array]]:
    """Convert a data set's fields to JSON values and arrays. What is not in use is left out."""
    names, reduction, encoding = fields["names"], fields["reduction"], fields["encoding"]
    meta = {"names": names_to_json(names)} | {name: fields[name] for name in _PLAIN_VALUES}
    meta |= {"count": reduction.count, "weight": reduction.weight, "encoding": encoding and encoding.to_json()}
    if fields["clustered"] or fields["robust"]:
        meta |= {"clustered": fields["clustered"], "robust": fields["robust"]}
    if fields["odds_ratios"]:
        meta["odds_ratios"] = True
    if fields["given"]:
        meta["given"] = names_to_json(fields["given"])

    arrays = {name: fields[name] for name in _PLAIN_ARRAYS}
    arrays |= {"mean": reduction.mean, "factor": reduction.factor, "effects": encoding and encoding.effects}
    if fields["associations"]:
        arrays["standard_errors"], arrays["correlation"], *meta["associations"] = fields["associations"]
    if fields["variables"]:
        from ivbma_jax.data.encoding import variables

        meta["variables"], columns = variables.to_storage(fields["variables"])
        arrays |= columns
    in_use = {name: array for name, array in arrays.items() if array is not None}
    return json.loads(json.dumps(meta)), _reorder(in_use, names.ordered, names.columns)


def from_storage(meta: Mapping[str, Any], arrays: Mapping[str, Array]) -> dict[str, Any]:
    """Rebuild a data set's fields from the result of `to_storage`. Nothing is evaluated.

    Raises:
        InputError: if that is damaged.
    """
    from ivbma_jax.data.encoding import Encoding, variables

    try:
        names = _names_from_json(meta["names"])
        arrays = _reorder({name: np.asarray(array) for name, array in arrays.items()}, names.columns, names.ordered)
        associations = None
        if meta.get("associations"):
            source_columns = _as_tuples(meta["associations"])
            associations = Associations(arrays["standard_errors"], arrays.get("correlation"), *source_columns)
        return {
            **{name: _as_tuples(meta[name]) for name in _PLAIN_VALUES},
            **{name: arrays[name] for name in _PLAIN_ARRAYS if name in arrays or name in _REQUIRED_ARRAYS},
            "names": names,
            "reduction": Reduction(meta["count"], meta["weight"], arrays["mean"], arrays["factor"]),
            "encoding": meta["encoding"] and Encoding.from_json(meta["encoding"], arrays.get("effects")),
            "clustered": tuple(meta.get("clustered", ())),
            "robust": meta.get("robust", False),
            "given": _names_from_json(meta["given"]) if "given" in meta else None,
            "associations": associations,
            "odds_ratios": bool(meta.get("odds_ratios")),
            "variables": variables.from_storage(meta.get("variables", []), arrays),
        }
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(f"The saved data are damaged ({error!r}). Fit and save them again.") from error


def names_to_json(names: Names) -> dict[str, Any]:
    """Convert names to JSON values. Rare roles are left out when empty, so that fingerprints do not depend on them."""
    return {
        role: value for role, value in asdict(names).items() if value or role not in ("further_outcomes", "choices")
    }


def _names_from_json(stored: Mapping[str, Any]) -> Names:
    return Names(**{role: _as_tuples(value) for role, value in stored.items()})


def _reorder(arrays: Mapping[str, Array], old: Sequence[str], new: Sequence[str]) -> dict[str, Array]:
    """Put the arrays that have an entry for each column into another order of the columns."""
    order = [old.index(name) for name in new]
    return {
        name: array[..., order] if name in ("mean", "factor", "effects") else array for name, array in arrays.items()
    }


def _as_tuples(value: Any) -> Any:
    """Turn nested lists, as JSON gives them, back into tuples."""
    return tuple(map(_as_tuples, value)) if isinstance(value, list | tuple) else value
