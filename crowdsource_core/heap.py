"""Keeping freed memory for the next image, and giving it back."""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile

import numpy as np

_BLOCK = 31 * 2**20  # bytes: glibc maps any over 32 MB apart from its heap
_BLOCKS = 4  # room for the fit of a subregion
_HUGE_PAGE = 2**21
_M_ARENA_MAX = -8  # glibc's number for that option
_MADV_POPULATE_WRITE = 23  # Linux's, since 5.14


@contextmanager
def keeping_freed_images() -> Iterator[None]:
    """A fit frees an image for each that it makes, and the system would clear their pages each time.

    Once glibc has seen a large block freed it takes such blocks from its heap, which cannot shrink below one
    that is held. NumPy asks for huge pages under them. None is touched, so none takes memory.
    """
    np.empty(_BLOCK, np.uint8)
    lid = _heap_blocks(_BLOCKS + 1).pop()
    yield
    del lid


@contextmanager
def touching_kept_heap() -> Iterator[None]:
    """Meanwhile a spare core has the system supply the pages that `keeping_freed_images` has set aside.

    That alters no byte, so they may be in use. A virtual machine can take 2 ms a megabyte over it.
    """
    pages = [
        page
        for start, size in ((block.ctypes.data, block.nbytes) for block in _heap_blocks(_BLOCKS))
        for page in range(start + -start % _HUGE_PAGE, start + size - _HUGE_PAGE, _HUGE_PAGE)
    ]
    is_over = threading.Event()

    def touch() -> None:
        for page in takewhile(lambda _: not is_over.is_set(), pages):
            _call_glibc("madvise", ctypes.c_void_p(page), ctypes.c_size_t(_HUGE_PAGE), _MADV_POPULATE_WRITE)

    thread = threading.Thread(target=touch)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


def trim_heap() -> None:
    """Give the freed pages back to the system."""
    _call_glibc("malloc_trim", 0)


def share_one_heap() -> None:
    """For a program that owns its process: what one thread frees, another can use."""
    _call_glibc("mallopt", _M_ARENA_MAX, 1)
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")


def _heap_blocks(count: int) -> list[np.ndarray]:
    return [np.empty(_BLOCK - 2**20, np.uint8) for _ in range(count)]


def _call_glibc(name: str, *values: object) -> None:
    """If that is the C library."""
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*values)
