"""The memory that a worker has freed but still holds."""

import ctypes
import sys

import psutil

_MODEST = 600e6  # bytes: above what a worker keeps between tiles at full depth, so those reuse its heap


def release_freed_memory(beyond: float = _MODEST) -> None:
    """Before a task makes large arrays, which may not fit the holes that small ones have left.

    Only a process that has grown `beyond` a size does so, because it must then fault the pages in again.
    """
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None  # glibc's
    if trim and psutil.Process().memory_info().rss > beyond:
        trim(0)
