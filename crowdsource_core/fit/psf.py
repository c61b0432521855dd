"""The PSF of each band, in the pieces that the fit needs."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from .arrays import Array, Image
from .interpolation import phase_table, resized

FLUX_RADIUS = 9
"""Refinement keeps the light within this many pixels of the centre, and with it the scale of the fluxes."""
INNER_RADIUS = 24
_TAPER_WIDTH = 8


@cache
def radii(radius: int) -> Array:
    """The distance of each pixel of a stamp from its centre."""
    return np.hypot(*np.ogrid[-radius : radius + 1, -radius : radius + 1]).astype(np.float32)


@dataclass(frozen=True)
class Psf:
    """A centred, odd, square stamp for each band."""

    stamps: Image

    @cached_property
    def inner(self) -> Image:
        """The part that is drawn for every source; it fades out towards INNER_RADIUS."""
        taper = ((INNER_RADIUS + 0.5 - radii(INNER_RADIUS)) / _TAPER_WIDTH).clip(0, 1)
        return resized(self.stamps, INNER_RADIUS) * taper

    @cached_property
    def outer(self) -> Image:
        """The rest, which is drawn for bright stars only."""
        radius = max(self.stamps.shape[-1] // 2, INNER_RADIUS)
        outer = resized(self.stamps, radius).copy()
        resized(outer, INNER_RADIUS)[...] -= self.inner
        return outer

    @property
    def light(self) -> Array:
        """The sum of each band's stamp within FLUX_RADIUS."""
        return resized(self.stamps, FLUX_RADIUS).sum((1, 2))

    @cached_property
    def area(self) -> Array:
        """The effective number of pixels in each band."""
        return self.light**2 / (resized(self.stamps, FLUX_RADIUS) ** 2).sum((1, 2))

    @property
    def width(self) -> float:
        """The sigma, in pixels, of a Gaussian with the area of the sharpest band."""
        return float(np.sqrt(self.area.min() / (4 * np.pi)))

    @property
    def stamp_size(self) -> int:
        """The side of the solver's stamps: whole vectors that hold nearly all of the squared PSF."""
        return int(8 * np.clip(np.ceil(np.sqrt(self.area.max()) / 5.5), 1, 2))

    @cached_property
    def wide_table(self) -> Image:
        """The `phase_table` of each band, 8 pixels wider than the solver's stamps."""
        return np.array([phase_table(band, self.stamp_size + 8) for band in self.inner])

    def corrected(self, change: Image) -> "Psf":
        """This PSF plus a change to its centre, at the same flux scale."""
        stamps = resized(self.stamps, max(self.stamps.shape[-1], change.shape[-1]) // 2).copy()
        resized(stamps, change.shape[-1] // 2)[...] += change
        stamps *= (self.light / Psf(stamps).light)[:, None, None]
        return Psf(stamps)
