"""The PSF of each band, in the pieces that the fit needs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np

from crowdsource_core.arrays import Array, Image
from crowdsource_core.catalog.columns import FLUX_RADIUS
from crowdsource_core.errors import InputError

from ..kernels.fourier import paired, spectra_of
from ..kernels.interpolation import FINE, LOBES, phase_table, resample, resized, sampling_matrix
from ..observation import DetailedPsf, PsfModel

LARGEST_AREA = 150  # pixels; a FWHM of about 7
CENTRE_RADIUS = 24
"""Refinement changes the PSF's shape within this many pixels."""
SHARP_RADIUS = 6
_RINGING_RADIUS = LOBES + 3
_RINGING = 1e-3  # of the peak
_PEAK_RADIUS = 2.5  # PSF sigmas

T = TypeVar("T")


@cache
def radii(radius: int) -> Array:
    """The distance of each pixel of a stamp from its centre."""
    return np.hypot(*np.ogrid[-radius : radius + 1, -radius : radius + 1]).astype(np.float32)


def envelope(stamps: Image) -> Array:
    """Of each stamp, the brightest pixel at or beyond each distance, along either axis, from the centre."""
    lines = np.maximum(stamps.max(-1), stamps.max(-2))
    inward = np.maximum(lines, lines[..., ::-1])[..., : lines.shape[-1] // 2 + 1]
    return np.maximum.accumulate(inward, -1)[..., ::-1].astype(float)


@dataclass(frozen=True)
class Psf:
    """A centred, odd, square stamp for each band."""

    stamps: Image
    stamp_size: int = 0
    """The side of the solver's stamps: whole vectors that hold nearly all of the squared PSF."""
    sharp: Image | None = None
    """Of undersampled stamps, the part within SHARP_RADIUS, at FINE points across a pixel."""
    around: Callable[[float, float], Array] | None = None
    """The stamps as they were given, so much farther along x and y, if they change."""
    _beyond: dict[int, tuple[Image, Array]] = field(default_factory=dict, repr=False, init=False)
    _spectra: dict[int, tuple[Array, Image]] = field(default_factory=dict, repr=False)
    _derived: dict[tuple[Any, ...], Any] = field(default_factory=dict, repr=False, init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "stamp_size", self.stamp_size or (8 if self.area.max() < 30 else 16))

    def derived(self, function: Callable[..., T], *numbers: float) -> T:
        """A function's result for the stamps and these numbers, which is kept."""
        if (key := (function, *numbers)) not in self._derived:
            self._derived[key] = function(self.stamps, *numbers)
        return self._derived[key]

    @cached_property
    def centre(self) -> Image:
        return resized(self.stamps, CENTRE_RADIUS)

    @cached_property
    def core(self) -> Image:
        """The part that is drawn for every source. It fades out at the edge of the `core_table`."""
        return self.within(self.stamp_size + 8)

    @cached_property
    def smooth(self) -> Image:
        """The part of the stamps that is interpolated."""
        if self.sharp is None:
            return self.stamps
        return self.stamps - resized(self.sharp[:, ::FINE, ::FINE], self.stamps.shape[-1] // 2)

    def placed(self, band: int, x: float, y: float, height: int, width: int) -> Image:
        """A star at an x and y in a box."""
        centre = self.stamps.shape[-1] // 2
        star = resample(self.smooth[band], centre - x, centre - y, height, width)
        if self.sharp is None:
            return star
        down, across = (
            sampling_matrix(FINE * (np.arange(side) - at), SHARP_RADIUS * FINE)
            for side, at in ((height, y), (width, x))
        )
        return (star + down @ self.sharp[band] @ across.T).astype(np.float32)

    def finely(self, radius: int) -> Image:
        """The PSF out to so many pixels, at FINE points across each."""
        assert self.sharp is not None
        up = sampling_matrix(np.arange(-radius * FINE, radius * FINE + 1) / FINE, CENTRE_RADIUS)
        return (up @ resized(self.smooth, CENTRE_RADIUS) @ up.T + resized(self.sharp, radius * FINE)).astype(
            "f4"
        )

    def is_sharp(self, band: int) -> bool:
        return self.sharp is not None and bool(self.sharp[band].any())

    def of_band(self, band: int) -> "Psf":
        return Psf(
            self.stamps[band : band + 1], self.stamp_size, None if self.sharp is None else self.sharp[[band]]
        )

    def within(self, size: int) -> Image:
        """The part that a box of `size` holds, faded out at its edge."""
        radius = size // 2 - 1
        fade = ((radius - np.abs(np.arange(-radius, radius + 1, dtype=np.float32))) / 2).clip(0, 1)
        return resized(self.stamps, radius) * np.outer(fade, fade)

    def beyond(self, size: int) -> tuple[Image, Array]:
        """The rest, and its `envelope`."""
        if size not in self._beyond:
            wings = resized(self.stamps, max(self.stamps.shape[-1] // 2, CENTRE_RADIUS, size // 2)).copy()
            resized(wings, size // 2 - 1)[...] -= self.within(size)
            self._beyond[size] = wings, envelope(wings)
        return self._beyond[size]

    def spectra(self, size: int, taps: Image | None = None) -> Image:
        """The `paired` spectra of the part `within` a box, perhaps through a filter for each band."""
        if size not in self._spectra:
            spectra = spectra_of(self.within(size), size)
            self._spectra[size] = spectra, paired(spectra)
        spectra, unfiltered = self._spectra[size]
        return unfiltered if taps is None or taps.shape[-1] == 1 else paired(spectra * spectra_of(taps, size))

    @cached_property
    def core_table(self) -> Image:
        """The `phase_table` of each band's core, 8 pixels wider than the solver's stamps."""
        return phase_table(self.core, self.stamp_size + 8, sharp=self.sharp)

    @property
    def wings(self) -> Image:
        """The PSF without its core. It is drawn for each star as far out as it rises above the noise."""
        return self.beyond(self.stamp_size + 8)[0]

    @cached_property
    def halo(self) -> Image:
        """The core without its peak: like the wings, a part that a model predicts badly."""
        return self.core * (radii(self.core.shape[-1] // 2) / self.width - _PEAK_RADIUS).clip(0, 1)

    @cached_property
    def ringing(self) -> Image:
        """A stand-in for wings, where a PSF has none to outweigh the ripples that interpolation leaves."""
        stamps = resized(self.stamps, _RINGING_RADIUS)
        level = _RINGING * stamps.max((1, 2), keepdims=True)
        return 4 * (level - stamps.clip(0)).clip(0) * (radii(_RINGING_RADIUS) <= _RINGING_RADIUS)

    @cached_property
    def aliasing(self) -> Array:
        """About what interpolation gets wrong, as a share of the peak: it grows with the finest ripple."""
        core, signs = resized(self.smooth, FLUX_RADIUS), (-1) ** np.arange(2 * FLUX_RADIUS + 1)
        ripple = np.maximum(np.abs(core.sum(1) @ signs), np.abs(core.sum(2) @ signs)) / self.light
        return 2 * ripple**2

    @property
    def light(self) -> Array:
        """The sum of each band's stamp within FLUX_RADIUS."""
        return resized(self.stamps, FLUX_RADIUS).sum((1, 2))

    @cached_property
    def area(self) -> Array:
        """The effective number of pixels in each band."""
        return self.light**2 / (resized(self.stamps, FLUX_RADIUS) ** 2).sum((1, 2))

    @cached_property
    def width(self) -> float:
        """The sigma, in pixels, of a Gaussian with the area of the sharpest band."""
        return float(np.sqrt(self.area.min() / (4 * np.pi)))

    def corrected(self, change: Image) -> "Psf":
        """This PSF plus a change to its centre, at the same flux scale."""
        stamps = resized(self.stamps, max(self.stamps.shape[-1] // 2, CENTRE_RADIUS)).copy()
        resized(stamps, CENTRE_RADIUS)[...] += change
        stamps *= (self.light / resized(stamps, FLUX_RADIUS).sum((1, 2)))[:, None, None]
        return Psf(stamps, self.stamp_size, self.sharp, self.around)


def psf_at(model: PsfModel, x: float, y: float, bands: int) -> Psf:
    given = model(x, y) if callable(model) else model
    given = given if isinstance(given, DetailedPsf) else DetailedPsf(given)
    stamps = np.ascontiguousarray(given.stamps, np.float32)
    shape = stamps.shape
    if len(shape) != 3 or shape[0] != bands or shape[1] != shape[2] or shape[1] % 2 == 0:
        raise InputError(f"the PSF must be {bands} odd, square stamps, but has the shape {shape}")
    if not np.isfinite(stamps).all() or resized(stamps, FLUX_RADIUS).sum((1, 2)).min() <= 0:
        raise InputError(f"the PSF must be finite, with light within {FLUX_RADIUS} pixels of its centre")
    psf = Psf(stamps, sharp=given.sharp, around=given.around)
    if psf.area.max() > LARGEST_AREA:
        raise InputError(
            f"the PSF covers {psf.area.max():.0f} pixels, over the limit of {LARGEST_AREA}: bin the image"
        )
    return psf
