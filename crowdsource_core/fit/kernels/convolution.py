"""Correlation with small filters, which is several times faster done directly than by FFT."""

import numpy as np

from crowdsource_core.arrays import Image

from .simd import kernel, load16, store, zeros16

BLOCK = 4, 16
"""The rows and columns that share a filter in `correlate_by_blocks`."""


def correlate(images: Image, filters: Image) -> Image:
    """Correlate each band with its own odd, square filter.

    Rows wrap into each other, so the images need a blank margin as wide as the filter's radius.
    """
    out = np.empty(images.shape, np.float32)
    for image, taps, result in zip(images, filters, out, strict=True):
        _correlate(np.ascontiguousarray(image, np.float32), np.ascontiguousarray(taps, np.float32), result)
    return out


@kernel
def _correlate(image: Image, taps: Image, out: Image) -> None:
    size, width = len(taps), image.shape[1]
    reach = size // 2 * (width + 1)
    stop = reach + (image.size - 2 * reach) // 64 * 64
    flat = out.ravel()
    flat[:reach] = 0
    flat[stop:] = 0
    for start in range(reach, stop, 64):
        # Four sums at once hide the latency of each multiply-add.
        a, b, c, d = zeros16(), zeros16(), zeros16(), zeros16()
        for row in range(size):
            for column in range(size):
                at, tap = start - reach + row * width + column, taps[row, column]
                a += load16(image, at) * tap
                b += load16(image, at + 16) * tap
                c += load16(image, at + 32) * tap
                d += load16(image, at + 48) * tap
        store(out, start, a)
        store(out, start + 16, b)
        store(out, start + 32, c)
        store(out, start + 48, d)


@kernel
def correlate_by_blocks(image: Image, taps: Image, out: Image) -> None:
    """Correlate with a filter for each BLOCK. The image's sides are whole blocks, and its margin is blank."""
    size, width = taps.shape[-1], image.shape[1]
    out[: BLOCK[0]] = 0
    out[-BLOCK[0] :] = 0
    for down in range(1, len(taps) - 1):
        for across in range(taps.shape[1]):
            start = down * BLOCK[0] * width + across * BLOCK[1]
            a, b, c, d = zeros16(), zeros16(), zeros16(), zeros16()
            for row in range(size):
                for column in range(size):
                    at = start + (row - size // 2) * width + column - size // 2
                    tap = taps[down, across, row, column]
                    a += load16(image, at) * tap
                    b += load16(image, at + width) * tap
                    c += load16(image, at + 2 * width) * tap
                    d += load16(image, at + 3 * width) * tap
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
