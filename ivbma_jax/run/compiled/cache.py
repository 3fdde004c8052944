"""Compiled loops on disk, so that only the first process to need one compiles it.

JAX's own cache can only be switched on for the whole process, and never repairs an entry. Here an entry is named
by the lowered program, the compiler and the processor, so it cannot be stale, and one that fails its checksum is
compiled and written again. A cache that cannot be read or written only costs time.
"""

import contextlib
import hashlib
import os
import platform
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.stages import Compiled, Lowered

from ivbma_jax.run.atomic import replacing

VARIABLE = "IVBMA_CACHE"
_MOST_BYTES = 2**28
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cached(
    lowered: Lowered, options: Mapping[str, Any], devices: Sequence[Any], build: Callable[[], Compiled]
) -> Compiled:
    """Return what `build` compiles from `lowered` with these options, from the disk if it is there."""
    entry = None
    with contextlib.suppress(Exception):  # serialisation is experimental, and may fail in any way
        if home := folder():
            entry = home / f"{_key(lowered, options, devices)}.loop"
            return _read(entry, lowered, devices)
    compiled = build()
    with contextlib.suppress(Exception):
        if entry:
            _write(entry, compiled)
            _trim(entry.parent)
    return compiled


def folder() -> Path | None:
    """Return the cache's folder, or None if the cache is off or JAX's own is on."""
    chosen = os.environ.get(VARIABLE, "")
    if chosen.lower() in ("off", "0") or jax.config.jax_compilation_cache_dir:
        return None
    if jax.process_count() > 1:  # processes must not differ in whether they compile
        return None
    if chosen:
        return Path(chosen).expanduser()
    import platformdirs

    return platformdirs.user_cache_path("ivbma-jax", appauthor=False) / "compiled"


def _key(lowered: Lowered, options: Mapping[str, Any], devices: Sequence[Any]) -> str:
    """Hash everything that the machine code depends on."""
    compiler = (jax.__version__, jaxlib.__version__, devices[0].client.platform_version, platform.python_version())
    efforts = {name: value for name, value in jax.config.values.items() if re.search("optimiz|fitting", name)}
    flags = (dict(options), efforts, os.environ.get("XLA_FLAGS"), os.environ.get("LIBTPU_INIT_ARGS"))
    hardware = (_processor(), [(device.id, device.device_kind) for device in devices])
    # JAX 0.12 keeps large constants beside the text, and offers no public way to them.
    constants = [np.asarray(constant).tobytes() for constant in lowered._lowering.const_args]
    program = (str(lowered.in_tree), str(lowered.out_tree), lowered.as_text(), constants)
    return hashlib.sha256(repr((compiler, flags, hardware, program)).encode()).hexdigest()


def _processor() -> tuple[str, ...]:
    """Identify the processor by its model and instruction sets or, if those are not listed, by the machine's name."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        first = ""
    listed = re.findall(r"^(?:model name|flags|Features|CPU part|isa)\s*:.*", first, re.M)
    return platform.machine(), *(listed or (platform.processor(), platform.node()))


def _read(entry: Path, lowered: Lowered, devices: Sequence[Any]) -> Compiled:
    from jax.experimental.serialize_executable import deserialize_and_load

    with entry.open("rb") as file:
        if hasattr(os, "getuid") and os.fstat(file.fileno()).st_uid != os.getuid():
            raise PermissionError("An entry is machine code, so only the user's own are loaded.")
        checksum, content = file.read(_CHECKSUM_BYTES), file.read()
    if hashlib.sha256(content).digest() != checksum:
        raise ValueError("The entry is damaged.")
    compiled = deserialize_and_load(content, lowered.in_tree, lowered.out_tree, devices[0].client, devices)
    with contextlib.suppress(OSError):
        os.utime(entry)
    return compiled


def _write(entry: Path, compiled: Compiled) -> None:
    from jax.experimental.serialize_executable import serialize

    content = serialize(compiled)[0]
    entry.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with replacing(entry) as temporary:
        temporary.write_bytes(hashlib.sha256(content).digest() + content)


def _trim(home: Path) -> None:
    """Remove the entries that were used longest ago, and what killed writers left, until the rest fit."""
    ours = re.compile(r"\.?[0-9a-f]{64}\.loop(\.\w+\.tmp)?")
    entries = {path: path.stat() for path in home.iterdir() if ours.fullmatch(path.name)}
    total = 0
    for path in sorted(entries, key=lambda path: -entries[path].st_mtime_ns):
        total += entries[path].st_size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)
