"""Compiled loops on disk, so that only the first process to need one traces and compiles it.

JAX's own cache can only be switched on for the whole process, must trace a program to find it, and never repairs an
entry. Here an entry that fails its checksum is made and written again. A cache that does not work costs only time, and
says so.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
from jax.stages import Compiled

from ivbma_jax.run.atomic import replacing
from ivbma_jax.run.compiled.cache_key import cache_key

VARIABLE = "IVBMA_CACHE"
_MOST_BYTES = 2**28
_CHECKSUM_BYTES = hashlib.sha256().digest_size

Value = TypeVar("Value")


def cached_program(description: Any, devices: Sequence[Any], build: Callable[[], Compiled]) -> Compiled:
    """Return the program that `build` compiles for these devices, from the disk if it is there."""

    def unpack(packed: tuple) -> Compiled:
        from jax.experimental.serialize_executable import deserialize_and_load

        content, arguments, results = packed
        return deserialize_and_load(content, arguments, results, devices[0].client, devices)

    return cached(description, build, devices, serialised, unpack)


@functools.lru_cache(maxsize=2)
def serialised(compiled: Compiled) -> tuple:
    """Return a program's machine code, and the structures of its arguments and results. That is slow, so it is kept."""
    from jax.experimental.serialize_executable import serialize

    return serialize(compiled)


def cached(
    description: Any,
    build: Callable[[], Value],
    devices: Sequence[Any] = (),
    pack: Callable[[Value], Any] = lambda value: value,
    unpack: Callable[[Any], Value] = lambda packed: packed,
) -> Value:
    """Return what `build` makes, from the disk if it is there.

    Args:
        description: all that the value depends on, apart from the package's code, the libraries and the hardware.
        build: makes the value.
        devices: those that it was made for.
        pack: turns the value into something that can be pickled.
        unpack: turns that back.
    """
    entry = None
    with _warning_on_failure("read"):
        if (home := folder()) and (key := cache_key(description, devices)):
            entry = home / f"{key}.loop"
            if content := _read(entry):
                return unpack(pickle.loads(content))
    value = build()
    with _warning_on_failure("written"):
        # Tracing may have imported a module that was edited in the meantime.
        if entry and cache_key(description, devices) == entry.stem:
            _write(entry, pickle.dumps(pack(value)))
            _trim(entry.parent)
    return value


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


@contextlib.contextmanager
def _warning_on_failure(action: str) -> Iterator[None]:
    """Turn any error into a warning. JAX's serialisation is experimental, and may fail in any way."""
    try:
        yield
    except Exception as error:
        reason = error.strerror if isinstance(error, OSError) and error.strerror else str(error).partition("\n")[0]
        message = (
            f"The cache of compiled samplers cannot be {action}, so each new process will compile again: {reason}. "
            f"Set {VARIABLE} to a folder of your own, or to off."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=1)


def _read(entry: Path) -> bytes | None:
    """Return an entry's content, or None if it is absent or damaged."""
    try:
        with entry.open("rb") as file:
            if hasattr(os, "getuid") and os.fstat(file.fileno()).st_uid != os.getuid():
                raise PermissionError("an entry is another user's, and machine code is loaded only if it is one's own")
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
    except (FileNotFoundError, NotADirectoryError):
        return None
    with contextlib.suppress(OSError):  # a folder that can only be read still serves
        os.utime(entry)
    return content if hashlib.sha256(content).digest() == checksum else None


def _write(entry: Path, content: bytes) -> None:
    entry.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with replacing(entry) as temporary:
        temporary.write_bytes(hashlib.sha256(content).digest() + content)


def _trim(home: Path) -> None:
    """Remove the entries that were used longest ago, and what killed writers left, until the rest fit."""
    ours = re.compile(r"\.?[0-9a-f]{64}\.loop(\.\w+\.tmp)?")
    entries = {}
    for path in home.iterdir():
        with contextlib.suppress(FileNotFoundError):  # another process may be trimming or writing too
            if ours.fullmatch(path.name):
                entries[path] = path.stat()
    total = 0
    for path in sorted(entries, key=lambda path: -entries[path].st_mtime_ns):
        total += entries[path].st_size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)
