"""A user's PSF, of any size and sampling, and perhaps changing across the image."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from crowdsource_core.arrays import Array, Image
from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.fit.kernels.interpolation import FINE
from crowdsource_core.fit.model.psf import SHARP_RADIUS

from ..pixels.regridding import summing_matrix
from .bands import BandPsf
from .effective import is_undersampled, sharp_part
from .stars import SIGMA_TO_FWHM, Stars, measure_peak, narrowness

_LARGEST_RADIUS = 256
ENOUGH_STARS = 5
"""To question a given PSF."""
SAMPLINGS = 0.2, 100


def check_sampling(oversampling: float) -> float:
    if not SAMPLINGS[0] <= oversampling <= SAMPLINGS[1]:
        raise InputError(
            f"the oversampling must be from {SAMPLINGS[0]} to {SAMPLINGS[1]}, not {oversampling}"
        )
    return oversampling


def checked_stamp(name: str, pixels: Array) -> Array:
    """The pixels of a file, with 0 for those that are not finite, if they can be a PSF."""
    pixels = np.nan_to_num(pixels.astype(float), posinf=0, neginf=0)
    if min(pixels.shape) < 3 or not pixels.sum() > 0:
        raise InputError(f"{name}: not a PSF (it needs 3×3 pixels or more, with a positive sum)")
    if np.median(pixels) * pixels.size > 0.8 * pixels.sum() and min(pixels.shape) > 9:
        raise InputError(f"{name}: not a PSF (most of its light is a flat background)")
    return pixels


@dataclass(frozen=True)
class GivenPsf:
    name: str
    planes: Array
    oversampling: float | None
    """Its pixels across one of the image's, if that is known."""
    mixture: Callable[[float, float], Array] | None = None
    """How much of each plane the PSF has at an x and y. None if there is one plane, for all places."""
    is_effective: bool = False
    """Each value is already the light in a whole pixel of the image, centred there."""
    light: float = 1.0
    """Of a unit flux."""
    place: tuple[float, float] = (0, 0)
    """Where its width and its centre are measured."""
    is_usual: bool = False
    """It is its survey's, and stands in for want of stars."""

    def on_pixels(self, binning: int) -> BandPsf:
        """The PSF on the image's pixels once they are binned."""
        stamps, sharp = self._stamps(binning, 1), None
        usual = np.tensordot(self._mixture(*self.place), stamps, 1)
        if (self.oversampling or 1) * binning > 1 and is_undersampled(usual):
            sharp = sharp_part(self._stamps(binning, FINE, SHARP_RADIUS))

        def at(x: float, y: float) -> BandPsf:
            mixture = self._mixture((x + 0.5) * binning - 0.5, (y + 0.5) * binning - 0.5)
            mixture = (mixture * self.light / (mixture @ stamps.sum((1, 2)))).astype(np.float32)
            centre = None if sharp is None else np.tensordot(mixture, sharp, 1)
            return BandPsf(np.tensordot(mixture, stamps, 1), centre, at if self.mixture else None)

        return at(self.place[0] / binning, self.place[1] / binning)

    def _stamps(self, binning: int, fine: int, radius: int | None = None) -> Image:
        """A stamp of each plane: centred, odd and square, at `fine` points across a binned pixel."""
        sampling, shape = self.oversampling or 1, self.planes.shape[1:]
        radius = radius or int(np.clip(np.ceil(max(shape) / (sampling * binning) / 2), 3, _LARGEST_RADIUS))
        points = sampling * binning * np.arange(-radius * fine, radius * fine + 1) / fine
        # An effective PSF needs only to be interpolated, and summed where the image's pixels are.
        parts = sampling * (np.arange(binning) - (binning - 1) / 2) if self.is_effective else np.zeros(1)
        width = 1 if self.is_effective else sampling * binning
        down, across = (
            np.sum([summing_matrix(side, centre + points + part, width) for part in parts], axis=0)
            for side, centre in zip(shape, self._centre, strict=True)
        )
        return (down @ self.planes @ across.T).astype(np.float32)

    @property
    def fwhm(self) -> float:
        """The FWHM in the image's pixels, measured as a star's is: a quarter of a pixel off centre."""
        return self._widths[0]

    @property
    def narrowness(self) -> float:
        return self._widths[1]

    @cached_property
    def _widths(self) -> tuple[float, float]:
        stamp = np.tensordot(self._mixture(*self.place), self._stamps(1, FINE)[:, 1::FINE, 1::FINE], 1)
        area = np.sum(stamp > stamp.max() / 2)
        padded = np.pad(stamp, 20 + 3 * int(np.sqrt(area)))
        if peak := measure_peak(padded, len(padded) // 2, len(padded) // 2, max(np.sqrt(area) / 2, 1)):
            return SIGMA_TO_FWHM * peak.sigma, narrowness(peak.ellipticity)
        return 2 * float(np.sqrt(area / np.pi)), 1.0

    def checked_against(self, stars: Stars, image: str) -> "GivenPsf":
        """The PSF as the stars show it: narrower ones tell its sampling, and wider ones its blur."""
        if len(stars.x) < ENOUGH_STARS:
            return self
        if 0.8 < (ratio := self.fwhm / stars.fwhm) < 1.25:
            return self._as_stars_show(stars)
        widths = f"{self.name}: its FWHM is {self.fwhm:.1f} px, but {stars.fwhm:.1f} in the stars of {image}"
        if ratio < 1:
            warnings.warn(f"{widths}; blurring it to match", InputWarning, stacklevel=2)
            return self._blurred_to(stars.fwhm)
        guess = replace(self, oversampling=round(ratio)) if ratio > 1.5 and not self.oversampling else None
        if guess and 0.85 < guess.fwhm / stars.fwhm < 1.15:
            advice = f"taking it as oversampled {guess.oversampling} times (--oversampling overrules this)"
            warnings.warn(f"{widths}; {advice}", InputWarning, stacklevel=2)
            return guess._as_stars_show(stars)
        warnings.warn(f"{widths}; check it, or give --oversampling", InputWarning, stacklevel=2)
        return self

    def _as_stars_show(self, stars: Stars) -> "GivenPsf":
        """The PSF summed over the pixel or not, whichever has the stars' width. No header tells."""
        other = replace(self, is_effective=not self.is_effective)
        uncertainty = SIGMA_TO_FWHM * np.std(stars.sigma) / np.sqrt(len(stars.x))
        return other if abs(other.fwhm - stars.fwhm) + 3 * uncertainty < abs(self.fwhm - stars.fwhm) else self

    def _blurred_to(self, fwhm: float) -> "GivenPsf":
        sampling, blurred, variance = self.oversampling or 1, self, 0.0
        padded = np.pad(self.planes, np.array([[0], [1], [1]]) * int(2 * fwhm * sampling))
        for _ in range(6):
            variance = max(variance + 0.7 * (fwhm**2 - blurred.fwhm**2) / SIGMA_TO_FWHM**2, 0)
            sigma = sampling * np.sqrt(variance)
            blurred = replace(self, planes=ndimage.gaussian_filter(padded, sigma, axes=(1, 2)))
        return blurred

    def _mixture(self, x: float, y: float) -> Array:
        return self.mixture(x, y) if self.mixture else np.ones(1)

    @cached_property
    def _centre(self) -> list[float]:
        """The middle, unless the PSF is symmetric about a pixel beside it, or was cut out well off-centre."""
        pixels = np.tensordot(self._mixture(*self.place), self.planes, 1)
        centre, weights = [], (pixels - pixels.max() / 2).clip(0)
        for axis, side in enumerate(pixels.shape):
            peak, middle = float(np.average(np.arange(side), weights=weights.sum(1 - axis))), (side - 1) / 2
            light = np.average(np.arange(side), weights=pixels.clip(0).sum(1 - axis) ** 2)
            if max(abs(peak - round(peak)), abs(light - round(peak))) < 0.1:
                middle = round(peak)
            centre.append(middle if abs(middle - peak) < max(1.5, np.sqrt(np.sum(weights > 0)) / 2) else peak)
        return centre
