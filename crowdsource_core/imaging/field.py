"""A user's images as the fit takes them, binned and scaled, and the way back."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from crowdsource_core.arrays import Array, Image
from crowdsource_core.errors import InputError

from .bootstrap import Plane
from .pixels.background import sample_of, scatter, without_sky
from .pixels.gaps import without_extremes
from .pixels.reading import Band
from .pixels.regridding import binned, repeated, unbinned
from .psf.given import GivenPsf
from .psf.widths import choose_binning
from .surveys import SurveyImage
from .wise import WiseBand

_MOST_DIGITS = 25  # of the 38 powers of ten that single precision spans each way


@dataclass(frozen=True)
class Field:
    names: list[str]
    bands: list[Band]
    psfs: list[GivenPsf | None]
    widths: list[float]
    narrowness: list[float]
    wise: list[WiseBand | None]
    surveys: list[SurveyImage | None]

    def of_images(self, images: Sequence[int]) -> "Field":
        return Field(*([getattr(self, each.name)[image] for image in images] for each in fields(self)))

    def flux_ratio(self, first: int, other: int, of_stars: float | None) -> float | None:
        """What puts the fluxes of another exposure in the units of the first: zero points, or else stars."""
        one, two = self.bands[first], self.bands[other]
        if one.zero_point and two.zero_point and one.zero_point.system == two.zero_point.system:
            return two.zero_point.nanomaggies / two.to_flux * one.to_flux / one.zero_point.nanomaggies
        return of_stars

    def no_common_scale(self, first: int, other: int) -> InputError:
        return InputError(
            f"{self.bands[first].name} and {self.bands[other].name} are both of the band {self.names[first]},"
            " but share no zero point and too few bright stars to put them on one scale:"
            " give --zero-point, or other --bands"
        )

    @cached_property
    def binning(self) -> int:
        """This and all below are of images that are fitted together, and so share a grid."""
        return choose_binning(self.widths, self.narrowness)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.bands[0].pixels.shape

    @cached_property
    def units(self) -> Array:
        """Each file's units in one of the fit's, which is near the noise.

        Bands that are all in nanomaggies share a unit, so that equal band weights mean a flat colour.
        """
        noise = np.array([band.scale * (noise_of(band) or 1) for band in self.bands])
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
                wise.noise(float(unit * band.to_flux)) if wise else None,
            )
            planes.append(
                Plane(
                    pixels,
                    variance,
                    stamp,
                    fwhm / self.binning,
                    band.has_relative_variance,
                    known,
                    band.photon * gain,
                )
            )
        return planes

    @property
    def needs_doubles(self) -> bool:
        """Whether single precision would lose the files' numbers: by their size, or under a pedestal."""
        return not self.has_ordinary_units or any(band.pedestal for band in self.bands)

    @property
    def has_ordinary_units(self) -> bool:
        """Whether fluxes and their errors lie well within the range of single precision."""
        return bool((np.abs(np.log10(self.units)) < _MOST_DIGITS).all())

    @property
    def pedestals(self) -> Array:
        return np.array([band.pedestal for band in self.bands])

    def in_file_units(
        self, images: Sequence[Image], units: Sequence[float] | Array, *, has_sky: bool
    ) -> Array:
        """Each band's image times its unit. One that `has_sky` gets the band's pedestal back."""
        kind = np.float64 if self.needs_doubles else np.float32
        levels = zip(images, units, self.pedestals * has_sky, strict=True)
        return np.array([image * kind(unit) + kind(level) for image, unit, level in levels])

    def restored(self, images: Image, *, has_sky: bool = False) -> Array:
        """Images of the fit on the files' pixels, in their units."""
        planes = [unbinned(image, self.binning, self.shape) for image in images]
        return self.in_file_units(planes, self.units, has_sky=has_sky)

    def restored_masks(self, masks: Array) -> Array:
        return np.array([repeated(mask, self.binning, self.shape) for mask in masks])


def noise_of(band: Band) -> float:
    if band.variance is not None:
        return scatter(np.sqrt(band.variance))
    return max(
        scatter(light := without_sky(band.pixels)),
        1e-7 * np.quantile(np.abs(np.append(sample_of(light), 0)), 0.999),
    )
