"""Lanczos interpolation, which places the PSF between pixels."""

from functools import cache

import numpy as np

from crowdsource_core.arrays import Array, Image

from .prefetch import aligned
from .simd import inlined, kernel, load8, load16, store, zeros8, zeros16

LOBES = 6
PHASES = 16
"""Stamps are tabulated at this many positions across a pixel."""
FINE = 4
"""Samples across a pixel, of a PSF that is too sharp for one."""
_FINE_PHASES = 256


def lanczos_taps(fraction: Array | float) -> Array:
    """The weights of pixels 1 − LOBES … LOBES for a point at `fraction`, along a last axis."""
    offset = np.arange(1 - LOBES, LOBES + 1) - np.asarray(fraction)[..., None]
    taps = np.sinc(offset) * np.sinc(offset / LOBES)
    return taps / taps.sum(-1, keepdims=True)


_TAPS = np.zeros((_FINE_PHASES + 1, 16), np.float32)
_TAPS[:, : 2 * LOBES] = lanczos_taps(np.linspace(0, 1, _FINE_PHASES + 1))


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


def sampling_matrix(points: Array, radius: int) -> Array:
    """The matrix that takes a row of pixels to its values at points counted from its centre."""
    whole = np.floor(points)
    tap = np.arange(-radius, radius + 1) - whole.astype(int)[..., None] + LOBES - 1
    taps = np.take_along_axis(lanczos_taps(points - whole), tap.clip(0, 2 * LOBES - 1), -1)
    return taps * ((tap >= 0) & (tap < 2 * LOBES))


@cache
def _fine_matrices(size: int, radius: int) -> tuple[Image, Image]:
    """`_shift_matrices` for a PSF at FINE points across a pixel."""
    fraction = (np.arange(PHASES)[:, None] + 0.5) / PHASES - 0.5 * (size % 2)
    points = np.arange(size) - (size - 1) // 2 - fraction
    before, at, after = (sampling_matrix(FINE * (points - nudge), radius) for nudge in (-1e-3, 0, 1e-3))
    return at.astype(np.float32), ((after - before) / 2e-3).astype(np.float32)


