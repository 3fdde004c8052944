"""Write a file so that readers only ever see a whole one."""

import contextlib
import os
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

# Windows refuses to replace a file while another program, such as a virus scanner, has it open.
_WAITS = (0.01, 0.05, 0.2, 0.5, 1.0)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which takes its place if the block ends well and is removed if not."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        for seconds in _WAITS:
            with contextlib.suppress(PermissionError):
                return os.replace(temporary, path)
            time.sleep(seconds)
        os.replace(temporary, path)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
