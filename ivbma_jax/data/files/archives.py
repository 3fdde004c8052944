"""Compressed files, unpacked up to a limit."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ivbma_jax.data.checks import limits
from ivbma_jax.data.files.options import Options
from ivbma_jax.errors import InputError

STREAMS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    ".gz": (b"\x1f\x8b", gzip.open),
    ".bz2": (b"BZh", bz2.open),
    ".xz": (b"\xfd7zXZ", lzma.open),
}
SUFFIXES = (".zip", *STREAMS)


def unpack(file: Path, options: Options, folder: Path) -> tuple[Path, Options]:
    """Write the file inside an archive to a folder. Of its name, only the extension is used.

    Returns:
        The new file, and the options that are left for reading it.
    """
    if file.suffix.lower() in STREAMS:
        with STREAMS[file.suffix.lower()][1](file) as source:
            return _copy(source, folder / f"data{Path(file.stem).suffix}"), options
    with zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if _is_visible(name)]
        name = names[0] if len(names) == 1 else options.choose(names, "file")
        suffix = PurePosixPath(name).suffix
        with archive.open(name) as source:
            target = _copy(source, folder / f"data{suffix if suffix[1:].isalnum() else ''}")
    sheet_chose_the_file = len(names) != 1 or options.sheet == name
    return target, options._replace(sheet=None) if sheet_chose_the_file else options


def read_unpacked(file: Path) -> bytes:
    """Read a file that may be compressed whatever its extension, as R's are."""
    with open(file, "rb") as source:
        start = source.read(6)
    opener = next((opener for magic, opener in STREAMS.values() if start.startswith(magic)), None)
    if opener is None:
        return file.read_bytes()
    with opener(file) as source:
        return b"".join(_chunks(source))


def check_workbook(file: Path) -> None:
    """Refuse a workbook, which is a zip archive, if it unpacks to more than the limit."""
    if zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            _check_size(sum(member.file_size for member in archive.infolist()))


def _is_visible(name: str) -> bool:
    """Say whether a member of an archive is a file that its user would see."""
    return not (name.endswith("/") or name.startswith("__MACOSX/") or PurePosixPath(name).name.startswith("."))


def _copy(source: IO[bytes], target: Path) -> Path:
    with open(target, "wb") as file:
        file.writelines(_chunks(source))
    return target


def _chunks(source: IO[bytes]) -> Iterator[bytes]:
    """Yield a stream's content piece by piece, and refuse it once it passes the limit."""
    size = 0
    while chunk := source.read(2**20):
        size += len(chunk)
        _check_size(size)
        yield chunk


def _check_size(size: int) -> None:
    if size > limits.MAX_UNPACKED_BYTES:
        raise InputError(
            f"it unpacks to more than the limit of {limits.MAX_UNPACKED_BYTES / 1e9:g} GB. "
            "Unpack it yourself, or save the columns that you need as Parquet."
        )
