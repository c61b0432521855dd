"""How a command that fits in its own process handles memory. Dask's workers are told by their environment."""

import atexit
import ctypes
import gc
import os
import sys

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8  # glibc's numbers for these options
_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # importing numba makes many, and searching them takes 5% of a tile


def reuse_freed_memory() -> None:
    """Keep freed memory in the heap. A fit frees an image for each that it makes, and new pages are slow."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # or Python would search all of numba's objects for cycles as it ends
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for option, value in ((_M_TRIM_THRESHOLD, 2**29), (_M_MMAP_MAX, 0), (_M_ARENA_MAX, 1)):
            mallopt(option, value)
