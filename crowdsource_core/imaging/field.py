"""A user's images as the fit takes them, binned and scaled, and the way back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crowdsource_core.arrays import Array, Image

from .bootstrap import Plane
from .pixels.astrometry import Astrometry
from .pixels.background import scatter, without_sky
from .pixels.gaps import without_extremes
from .pixels.reading import Band
from .pixels.regridding import binned, repeated, unbinned
from .psf.given import GivenPsf
from .wise import WiseBand


@dataclass(frozen=True)
class Field:
    names: list[str]
    bands: list[Band]
    psfs: list[GivenPsf | None]
    widths: list[float]
    binning: int
    astrometry: Astrometry | None
    wise: list[WiseBand | None]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.bands[0].pixels.shape

    @cached_property
    def units(self) -> Array:
        """Each file's units in one of the fit's, which is near the noise.

        Bands that are all in nanomaggies share a unit, so that equal band weights mean a flat colour.
        """
        noise = np.array([band.scale * (_noise(band) or 1) for band in self.bands])
        if not all(band.in_nanomaggies for band in self.bands):
            return noise
        nanomaggies = np.array([band.to_flux for band in self.bands])
        return np.min(noise * nanomaggies) / nanomaggies

    def planes(self) -> list[Plane]:
        planes = []
        for band, unit, psf, fwhm, wise in zip(
            self.bands, self.units, self.psfs, self.widths, self.wise, strict=True
        ):
            gain = float(band.scale / unit)
            pixels = binned(without_extremes(band.pixels * np.float64(gain)), self.binning)
            variance = None if band.variance is None else binned(band.variance * gain**2, self.binning)
            if variance is not None:
                pixels = np.where(np.isfinite(variance), pixels, np.nan)
            stamp, known = (
                psf.on_pixels(self.binning) if psf else None,
                wise.noise(float(unit)) if wise else None,
            )
            planes.append(
                Plane(pixels, variance, stamp, fwhm / self.binning, band.has_relative_variance, known)
            )
        return planes

    def restored(self, images: Image) -> Image:
        """Images of the fit on the files' pixels, in their units."""
        return np.array(
            [
                unbinned(a, self.binning, self.shape) * float(u)
                for a, u in zip(images, self.units, strict=True)
            ]
        )

    def restored_masks(self, masks: Array) -> Array:
        return np.array([repeated(mask, self.binning, self.shape) for mask in masks])


def _noise(band: Band) -> float:
    if band.variance is not None:
        return scatter(np.sqrt(band.variance))
    return max(
        scatter(light := without_sky(band.pixels)), 1e-7 * np.quantile(np.abs(np.nan_to_num(light)), 0.999)
    )
