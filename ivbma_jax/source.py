"""A fingerprint of the package's own code, by which compiled programs are named on disk."""

import functools
import hashlib
from pathlib import Path

_ROOT = Path(__file__).parent


def _stamps() -> dict[Path, tuple[int, int, int]]:
    """List the source files, each with its size and the times of its last change."""
    details = {path: path.stat() for path in sorted(_ROOT.rglob("*.py"))}
    return {path: (each.st_size, each.st_mtime_ns, each.st_ctime_ns) for path, each in details.items()}


_AT_IMPORT = _stamps()


def source_fingerprint() -> str | None:
    """Hash the source, or return None if the files may not be the code that is running.

    That is so if one has changed since the package was imported, as in an editable install, or if there are none.
    """
    fingerprint = _contents()
    return fingerprint if _AT_IMPORT and _stamps() == _AT_IMPORT else None


@functools.cache
def _contents() -> str:
    digest = hashlib.sha256()
    for path in filter(Path.exists, _AT_IMPORT):
        digest.update(path.relative_to(_ROOT).as_posix().encode() + hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()
