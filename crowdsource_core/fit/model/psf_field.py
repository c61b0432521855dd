"""The smooth change of the PSF across an image.

The PSF at a place is the mean one plus a few modes: shifts, size, ellipticity, coma, trefoil and peakedness.
Each mode is a small filter applied to the mean PSF, so one filter that changes from place to place turns
an image drawn with the mean PSF into the true one, for stars and galaxies alike.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.convolution import BLOCK, correlate_by_blocks
from ..kernels.interpolation import derivatives, resized
from .psf import Psf

SHIFTS, SECOND_ORDER = slice(0, 2), slice(2, 5)
"""Of the modes."""
_HIGHEST_DEGREE = 6
_TERMS = np.array([(j, total - j) for total in range(_HIGHEST_DEGREE + 1) for j in range(total + 1)])
DEGREES = _TERMS.sum(1)
"""Of each polynomial in x and y."""
_RADIUS = 3


@dataclass(frozen=True)
class PsfField:
    filters: Image
    """(bands, modes, side, side). Each sums to zero, so no mode changes a flux."""
    amounts: Array
    """Of each mode in each polynomial: (bands, polynomials, modes)."""
    box: tuple[slice, slice]

    @classmethod
    def uniform(cls, psf: Psf, box: tuple[slice, slice]) -> "PsfField":
        filters = np.array([_mode_filters(stamp) for stamp in resized(psf.centre, psf.stamp_size + _RADIUS)])
        return cls(filters, np.zeros((len(filters), len(DEGREES), filters.shape[1])), box)

    def polynomials(self, x: Array, y: Array) -> Array:
        """Their values at some positions: (positions, polynomials)."""
        down, across = self._legendre(y, 0), self._legendre(x, 1)
        return down[:, _TERMS[:, 0]] * across[:, _TERMS[:, 1]]

    def varied(self, images: Image) -> Image:
        """Light that was drawn with the mean PSF, as the PSF of each place would draw it."""
        if not self.amounts.any():
            return images
        down, across = (
            self._legendre(np.arange(0, side, step) + (step - 1) / 2, axis).astype(np.float32)
            for axis, (side, step) in enumerate(zip(images.shape[1:], BLOCK, strict=True))
        )
        out = np.empty_like(images)
        for band, filters in enumerate(self.filters):
            by_term = np.zeros((_HIGHEST_DEGREE + 1, _HIGHEST_DEGREE + 1, filters[0].size), np.float32)
            by_term[*_TERMS.T] = self.amounts[band] @ filters.reshape(len(filters), -1)
            by_term[0, 0, filters[0].size // 2] += 1
            taps = down @ (across @ by_term).reshape(len(by_term), -1)
            correlate_by_blocks(
                images[band], taps.reshape(len(down), len(across), *filters.shape[1:]), out[band]
            )
        return out

    def _legendre(self, positions: Array, axis: int) -> Array:
        span = self.box[axis]
        along = (2 * (positions - span.start + 0.5) / (span.stop - span.start) - 1).clip(-1, 1)
        return np.polynomial.legendre.legvander(along, _HIGHEST_DEGREE)


def windows(stamp: Image) -> Image:
    """The matrix that applies a flattened filter to a stamp, which shrinks by the filter's radius."""
    side = 2 * _RADIUS + 1
    return np.lib.stride_tricks.sliding_window_view(stamp, (side, side)).reshape(-1, side**2)


def _mode_filters(psf: Image) -> Image:
    y, x = np.mgrid[: len(psf), : len(psf)] - len(psf) // 2
    along_x, along_y = derivatives(psf)
    size, plus = x * along_x + y * along_y + 2 * psf, x * along_x - y * along_y
    cross = y * along_x + x * along_y
    (size_x, size_y), (plus_x, plus_y), (cross_x, cross_y) = map(derivatives, (size, plus, cross))
    peakedness = x * size_x + y * size_y + 2 * size
    modes = [
        along_x,
        along_y,
        size,
        plus,
        cross,
        size_x,
        size_y,
        plus_x - cross_y,
        plus_y + cross_x,
        peakedness,
    ]
    design = windows(psf).astype(float) @ _zero_sum()
    targets = resized(np.array(modes), len(psf) // 2 - _RADIUS).reshape(len(modes), -1)
    # The ridge keeps the filters from lifting frequencies at which the PSF has nothing but noise.
    normal = design.T @ design + 1e-4 * np.sum(psf**2) * np.eye(design.shape[1])
    filters = _zero_sum() @ np.linalg.solve(normal, design.T @ targets.T)
    return filters.T.reshape(len(modes), 2 * _RADIUS + 1, -1).astype(np.float32)


@cache
def _zero_sum() -> Array:
    taps = (2 * _RADIUS + 1) ** 2
    return np.eye(taps) - 1 / taps
