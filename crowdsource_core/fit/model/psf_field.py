"""The smooth change of the PSF across an image.

The PSF at a place is the mean one plus a few modes: shifts, size, ellipticity, coma, trefoil and peakedness.
Each mode is a small filter applied to the mean PSF, so one filter that changes from place to place turns
an image drawn with the mean PSF into the true one, for stars and galaxies alike.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.convolution import BLOCK, subtract_correlated
from ..kernels.interpolation import FINE, derivatives, resized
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
    given: Array | float = 0.0
    """The amounts that were known before any star was seen."""

    @classmethod
    def uniform(cls, psf: Psf, box: tuple[slice, slice]) -> "PsfField":
        radius = psf.stamp_size + _RADIUS
        stamps, fine = (resized(psf.centre, radius), 1) if psf.sharp is None else (psf.finely(radius), FINE)
        filters = np.array([_mode_filters(stamp, fine) for stamp in stamps])
        return cls(filters, np.zeros((len(filters), len(DEGREES), filters.shape[1])), box)

    @classmethod
    def as_given(cls, psf: Psf, box: tuple[slice, slice]) -> "PsfField | None":
        """The field that follows the stamps `around` a PSF, which is that of the middle of the box."""
        if psf.around is None:
            return None
        field, radius = cls.uniform(psf, box), psf.stamp_size
        steps = np.linspace(-0.5, 0.5, _HIGHEST_DEGREE + 3)
        dy, dx = (a.ravel() for a in np.meshgrid(*(steps * (span.stop - span.start) for span in box)))
        changes = np.array([resized(psf.around(*offset), radius) for offset in zip(dx, dy, strict=True)])
        changes = (changes - resized(psf.around(0, 0), radius)).reshape(*changes.shape[:2], -1)
        y, x = (along + (span.start + span.stop - 1) / 2 for along, span in zip((dy, dx), box, strict=True))
        for band, filters in enumerate(field.filters):
            modes = windows(resized(psf.centre[band], radius + _RADIUS)) @ filters.reshape(len(filters), -1).T
            amounts = np.linalg.lstsq(modes, changes[:, band].T, rcond=1e-3)[0]
            field.amounts[band] = np.linalg.lstsq(field.polynomials(x, y), amounts.T)[0]
        return replace(field, given=field.amounts)

    def polynomials(self, x: Array, y: Array) -> Array:
        """The values of the field's polynomials at some positions: (positions, polynomials)."""
        down, across = self._legendre(y, 0), self._legendre(x, 1)
        return down[:, _TERMS[:, 0]] * across[:, _TERMS[:, 1]]

    def subtracted(self, images: Image, base: Image) -> Image:
        """`base` less light that was drawn with the mean PSF, as the PSF of each place would draw it."""
        if not self.amounts.any():
            return base - images
        if images.shape not in self._taps:
            self._taps[images.shape] = [self._taps_of(band, images.shape[1:]) for band in range(len(images))]
        out = np.empty_like(images)
        for band in zip(images, self._taps[images.shape], base, out, strict=True):
            subtract_correlated(*band)
        return out

    @cached_property
    def _taps(self) -> dict[tuple[int, ...], list[Image]]:
        return {}

    def _taps_of(self, band: int, shape: tuple[int, ...]) -> Image:
        down, across = (
            self._legendre(np.arange(0, side, step) + (step - 1) / 2, axis).astype(np.float32)
            for axis, (side, step) in enumerate(zip(shape, BLOCK, strict=True))
        )
        filters = self.filters[band]
        by_term = np.zeros((_HIGHEST_DEGREE + 1, _HIGHEST_DEGREE + 1, filters[0].size), np.float32)
        by_term[*_TERMS.T] = self.amounts[band] @ filters.reshape(len(filters), -1)
        by_term[0, 0, filters[0].size // 2] += 1
        taps = down @ (across @ by_term).reshape(len(by_term), -1)
        return taps.reshape(len(down), len(across), *filters.shape[1:])

    def _legendre(self, positions: Array, axis: int) -> Array:
        span = self.box[axis]
        along = (2 * (positions - span.start + 0.5) / (span.stop - span.start) - 1).clip(-1, 1)
        return np.polynomial.legendre.legvander(along, _HIGHEST_DEGREE)


def windows(stamp: Image, fine: int = 1) -> Image:
    """The matrix that applies a flattened filter to a stamp, which shrinks by the filter's radius."""
    side = 2 * _RADIUS * fine + 1
    boxes = np.lib.stride_tricks.sliding_window_view(stamp, (side, side))[..., ::fine, ::fine]
    return boxes.reshape(-1, (2 * _RADIUS + 1) ** 2)


def _mode_filters(psf: Image, fine: int) -> Image:
    """The filter of each mode, for a PSF at `fine` points across a pixel."""

    def slopes(stamp: Image) -> list[Image]:
        return [fine * along for along in derivatives(stamp)]

    y, x = (np.mgrid[: len(psf), : len(psf)] - len(psf) // 2) / fine
    along_x, along_y = slopes(psf)
    size, plus = x * along_x + y * along_y + 2 * psf, x * along_x - y * along_y
    cross = y * along_x + x * along_y
    (size_x, size_y), (plus_x, plus_y), (cross_x, cross_y) = map(slopes, (size, plus, cross))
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
    design = windows(psf, fine).astype(float) @ _zero_sum()
    targets = resized(np.array(modes), len(psf) // 2 - _RADIUS * fine).reshape(len(modes), -1)
    # The ridge keeps the filters from lifting frequencies at which the PSF has nothing but noise.
    normal = design.T @ design + 1e-4 * np.sum(psf**2) * np.eye(design.shape[1])
    filters = _zero_sum() @ np.linalg.solve(normal, design.T @ targets.T)
    return filters.T.reshape(len(modes), 2 * _RADIUS + 1, -1).astype(np.float32)


@cache
def _zero_sum() -> Array:
    taps = (2 * _RADIUS + 1) ** 2
    return np.eye(taps) - 1 / taps
