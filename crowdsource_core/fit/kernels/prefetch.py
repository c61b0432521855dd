"""Getting pixels into the processor's cache before they are needed.

A subregion's images outgrow it, and it cannot guess where the next stamp lies. Left to itself, a kernel over
stamps spends up to two thirds of its time waiting for memory.
"""

import math

import numpy as np

from crowdsource_core.arrays import Array, Image

from .simd import borrowing, element, kernel, prefetch

_AHEAD = 12  # boxes
_LINE = 16  # pixels that the cache takes at once


def aligned(shape: tuple[int, ...]) -> Image:
    """Zeros that begin on a line of the cache. A vector of 16 that straddles two takes twice as long."""
    room = np.zeros((size := math.prod(shape)) + _LINE, np.float32)
    start = -room.ctypes.data // 4 % _LINE
    return room[start : start + size].reshape(shape)


@borrowing
def fetch_run(images: Image, start: int, length: int) -> None:
    """Prefetch a run of pixels from a flat index."""
    for pixel in range(start, start + length, _LINE):
        prefetch(images, pixel)


@borrowing
def fetch_box(images: Image, start: int, size: int) -> None:
    """Prefetch a square box whose first pixel has that flat index."""
    for _ in range(size):
        fetch_run(images, start, size)
        prefetch(images, start + size - 1)
        start += images.shape[-1]


@borrowing
def fetch_ahead(images: Image, band: int, top: Array, left: Array, now: int, size: int, back: int) -> None:
    """A box that comes a few after the present one. Each begins so far `back` from its `top` and `left`."""
    later, (height, width) = min(now + _AHEAD, len(top) - 1), images.shape[-2:]
    fetch_box(images, (band * height + top[later] - back) * width + left[later] - back, size)


@kernel
def values_at(images: Image, rows: Array, columns: Array) -> Image:
    """The values at some pixels, as (bands, pixels)."""
    bands, height, width = images.shape
    count = len(rows)
    out, pixels = np.empty((bands, count), np.float32), np.empty(count, np.intp)
    for i in range(count):
        pixels[i] = min(max(rows[i] * width + columns[i], 0), height * width - 1)
    for band in range(bands):
        for i in range(count):
            later = min(i + 4 * _AHEAD, count - 1)
            prefetch(images, band * height * width + pixels[later])
            out[band, i] = element(images, band * height * width + pixels[i])
    return out
