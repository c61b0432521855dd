"""The memory that a worker has freed but still holds."""

import ctypes
import sys


def release_freed_memory() -> None:
    """Before a task makes large arrays, which cannot reuse the holes that small ones have left."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):  # glibc's
        trim(0)
