"""Lanczos interpolation, which places the PSF between pixels."""

from functools import cache

import numpy as np

from .arrays import Array, Image
from .simd import inlined, kernel, load16, store

LOBES = 6
PHASES = 16
"""Stamps are tabulated at this many positions across a pixel."""
_FINE_PHASES = 256


def lanczos_taps(fraction: Array | float) -> Array:
    """The weights of pixels 1 − LOBES … LOBES for a point at `fraction`, along a last axis."""
    offset = np.arange(1 - LOBES, LOBES + 1) - np.asarray(fraction)[..., None]
    taps = np.sinc(offset) * np.sinc(offset / LOBES)
    return taps / taps.sum(-1, keepdims=True)


TAPS = np.zeros((_FINE_PHASES + 1, 16), np.float32)
TAPS[:, : 2 * LOBES] = lanczos_taps(np.linspace(0, 1, _FINE_PHASES + 1))


@cache
def _shift_matrices(size: int, radius: int) -> tuple[Image, Image]:
    """Matrices that take a PSF's pixels to a stamp's at each phase, and their derivatives by position."""
    fraction = (np.arange(PHASES) + 0.5) / PHASES - 0.5 * (size % 2)
    whole = np.floor(fraction)
    pixel = np.arange(size) - (size - 1) // 2
    tap = pixel[:, None] - np.arange(-radius, radius + 1) - whole.astype(int)[:, None, None] + LOBES - 1
    reached = (tap >= 0) & (tap < 2 * LOBES)

    def matrix(nudge: float) -> Array:
        taps = lanczos_taps(fraction - whole + nudge)
        return reached * taps[np.arange(PHASES)[:, None, None], tap.clip(0, 2 * LOBES - 1)]

    slope = (matrix(1e-3) - matrix(-1e-3)) / 2e-3
    return matrix(0).astype(np.float32), slope.astype(np.float32)


def phase_table(psf: Image, size: int, *, derivatives: bool = True) -> Image:
    """Stamps of a PSF and of its derivatives by the source's x and y, at every sub-pixel phase.

    The shape is (PHASES², planes, size, size rounded up to 8); `locate` gives a source's place in it.
    """
    psf = resized(psf, size // 2 + LOBES)
    shift, slope = _shift_matrices(size, len(psf) // 2)
    planes = [(shift, shift), (shift, slope), (slope, shift)] if derivatives else [(shift, shift)]
    table = np.zeros((PHASES, PHASES, len(planes), size, -(-size // 8) * 8), np.float32)
    for plane, (down, across) in enumerate(planes):
        stamps = down.reshape(-1, len(psf)) @ psf @ across.reshape(-1, len(psf)).T
        table[:, :, plane, :, :size] = stamps.reshape(PHASES, size, PHASES, size).transpose(0, 2, 1, 3)
    return table.reshape(PHASES**2, *table.shape[2:])


def locate(x: Array, y: Array, size: int) -> tuple[Array, Array, Array]:
    """The first row and column of each source's stamp, and its phase in a `phase_table`."""
    fine_x, fine_y = (np.floor((along + 0.5 * (size % 2)) * PHASES).astype(np.int32) for along in (x, y))
    half = (size - 1) // 2
    return fine_y // PHASES - half, fine_x // PHASES - half, fine_y % PHASES * PHASES + fine_x % PHASES


def resized(stamp: Image, radius: int) -> Image:
    """A square stamp cut, or padded with zeros, to `radius` about its centre."""
    spare = stamp.shape[-1] // 2 - radius
    if spare >= 0:
        return stamp[..., spare : stamp.shape[-2] - spare, spare : stamp.shape[-1] - spare]
    grown = np.zeros((*stamp.shape[:-2], 2 * radius + 1, 2 * radius + 1), stamp.dtype)
    grown[..., -spare:spare, -spare:spare] = stamp
    return grown


@inlined
def _taps_at(position: float, out: Image) -> int:
    """Write the taps of a position to `out`, and return the pixel of the first."""
    whole = int(np.floor(position))
    fine = (position - whole) * _FINE_PHASES
    row = min(int(fine), _FINE_PHASES - 1)
    before = load16(TAPS, 16 * row)
    store(out, 0, before + (load16(TAPS, 16 * row + 16) - before) * (fine - row))
    return whole + 1 - LOBES


@kernel
def draw_points(images: Image, x: Array, y: Array, flux: Array) -> None:
    """Add band-limited points to an image for each band; they must lie 11 pixels inside it."""
    bands, height, width = images.shape
    across, down = np.empty(16, np.float32), np.empty(16, np.float32)
    for i in range(len(x)):
        corner = _taps_at(y[i], down) * width + _taps_at(x[i], across)
        for band in range(bands):
            row = load16(across, 0) * flux[i, band]
            for tap in range(2 * LOBES):
                at = corner + (band * height + tap) * width
                store(images, at, load16(images, at) + row * down[tap])


@kernel
def resample(image: Image, x: float, y: float, height: int, width: int) -> Image:
    """The image at `height` by `width` points a pixel apart, starting at (x, y); zero beyond its edges."""
    across, down = np.empty(16, np.float32), np.empty(16, np.float32)
    top, left = _taps_at(y, down), _taps_at(x, across)
    out = np.empty((height, width), np.float32)
    line = np.zeros(width + 2 * LOBES + 32, np.float32)
    shifted = np.zeros(width + 16, np.float32)
    start, stop = max(left, 0), min(left + width + 2 * LOBES, image.shape[1])
    for row in range(height):
        line[:] = 0
        for tap in range(max(0, -top - row), min(2 * LOBES, image.shape[0] - top - row)):
            source, target = image[top + row + tap, start : max(start, stop)], line[start - left :]
            for column in range(len(source)):
                target[column] += down[tap] * source[column]
        for column in range(0, width, 16):
            value = load16(line, column) * across[0]
            for tap in range(1, 2 * LOBES):
                value += load16(line, column + tap) * across[tap]
            store(shifted, column, value)
        for column in range(width):
            out[row, column] = shifted[column]
    return out
