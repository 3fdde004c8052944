"""Sizes past which input is refused, before the time and memory are spent."""

import math
import sys
from pathlib import Path

from ivbma_jax.errors import InputError

MAX_COLUMNS = 2_000  # in all roles together, after categories and interactions are expanded
MAX_VARIANTS, MAX_CORRELATED_VARIANTS = 4_000, 2_000  # of summary statistics
MAX_LEVELS = 1_000  # of one category in a formula
MAX_CATEGORIES = 20  # of a multinomial response
MAX_FORMULA_LENGTH = 100_000  # characters
MAX_MAGNITUDE = 1e100  # sums of squares must not overflow
MAX_UNPACKED_BYTES = 4 * 10**9  # of a compressed file

_LARGE_CATEGORIES = "Give a large category to absorb= if it is a control, and to leave_out= if it is an instrument."

# For each version of Linux's control groups: its folder, the limit, the use, and the cache that can be given back.
_CGROUPS = {
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def check_width(columns: int) -> None:
    """Refuse a model with too many columns."""
    if columns > MAX_COLUMNS:
        raise InputError(
            f"The model has {columns:,} columns or more, and the limit is {MAX_COLUMNS:,}. "
            f"Use fewer variables or interactions. {_LARGE_CATEGORIES}"
        )


def available_memory() -> int:
    """Return the bytes that this process can still take: the machine's, or fewer in a container or under ulimit."""
    import psutil

    in_groups = cgroup_headroom(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))
    return min([psutil.virtual_memory().available, *in_groups, *ulimit_headroom()])


def ulimit_headroom() -> list[int]:
    """Return the bytes left under any `ulimit -v` and `ulimit -d`, which only Linux enforces."""
    if sys.platform != "linux":
        return []
    import resource

    import psutil

    used = psutil.Process().memory_info()
    limits = ((resource.getrlimit(resource.RLIMIT_AS), used.vms), (resource.getrlimit(resource.RLIMIT_DATA), used.data))
    return [max(limit - taken, 0) for (limit, _), taken in limits if limit != resource.RLIM_INFINITY]


def cgroup_headroom(membership: Path, mount: Path) -> list[int]:
    """Return the bytes left under each limit on the control groups in `membership`, and on their ancestors."""
    try:
        entries = [line.split(":", 2)[1:] for line in membership.read_text().splitlines()]
    except OSError:
        return []
    headroom = []
    for controller, path in (entry for entry in entries if entry[0] in _CGROUPS):
        version, *files, cache = _CGROUPS[controller]
        process_group = Path(path.lstrip("/"))
        for folder in (mount / version / group for group in (process_group, *process_group.parents)):
            try:
                limit, used = (int((folder / name).read_text()) for name in files)
            except (OSError, ValueError):  # the group is out of sight, or its limit is "max"
                continue
            headroom.append(max(limit - used + _statistic(folder / "memory.stat", cache), 0))
    return headroom


def _statistic(file: Path, name: str) -> int:
    """Read one entry of a control group's statistics, or 0 if it is not there."""
    try:
        return int(dict(line.split() for line in file.read_text().splitlines())[name])
    except (OSError, ValueError, KeyError):
        return 0


def check_memory(rows: int, columns: int) -> None:
    """Refuse to build a matrix of doubles that the free memory cannot hold, with room to work on it."""
    needed = 2 * 8 * rows * columns
    if needed < 2**28:
        return
    available = available_memory()
    if needed > available:
        raise InputError(
            f"{rows:,} rows of {columns:,} columns need {needed / 1e9:.1f} GB, and {available / 1e9:.1f} GB "
            f"is free. Use fewer columns or rows. {_LARGE_CATEGORIES}"
        )


def check_variant_memory(variants: int, exposures: int, overlap: bool = False) -> None:
    """Refuse summary statistics whose model the free memory cannot hold."""
    matrices = 45 + 6 * exposures  # dense, of doubles, with a row and a column for each variant, at the model's peak
    if overlap:  # of the samples, which correlates the estimates' errors
        matrices += 6 * (1 + exposures)
    needed, available = 8 * matrices * variants**2, available_memory()
    if needed > available:
        raise InputError(
            f"{variants:,} variants and {exposures} exposure(s) need about {needed / 1e9:.2f} GB, and "
            f"{available / 1e9:.2f} GB is free, which is enough for {math.isqrt(available // (8 * matrices)):,} "
            "variants. Keep the strongest, or give the fit more memory."
        )
