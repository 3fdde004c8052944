"""R's files. rdata parses them; the classes that real data frames hold are put together here."""

import codecs
import copy
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ivbma_jax.data.files import r_classes
from ivbma_jax.data.files.archives import read_unpacked
from ivbma_jax.data.files.options import Options
from ivbma_jax.data.frames.frame import DATE_UNITS
from ivbma_jax.errors import InputError

_REPEAT = re.compile("\0\\d+;")  # sets a repeated name apart, since no text of R's can hold a NUL


def read_r(file: Path, options: Options) -> pd.DataFrame:
    """Read a data frame, a matrix, or a list of equally long vectors and matrices."""
    content = _load(file, options.encoding)
    if file.suffix.lower() != ".rds":
        objects = {str(name): value for name, value in content.items()}
        tables = [name for name, value in objects.items() if isinstance(value, pd.DataFrame)]
        content = objects[options.choose(tables if tables and options.sheet is None else list(objects), "object")]
    parts = content if isinstance(content, Mapping) else {"V": content}
    frames = [_as_frame(str(name), part) for name, part in parts.items()]
    if len({len(frame) for frame in frames}) != 1:
        raise InputError("its list has parts of different lengths. Save a data frame instead.")
    frame = pd.concat(frames, axis=1)
    frame.columns = pd.Index([_REPEAT.sub("", str(name)) for name in frame.columns])
    if units := {str(name).strip(): unit for name, column in frame.items() if (unit := r_classes.unit_of(column))}:
        frame.attrs[DATE_UNITS] = units
    return frame


def _load(file: Path, encoding: str | None) -> Any:
    """Parse an R file into Python objects."""
    import rdata

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": _data_frame,
        "ts": lambda values, _: values,
        "integer64": _integer64,
        "haven_labelled_spss": _without_declared_missing,
        "factor": r_classes.factor,
        "ordered": r_classes.factor,
        "Date": r_classes.dates,
        "POSIXct": r_classes.times,
        "POSIXlt": r_classes.clock_times,
    }
    with warnings.catch_warnings(action="ignore"):  # rdata warns of every class that it does not know
        warnings.filterwarnings("error", "Exception while decoding")
        parsed = rdata.parser.parse_data(read_unpacked(file), extension=file.suffix.lower())
        _set_repeated_names_apart(parsed.object)
        encoding = encoding or _declared_encoding(parsed.extra.encoding)
        try:
            return rdata.conversion.convert(parsed, classes, default_encoding=encoding)
        except UserWarning:
            raise InputError(f"its text is not {encoding}. Name its encoding with the encoding option.") from None


def _set_repeated_names_apart(root: Any) -> None:
    """Mark each repeat among a list's names. rdata turns a list into a dictionary, which would keep only the last."""
    pending = [root]
    while pending:
        node = pending.pop()
        if node.info.type.name in ("LIST", "VEC"):
            pending.extend(node.value)
        if node.info.type.name == "VEC" and (names := _attribute(node, b"names")) is not None:
            seen = set()
            for position, name in enumerate(names.value):
                if name.value in seen:
                    names.value[position] = copy.copy(name)
                    names.value[position].value = (name.value or b"") + b"\0%d;" % position
                seen.add(name.value)


def _attribute(node: Any, name: bytes) -> Any:
    """Find an attribute of a parsed object, or return None."""
    pair = node.attributes
    while pair is not None and pair.info.type.name == "LIST":
        if (pair.tag.referenced_object or pair.tag).value.value == name:
            return pair.value[0]
        pair = pair.value[1]
    return None


def _declared_encoding(encoding: str | None) -> str:
    """Return the encoding that the file declares. An R without a locale says ASCII, and then usually holds UTF-8."""
    try:
        name = codecs.lookup(encoding or "ascii").name
    except LookupError:
        name = "ascii"
    return "utf-8" if name == "ascii" else name


def _integer64(values: Any, attrs: Mapping[str, Any]) -> Any:
    """Read bit64's integers, which it keeps in the bytes of doubles, with the lowest for NA."""
    integers = np.ascontiguousarray(np.ma.getdata(np.asarray(values)), dtype=float).view(np.int64)
    return np.ma.masked_equal(integers, np.iinfo(np.int64).min)


def _without_declared_missing(values: Any, attrs: Mapping[str, Any]) -> Any:
    """Blank the values that an SPSS column declares to mean missing."""
    values = _as_series(values)
    declared = values.isin(list(attrs.get("na_values", [])))
    return values.mask(declared | values.between(*attrs["na_range"]) if "na_range" in attrs else declared)


def _data_frame(parts: Any, attrs: Mapping[str, Any]) -> pd.DataFrame:
    """Build a frame whose columns may be matrices or frames. Those of several columns are named as R prints them."""
    frames = []
    for name, part in parts.items() if isinstance(parts, Mapping) else enumerate(parts):
        frame = pd.DataFrame({name: pd.Series(part)}) if isinstance(part, list) else _as_frame(str(name), part, True)
        frames.append(frame)
    return pd.concat(frames, axis=1) if frames else pd.DataFrame()


def _as_frame(name: str, part: Any, nested: bool = False) -> pd.DataFrame:
    """Convert a data frame, matrix or vector to a frame, with columns named after it where they have no names."""
    if isinstance(part, pd.DataFrame):
        return part.add_prefix(f"{name}.") if nested else part
    if nested and isinstance(part, Mapping):
        return pd.DataFrame({name: pd.Series(list(part.values()))})
    if np.ndim(part) == 1:
        return pd.DataFrame({name: _as_series(part)})
    if np.ndim(part) != 2:
        raise InputError(f"{name!r} is not a data frame, matrix or vector. Save a data frame instead.")
    width = part.shape[1]
    labels = [name] if width == 1 else [f"{name}{index + 1}" for index in range(width)]
    if hasattr(part, "coords") and part.dims[1] in part.coords and not (nested and width == 1):
        given, prefix = part.coords[part.dims[1]].values, f"{name}." if nested else ""
        labels = [prefix + str(label) if str(label) else default for label, default in zip(given, labels, strict=True)]
    return pd.concat([_as_series(part[:, index]).rename(label) for index, label in enumerate(labels)], axis=1)


def _as_series(values: Any) -> pd.Series:
    """Convert a vector to the dtype that keeps R's NA."""
    if isinstance(values, pd.Series | pd.Categorical):
        return pd.Series(values)
    values = getattr(values, "values", values)  # one with names comes labelled
    data, missing = np.ma.getdata(values), np.ma.getmaskarray(values)
    if data.dtype.kind in "ib":
        nullable = pd.arrays.BooleanArray if data.dtype.kind == "b" else pd.arrays.IntegerArray
        return pd.Series(nullable(data.astype(data.dtype.newbyteorder("=")), missing.copy()))
    return pd.Series(data, dtype="string" if data.dtype.kind in "UO" else None)
