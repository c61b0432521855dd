"""Keeping freed memory for the next image, and giving it back."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

_BLOCK = 31 * 2**20  # bytes: glibc maps any over 32 MB apart from its heap
_BLOCKS = 4  # room for the fit of a subregion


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
    """Give the freed pages back to the system, where the C library is glibc."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
