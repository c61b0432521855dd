"""The largest inputs that are accepted. Each is checked before anything of that size is allocated."""

import os
import resource
from contextlib import suppress
from pathlib import Path

from crowdsource_core.errors import InputError

LONGEST_SIDE = 100_000
MOST_PIXELS = 2**29
"""In all bands together: one image of 23,170 pixels a side, or two of 16,384."""
LONGEST_COADD_SIDE = 8192
MOST_BANDS = 32
MOST_ROWS = 20_000_000
"""Of a table of positions, or of the light curves made from it."""
LARGEST_TABLE = 2 * 10**9
"""Bytes of a table's file, once gunzipped."""
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_CGROUP_LIMITS = "memory.max", "memory.high", "memory.limit_in_bytes"


def memory_limit() -> int:
    """The bytes that this process may use: the machine's, or less in a container or a batch job."""
    limits = [
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        resource.getrlimit(resource.RLIMIT_RSS)[1],
    ]
    groups = _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else []
    for _, controllers, path in (line.split(":", 2) for line in groups):
        own = Path(path.lstrip("/"))
        # Slurm sets the limit on the job, several levels above the process.
        for group in (own, *own.parents) if controllers in ("", "memory") else ():
            for name in _CGROUP_LIMITS:
                with suppress(OSError, ValueError):  # it is absent, or says "max"
                    limits.append(int((_CGROUPS / controllers / group / name).read_text()))
    return min(limit for limit in limits if limit > 0)


def check_image_size(name: str, rows: int, columns: int, bands: int = 1, longest: int = LONGEST_SIDE) -> None:
    if bands > MOST_BANDS:
        raise InputError(f"{name}: too many bands ({bands}; the limit is {MOST_BANDS})")
    size = f"{columns:,}×{rows:,} pixels" + (f" in {bands} bands" if bands > 1 else "")
    if max(rows, columns) > longest:
        raise InputError(f"{name}: too large ({size}; the limit is {longest:,} a side)")
    if rows * columns * bands > MOST_PIXELS:
        raise InputError(f"{name}: too large ({size}; the limit is {MOST_PIXELS:,} in all)")


def check_row_count(name: str, rows: int) -> None:
    if rows > MOST_ROWS:
        raise InputError(f"{name}: too many rows ({rows:,}; the limit is {MOST_ROWS:,})")
