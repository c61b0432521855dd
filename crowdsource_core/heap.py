"""Keeping freed memory for the next image, and giving it back."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

_BLOCK = 31 * 2**20  # bytes: glibc maps any over 32 MB apart from its heap
_BLOCKS = 4  # room for the fit of a subregion
_M_ARENA_MAX = -8  # glibc's number for that option


@contextmanager
def keeping_freed_images() -> Iterator[None]:
    """A fit frees an image for each that it makes, and the system would clear their pages each time.

    Once glibc has seen a large block freed it takes such blocks from its heap, which cannot shrink below one
    that is held. NumPy asks for huge pages under them. None is touched, so none takes memory.
    """
    np.empty(_BLOCK, np.uint8)
    lid = [np.empty(_BLOCK - 2**20, np.uint8) for _ in range(_BLOCKS + 1)].pop()
    yield
    del lid


def trim_heap() -> None:
    """Give the freed pages back to the system."""
    _call_glibc("malloc_trim", 0)


def share_one_heap() -> None:
    """For a program that owns its process: what one thread frees, another can use."""
    _call_glibc("mallopt", _M_ARENA_MAX, 1)
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")


def _call_glibc(name: str, *values: int) -> None:
    """If that is the C library."""
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*values)
