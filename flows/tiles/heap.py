"""The memory that a worker has freed but still holds."""

import ctypes
import sys

import psutil

_MODEST = 500e6  # bytes: with the largest task's arrays on top, a worker stays within 750 MB


def release_freed_memory(beyond: float = _MODEST) -> None:
    """Before a task makes large arrays, which may not fit the holes that small ones have left.

    Only a process that has grown `beyond` a size does so, because it must then fault the pages in again.
    """
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None  # glibc's
    if trim and psutil.Process().memory_info().rss > beyond:
        trim(0)
