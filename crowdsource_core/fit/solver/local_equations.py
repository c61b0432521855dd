"""The normal equations of one group of `local.py`, from planes of pixels.

The planes are the residual; each source with its derivatives; and each neighbour with its own.
"""

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.fourier import shift_spectra, transform
from ..kernels.simd import borrowing, load8, load16, store, total, zeros8, zeros16
from ..model.galaxies import fill_factors
from ..model.sources import POINT


@borrowing
def place_neighbours(
    stamps: Image, offsets: Array, count: int, first: int, planes: Image, spans: Array
) -> None:
    """From the `first` plane on. Each is blank beyond its span of pixels."""
    size, side = planes.shape[-1], stamps.shape[-1]
    spans[:, 0], spans[:, 1] = 0, size**2
    for pixel in range(first * planes[0].size, (first + 3 * count) * planes[0].size, 16):
        store(planes, pixel, zeros16())
    for k in range(3 * count):
        top, left = offsets[k // 3, 0], offsets[k // 3, 1]
        spans[first + k, 0], spans[first + k, 1] = max(top, 0) * size, min(top + side, size) * size
        for band in range(stamps.shape[1]):
            plane, stamp = planes[first + k, band], stamps[k // 3, band, k % 3]
            for row in range(max(-top, 0), min(side, size - top)):
                for column in range(max(-left, 0), min(side, size - left)):
                    plane[np.uintp(top + row), np.uintp(left + column)] = stamp[row, column]


@borrowing
def linearise(
    light: Image, weight: Image, spectra: Image, waves: Image, grid: Image, parameters: Array, members: int,
    planes: Image, spans: Array, column: Array, scale: Array, factors: Image, turns: Image,
    shifted: Image, products: Image, normal: Array, pull: Array,
) -> float:  # fmt: skip
    """χ² at these parameters, and its normal equations. A plane times its `scale` is a `column` of them."""
    bands, pixels = len(light), light.shape[-1] ** 2
    each, used = bands + 6, 1
    for pixel in range(0, bands * pixels, 16):
        store(planes, pixel, load16(light, pixel))
    for first in range(0, members * each, each):
        shift_spectra(spectra, parameters[first + bands], parameters[first + bands + 1], turns, shifted)
        needed, profile = 3, grid
        if parameters[first + bands + 2] > POINT:
            fill_factors(parameters[first + bands + 2 :], grid, factors)
            needed, profile = 7, factors
        for k in range(needed):
            transform(shifted, profile, k, k == 1 or k == 2, waves, planes, (used + k) * planes[0].size)
            for band in range(bands):
                column[used + k, band] = first + (bands + k - 1 if k else band)
                scale[used + k, band] = parameters[first + band] if k else 1
        for band in range(bands):
            _subtract(planes, spans, used, band, parameters[first + band])
        used += needed
    for first in range(members * each, len(parameters), bands + 2):
        for k in range(3):
            for band in range(bands):
                column[used, band], scale[used, band] = first + (bands + k - 1 if k else band), 1
                _subtract(planes, spans, used, band, parameters[column[used, band]])
            used += 1
    misfit = 0.0
    normal[:], pull[:] = 0, 0
    for band in range(bands):
        for j in range(0, used, 2):
            last = min(j + 1, used - 1)
            span = min(spans[j, 0], spans[last, 0]), max(spans[j, 1], spans[last, 1])
            for k in range(0, last + 1, 4):
                _multiply(planes, weight, band, j, k, span, products)
        misfit += products[0, 0]
        for j in range(1, used):
            pull[column[j, band]] += products[j, 0] * scale[j, band]
            for k in range(1, j + 1):
                product = products[j, k] * scale[j, band] * scale[k, band]
                normal[column[j, band], column[k, band]] += product
                normal[column[k, band], column[j, band]] += product * (j != k)
    return misfit


@borrowing
def _multiply(
    planes: Image, weight: Image, band: int, j: int, k: int, span: tuple[int, int], out: Image
) -> None:
    """The weighted products of two planes from j with four from k, which load each vector once."""
    start, apart = band * planes.shape[-1] ** 2, planes[0].size
    a = b = c = d = e = f = g = h = zeros8()
    for pixel in range(start + span[0], start + span[1], 8):
        trust, at = load8(weight, pixel), k * apart + pixel
        one, two = load8(planes, j * apart + pixel) * trust, load8(planes, (j + 1) * apart + pixel) * trust
        p, q = load8(planes, at), load8(planes, at + apart)
        r, s = load8(planes, at + 2 * apart), load8(planes, at + 3 * apart)
        a, b, c, d = a + one * p, b + one * q, c + one * r, d + one * s
        e, f, g, h = e + two * p, f + two * q, g + two * r, h + two * s
    upper, lower = out[j, k:], out[j + 1, k:]
    upper[0], upper[1], upper[2], upper[3] = total(a), total(b), total(c), total(d)
    lower[0], lower[1], lower[2], lower[3] = total(e), total(f), total(g), total(h)


@borrowing
def _subtract(planes: Image, spans: Array, plane: int, band: int, amount: float) -> None:
    pixels = planes.shape[-1] ** 2
    apart = plane * planes.shape[1] * pixels
    for pixel in range(band * pixels + spans[plane, 0], band * pixels + spans[plane, 1], 16):
        store(planes, pixel, load16(planes, pixel) - load16(planes, apart + pixel) * amount)
