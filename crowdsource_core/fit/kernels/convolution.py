"""Correlation with small filters, which is several times faster done directly than by FFT."""

import numpy as np

from crowdsource_core.arrays import Image

from .simd import inlined, kernel, load16, store, zeros16

BLOCK = 4, 16
"""The rows and columns that share a filter in `correlate_by_blocks`."""


def correlate(images: Image, filters: Image) -> Image:
    """Correlate each band with its own odd, square filter.

    Rows wrap into each other, so the images need a blank margin as wide as the filter's radius.
    """
    assert images.shape[1] >= filters.shape[1] + BLOCK[0] and images.shape[2] >= BLOCK[1]
    out = np.empty(images.shape, np.float32)
    for image, taps, result in zip(images, filters, out, strict=True):
        _correlate(np.ascontiguousarray(image, np.float32), np.ascontiguousarray(taps, np.float32), result)
    return out


@kernel
def _correlate(image: Image, taps: Image, out: Image) -> None:
    size, width = len(taps), image.shape[1]
    reach, band = size // 2 * (width + 1), BLOCK[0] * width
    flat, filter_, stop = out.ravel(), taps.ravel(), image.size - reach
    flat[:reach] = 0
    flat[stop:] = 0
    for start in range(reach, stop, band):
        for column in range(0, width, BLOCK[1]):
            at = min(start, stop - band) + min(column, width - BLOCK[1])
            _correlate_block(image, at, filter_, 0, size, out)


@kernel
def correlate_by_blocks(image: Image, taps: Image, out: Image) -> None:
    """Correlate with a filter for each BLOCK. The image's sides are whole blocks, and its margin is blank."""
    size, width, flat = taps.shape[-1], image.shape[1], taps.ravel()
    out[: BLOCK[0]] = 0
    out[-BLOCK[0] :] = 0
    for down in range(1, len(taps) - 1):
        for across in range(taps.shape[1]):
            start, block = down * BLOCK[0] * width + across * BLOCK[1], down * taps.shape[1] + across
            _correlate_block(image, start, flat, block * size**2, size, out)


@inlined
def _correlate_block(image: Image, start: int, taps: Image, first: int, size: int, out: Image) -> None:
    """At flat indices. Each vector of the image is loaded once for all four rows, as loads set the pace."""
    width = image.shape[1]
    a, b, c, d = zeros16(), zeros16(), zeros16(), zeros16()
    for column in range(size):
        at = start - size // 2 * (width + 1) + column
        u, v, w = load16(image, at), load16(image, at + width), load16(image, at + 2 * width)
        for row in range(size):
            tap = taps[np.uint64(first + row * size + column)]
            a, b, c = a + u * tap, b + v * tap, c + w * tap
            u, v, w = v, w, load16(image, at + (row + 3) * width)
            d += w * tap
    store(out, start, a)
    store(out, start + width, b)
    store(out, start + 2 * width, c)
    store(out, start + 3 * width, d)


def convolve_stamps(stamp: Image, taps: Image) -> Image:
    """A stamp convolved with a smaller one, keeping its size."""
    size = len(stamp) + len(taps)
    product = np.fft.rfft2(stamp, (size, size)) * np.fft.rfft2(taps, (size, size))
    inner = slice(len(taps) // 2, len(taps) // 2 + len(stamp))
    return np.fft.irfft2(product, (size, size))[inner, inner].astype(np.float32)
