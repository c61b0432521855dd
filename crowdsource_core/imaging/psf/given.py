"""A user's PSF, of any size and sampling."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from crowdsource_core.arrays import Array, Image
from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.io.fits_header import Header

from ..pixels.reading import FileName, open_image
from ..pixels.regridding import regridded
from .stars import SIGMA_TO_FWHM, Stars, measure_peak

_OVERSAMPLING_KEYWORDS = ("OVERSAMP", "OVSAMP", "OSAMP", "PRFXRSMP")
_ARCSEC_KEYWORDS = ("SECPIX", "PIXSCALE", "PIXELSCL", "PIXSCAL1")
_SAMPLINGS = 0.2, 100
_LARGEST_RADIUS = 256
_ENOUGH_STARS = 5


@dataclass(frozen=True)
class GivenPsf:
    name: str
    pixels: Array
    oversampling: float | None
    """Its pixels across one of the image's, if that is known."""

    def stamp(self, binning: int = 1) -> Image:
        """Centred, odd and square, with unit sum, on the image's pixels once they are binned."""
        step = (self.oversampling or 1) * binning
        radius = int(np.clip(np.ceil(max(self.pixels.shape) / step / 2), 3, _LARGEST_RADIUS))
        edges = step * (np.arange(-radius, radius + 2) - 0.5) + 0.5
        stamp = regridded(self.pixels, *(edges + centre for centre in self._centre()))
        return stamp / stamp.sum()

    @property
    def fwhm(self) -> float:
        """In the image's pixels, measured as its stars are."""
        stamp = self.stamp()
        area = np.sum(stamp > stamp.max() / 2)
        padded = np.pad(stamp, 20 + 3 * int(np.sqrt(area)))
        peak = measure_peak(padded, len(padded) // 2, len(padded) // 2, max(np.sqrt(area) / 2, 1))
        return SIGMA_TO_FWHM * peak.sigma if peak else 2 * float(np.sqrt(area / np.pi))

    def checked_against(self, stars: Stars, image: str) -> "GivenPsf":
        """Stars a whole number of times narrower tell its sampling, and wider ones how it was blurred."""
        if len(stars.x) < _ENOUGH_STARS or 0.8 < (ratio := self.fwhm / stars.fwhm) < 1.25:
            return self
        widths = f"{self.name}: its FWHM is {self.fwhm:.1f} px, but {stars.fwhm:.1f} in the stars of {image}"
        if ratio < 1:
            warnings.warn(f"{widths}; blurring it to match", InputWarning, stacklevel=2)
            return self._blurred_to(stars.fwhm)
        guess = replace(self, oversampling=round(ratio)) if ratio > 1.5 and not self.oversampling else None
        if guess and 0.85 < guess.fwhm / stars.fwhm < 1.15:
            advice = f"taking it as oversampled {guess.oversampling} times (--oversampling overrules this)"
            warnings.warn(f"{widths}; {advice}", InputWarning, stacklevel=2)
            return guess
        warnings.warn(f"{widths}; check it, or give --oversampling", InputWarning, stacklevel=2)
        return self

    def _blurred_to(self, fwhm: float) -> "GivenPsf":
        sampling, blurred, variance = self.oversampling or 1, self, 0.0
        padded = np.pad(self.pixels, int(2 * fwhm * sampling))
        for _ in range(6):
            variance = max(variance + 0.7 * (fwhm**2 - blurred.fwhm**2) / SIGMA_TO_FWHM**2, 0)
            blurred = replace(self, pixels=ndimage.gaussian_filter(padded, sampling * np.sqrt(variance)))
        return blurred

    def _centre(self) -> list[float]:
        """The middle, unless the PSF is symmetric about a pixel beside it, or was cut out well off-centre."""
        centre, weights = [], (self.pixels - self.pixels.max() / 2).clip(0)
        for axis, side in enumerate(self.pixels.shape):
            peak, middle = float(np.average(np.arange(side), weights=weights.sum(1 - axis))), (side - 1) / 2
            light = np.average(np.arange(side), weights=self.pixels.clip(0).sum(1 - axis) ** 2)
            if max(abs(peak - round(peak)), abs(light - round(peak))) < 0.1:
                middle = round(peak)
            centre.append(middle if abs(middle - peak) < max(1.5, np.sqrt(np.sum(weights > 0)) / 2) else peak)
        return centre


def read_psf(name: FileName, oversampling: float | None, image_arcsec: float | None) -> GivenPsf:
    file, _ = open_image(name)
    pixels = np.nan_to_num(file.pixels.astype(float), posinf=0, neginf=0)
    if min(pixels.shape) < 3 or not pixels.sum() > 0:
        raise InputError(f"{file.name}: not a PSF (it needs 3×3 pixels or more, with a positive sum)")
    if np.median(pixels) * pixels.size > 0.8 * pixels.sum() and min(pixels.shape) > 9:
        raise InputError(f"{file.name}: not a PSF (most of its light is a flat background)")
    if oversampling is not None and not _SAMPLINGS[0] <= oversampling <= _SAMPLINGS[1]:
        raise InputError(
            f"the oversampling must be from {_SAMPLINGS[0]} to {_SAMPLINGS[1]}, not {oversampling}"
        )
    return GivenPsf(
        file.name, pixels / pixels.sum(), oversampling or _stated_sampling(file.header, image_arcsec)
    )


def _stated_sampling(header: Header, image_arcsec: float | None) -> float | None:
    numbers = {keyword: value for keyword, value in header.items() if isinstance(value, float) and value}
    stated = [numbers[keyword] for keyword in _OVERSAMPLING_KEYWORDS if keyword in numbers]

    def scale(prefix: str, diagonal: float) -> float:
        matrix = [[numbers.get(f"{prefix}{i}_{j}", diagonal * (i == j)) for j in (1, 2)] for i in (1, 2)]
        return float(np.sqrt(abs(np.linalg.det(matrix))))

    degrees = scale("CD", 0) or scale("PC", 1) * numbers.get("CDELT2", 0)
    arcsec = [*(numbers.get(keyword) for keyword in _ARCSEC_KEYWORDS), 3600 * degrees]
    stated += [image_arcsec / abs(each) for each in arcsec if each and image_arcsec]
    for sampling in stated:
        if _SAMPLINGS[0] <= sampling <= _SAMPLINGS[1]:
            return round(sampling) if abs(round(sampling) / sampling - 1) < 0.005 else sampling
    return None
