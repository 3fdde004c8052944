"""Name a compiled program without tracing it.

A program is decided by the package's source, the static structure and shapes of its arguments, the libraries and their
settings, and the hardware. The name is a hash of all those, so an entry cannot be stale. A user's own family or layer
is code that the hash cannot cover, so a program that holds one gets no name.
"""

import hashlib
import io
import os
import pickle
import platform
import re
from collections.abc import Sequence
from pathlib import Path
from types import FunctionType
from typing import Any

import equinox
import jax
import jaxlib
import numpy as np
import scipy
from jax.tree_util import PyTreeDef

from ivbma_jax.source import source_fingerprint

_LIBRARIES = (jax, jaxlib, equinox, np, scipy)
_COVERED = {"ivbma_jax", "builtins", "copyreg", "collections", *(library.__name__ for library in _LIBRARIES)}


def cache_key(description: Any, devices: Sequence[Any] = ()) -> str | None:
    """Hash a description of a program together with all else that it depends on, or return None if that cannot be."""
    if (source := source_fingerprint()) is None:
        return None
    versions = [platform.python_version(), *(library.__version__ for library in _LIBRARIES)]
    settings = repr(sorted(jax.config.values.items())), os.environ.get("XLA_FLAGS"), os.environ.get("LIBTPU_INIT_ARGS")
    hardware = _processor(), [(device.id, device.device_kind, device.client.platform_version) for device in devices]
    described = io.BytesIO()
    try:
        _Describer(described).dump((source, versions, settings, hardware, description))
    except pickle.PicklingError:
        return None
    return hashlib.sha256(described.getvalue()).hexdigest()


class _Describer(pickle.Pickler):
    """Writes out values in full, where a `repr` might leave some out. The result is hashed, and never loaded."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True  # equal values then give equal bytes, whether or not they are one object

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, PyTreeDef):
            return tuple, ((value.node_data(), value.children()),)
        if isinstance(value, jax.ShapeDtypeStruct):
            return tuple, ((value.shape, str(value.dtype), value.weak_type),)
        if isinstance(value, type | FunctionType):
            is_local = "<locals>" in value.__qualname__
            if is_local or value.__module__.partition(".")[0] not in _COVERED:
                raise pickle.PicklingError(f"The key does not cover the code of {value.__qualname__}.")
        return NotImplemented


def _processor() -> tuple[str, ...]:
    """Identify the processor by its model and instruction sets or, if those are not listed, by the machine's name."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        first = ""
    listed = re.findall(r"^(?:model name|flags|Features|CPU part|isa)\s*:.*", first, re.M)
    return platform.machine(), *(listed or (platform.processor(), platform.node()))
