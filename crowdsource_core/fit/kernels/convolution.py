"""Correlation with small filters, which is several times faster done directly than by FFT."""

from typing import Any

import numpy as np

from crowdsource_core.arrays import Array, Image

from .prefetch import fetch_run
from .simd import borrowing, kernel, load16, store, zeros16

BLOCK = 4, 16
"""The rows and columns that share a filter in `subtract_correlated`."""
_USUAL = 7  # the side of most filters, for which the loops are unrolled


def correlate(images: Image, filters: Image) -> Image:
    """Correlate each band with its own odd, square filter.

    Rows wrap into each other, so the images need a blank margin as wide as the filter's radius.
    """
    assert images.shape[1] >= filters.shape[1] + BLOCK[0] and images.shape[2] >= BLOCK[1]
    out = np.empty(images.shape, np.float32)
    for image, taps, result in zip(images, filters, out, strict=True):
        image, taps = np.ascontiguousarray(image, np.float32), np.ascontiguousarray(taps, np.float32)
        _correlate(image, taps, np.array_equal(taps, taps[:, ::-1]), result)
    return out


@kernel
def _correlate(image: Image, taps: Image, is_mirrored: bool, out: Image) -> None:
    size, width = len(taps), image.shape[1]
    reach, band = size // 2 * (width + 1), BLOCK[0] * width
    flat, filter_, stop = out.ravel(), taps.ravel(), image.size - reach
    flat[:reach] = 0
    flat[stop:] = 0
    for start in range(reach, stop, band):
        for column in range(0, width, BLOCK[1]):
            at = min(start, stop - band) + min(column, width - BLOCK[1])
            fetch_run(image, start + reach + band + BLOCK[0] * column, BLOCK[0] * BLOCK[1])
            fetch_run(out, start + band + BLOCK[0] * column, BLOCK[0] * BLOCK[1])
            if size != _USUAL:
                rows = _correlate_block(image, at, filter_, 0, size, False)
            elif is_mirrored:
                rows = _correlate_block(image, at, filter_, 0, _USUAL, True)
            else:
                rows = _correlate_block(image, at, filter_, 0, _USUAL, False)
            for k, row in enumerate(rows):
                store(out, at + k * width, row)


@kernel
def subtract_correlated(image: Image, taps: Image, base: Image, out: Image) -> None:
    """`base` less the image through a filter for each BLOCK.

    The image's sides are whole blocks, and its margin is blank.
    """
    size, width, flat = taps.shape[-1], image.shape[1], taps.ravel()
    out[: BLOCK[0]] = base[: BLOCK[0]]
    out[-BLOCK[0] :] = base[-BLOCK[0] :]
    for down in range(1, len(taps) - 1):
        for across in range(taps.shape[1]):
            start, block = down * BLOCK[0] * width + across * BLOCK[1], down * taps.shape[1] + across
            later = (down + 2) * BLOCK[0] * width + across * BLOCK[0] * BLOCK[1]
            fetch_run(image, later, BLOCK[0] * BLOCK[1])
            fetch_run(base, later, BLOCK[0] * BLOCK[1])
            fetch_run(out, later, BLOCK[0] * BLOCK[1])
            if size == _USUAL:
                rows = _correlate_block(image, start, flat, block * size**2, _USUAL, False)
            else:
                rows = _correlate_block(image, start, flat, block * size**2, size, False)
            for k, row in enumerate(rows):
                store(out, start + k * width, load16(base, start + k * width) - row)


@borrowing
def _correlate_block(image: Image, start: int, taps: Image, first: int, size: int, fold: bool) -> Any:
    """Four rows, from a flat index. Each vector of the image is loaded once for all, as loads set the pace.

    For a filter that is its own mirror image, `fold` adds the columns that share their taps beforehand.
    """
    width = image.shape[1]
    a, b, c, d = zeros16(), zeros16(), zeros16(), zeros16()
    for column in range(size // 2 + 1 if fold else size):
        at, across = start - size // 2 * (width + 1) + column, size - 1 - 2 * column
        share = np.float32(0.5 if fold and across == 0 else 1)
        u, v = _folded(image, at, across, fold), _folded(image, at + width, across, fold)
        w = _folded(image, at + 2 * width, across, fold)
        for row in range(size):
            tap = taps[np.uint64(first + row * size + column)] * share
            a, b, c = a + u * tap, b + v * tap, c + w * tap
            u, v, w = v, w, _folded(image, at + (row + 3) * width, across, fold)
            d += w * tap
    return a, b, c, d


@borrowing
def _folded(image: Image, at: int, across: int, fold: bool) -> Any:
    return load16(image, at) + load16(image, at + across) if fold else load16(image, at)


def smoothed_by(image: Array, taps: Array) -> Image:
    """An image through the same odd filter along both axes, with zeros beyond its edges."""
    margin = max(len(taps), BLOCK[1]) // 2 + BLOCK[0]
    padded = np.zeros((1, *np.add(image.shape, 2 * margin)), np.float32)
    padded[0, margin:-margin, margin:-margin] = image
    return correlate(padded, np.outer(taps, taps)[None])[0, margin:-margin, margin:-margin]


def convolve_stamps(stamp: Image, taps: Image) -> Image:
    """A stamp convolved with a smaller one, keeping its size."""
    margin = max(len(taps), BLOCK[1]) // 2
    padded, inner = (
        np.zeros((1, *[len(stamp) + 2 * margin + BLOCK[0]] * 2), np.float32),
        slice(margin, margin + len(stamp)),
    )
    padded[0, inner, inner] = stamp
    return correlate(padded, taps[None, ::-1, ::-1])[0, inner, inner].copy()