def phase_table(psfs: Image, size: int, *, derivatives: bool = True, sharp: Image | None = None) -> Image:
    """Stamps of each band's PSF, and of its derivatives by the source's x and y, at every sub-pixel phase.

    The shape is (bands, PHASES², planes, size, size rounded up to 8); `locate` finds a source in it.
    A `sharp` part of the PSFs is placed from its FINE points across a pixel; only the rest is interpolated.
    """
    psfs = resized(psfs, min(size // 2 + LOBES, psfs.shape[-1] // 2))
    if sharp is None:
        return _table(psfs, *_shift_matrices(size, psfs.shape[-1] // 2), derivatives)
    rest = psfs - resized(sharp[:, ::FINE, ::FINE], psfs.shape[-1] // 2)
    table = _table(sharp, *_fine_matrices(size, sharp.shape[-1] // 2), derivatives)
    return table + phase_table(rest, size, derivatives=derivatives)


def _table(psfs: Image, shift: Image, slope: Image, derivatives: bool) -> Image:
    planes = [(shift, shift), (shift, slope), (slope, shift)] if derivatives else [(shift, shift)]
    size = shift.shape[1]
    table = aligned((len(psfs), PHASES**2, len(planes), size, size + -size % 8))
    columns = np.zeros((len(psfs), PHASES, psfs.shape[-1], table.shape[-1]), np.float32)
    used = (abs(shift) + abs(slope)).sum(0) > 0
    reached = np.column_stack([used.argmax(1), used.shape[1] - used[:, ::-1].argmax(1)])
    for plane, (down, across) in enumerate(planes):
        columns[..., :size] = psfs[:, None] @ across.swapaxes(1, 2)
        _multiply_phases(down, columns, reached, plane, table)
    return table


@kernel
def _multiply_phases(down: Image, columns: Image, reached: Array, plane: int, table: Image) -> None:
    """Multiply each of the matrices `down` by each of a band's `columns`, four of those at a time.

    Each of their rows is zero outside the range that it has `reached`.
    """
    bands, _, terms, width = columns.shape
    apart, entry = terms * width, table[0, 0].size
    for band, phase in np.ndindex(bands, PHASES**2 // 4):
        matrix, first = down[4 * phase // PHASES], (band * PHASES + 4 * phase % PHASES) * apart
        for row in range(len(matrix)):
            for column in range(0, width, 8):
                a, b, c, d = zeros8(), zeros8(), zeros8(), zeros8()
                for term in range(reached[row, 0], reached[row, 1]):
                    at, tap = first + term * width + column, matrix[row, term]
                    a, b = a + load8(columns, at) * tap, b + load8(columns, at + apart) * tap
                    c, d = c + load8(columns, at + 2 * apart) * tap, d + load8(columns, at + 3 * apart) * tap
                at = (band * PHASES**2 + 4 * phase) * entry + (plane * len(matrix) + row) * width + column
                store(table, at, a)
                store(table, at + entry, b)
                store(table, at + 2 * entry, c)
                store(table, at + 3 * entry, d)


@kernel
def locate(x: Array, y: Array, size: int) -> tuple[Array, Array, Array]:
    """The first row and column of each source's stamp, and its phase in a `phase_table`."""
    top, left, phase = np.empty(len(x), np.int32), np.empty(len(x), np.int32), np.empty(len(x), np.int32)
    for i in range(len(x)):
        column, across = divmod(int(np.floor((x[i] + 0.5 * (size % 2)) * PHASES)), PHASES)
        row, down = divmod(int(np.floor((y[i] + 0.5 * (size % 2)) * PHASES)), PHASES)
        top[i], left[i], phase[i] = row - (size - 1) // 2, column - (size - 1) // 2, down * PHASES + across
    return top, left, phase


@cache
def _slope(size: int) -> Image:
    """The matrix that differentiates a row of pixels. An exact one would ring far into the wings."""
    forward = sum(tap * np.eye(size, k=k) for k, tap in enumerate([4 / 5, -1 / 5, 4 / 105, -1 / 280], 1))
    return np.asarray(forward - np.transpose(forward), np.float32)


def derivatives(stamp: Image) -> tuple[Image, Image]:
    """The derivatives of a stamp along x and along y."""
    return stamp @ _slope(len(stamp)).T, _slope(len(stamp)) @ stamp


def resized(stamp: Image, radius: int) -> Image:
    """A square stamp cut, or padded with zeros, to `radius` about its centre."""
    spare = stamp.shape[-1] // 2 - radius
    if spare >= 0:
        return stamp[..., spare : stamp.shape[-2] - spare, spare : stamp.shape[-1] - spare]
    grown = np.zeros((*stamp.shape[:-2], 2 * radius + 1, 2 * radius + 1), stamp.dtype)
    grown[..., -spare:spare, -spare:spare] = stamp
    return grown


@inlined
def taps_at(position: float, out: Image, start: int) -> int:
    """Write the taps of a position to `out` at `start`, and return the pixel of the first."""
    whole = int(np.floor(position))
    fine = (position - whole) * _FINE_PHASES
    row = min(int(fine), _FINE_PHASES - 1)
    before = load16(_TAPS, 16 * row)
    store(out, start, before + (load16(_TAPS, 16 * row + 16) - before) * (fine - row))
    return whole + 1 - LOBES


@inlined
def resample(image: Image, x: float, y: float, height: int, width: int) -> Image:
    """The image at `height` by `width` points a pixel apart, starting at (x, y); zero beyond its edges."""
    span = (width + 2 * LOBES + 15) // 16 * 16 + 16
    taps = np.empty((2, 16), np.float32)
    top, left = taps_at(y, taps, 0), taps_at(x, taps, 16)
    rows = height + 2 * LOBES - 1
    # Vectors may run past the end of a row, so a spare row must follow.
    if min(top, left) < 0 or top + rows + 1 >= image.shape[0] or left + width + 2 * LOBES > image.shape[1]:
        padded = np.zeros((rows, span), np.float32)
        for row in range(max(top, 0), min(top + rows, image.shape[0])):
            source, target = (
                image[row, max(left, 0) : max(left + span, 0)],
                padded[row - top, max(-left, 0) :],
            )
            for column in range(len(source)):
                target[column] = source[column]
        image, top, left = padded, 0, 0
    lines = np.zeros((height, span), np.float32)
    for row in range(height):
        for column in range(0, span - 16, 16):
            value = zeros16()
            for tap in range(2 * LOBES):
                value += load16(image, (top + row + tap) * image.shape[1] + left + column) * taps[0, tap]
            store(lines, row * span + column, value)
    out = np.empty(height * width + 16, np.float32)
    for row in range(height):
        for column in range(0, width, 16):
            value = zeros16()
            for tap in range(2 * LOBES):
                value += load16(lines, row * span + column + tap) * taps[1, tap]
            store(out, row * width + column, value)
    return out[: height * width].reshape(height, width)
