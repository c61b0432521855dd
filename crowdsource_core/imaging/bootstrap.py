"""What the fit must be told, learnt from the images: the PSF, the noise and the saturated stars."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from crowdsource_core.arrays import Image
from crowdsource_core.fit import FitResult, FitSettings, Observation, fit_image
from crowdsource_core.fit.kernels.interpolation import resized

from .pixels.background import scatter, without_sky
from .pixels.gaps import saturated_cores
from .pixels.noise import KnownNoise, Noise, first_guess, least_noise, measure_noise
from .psf.stacking import MOST_STARS, cutouts, moffat, placed, stack_psf, without_neighbours
from .psf.stars import Stars, filled, find_stars

_FIRST_MISFIT = 0.05
_MOST_ROUNDS = 3
_WORTHWHILE_GAIN = 0.55  # in the scatter of the residual, from one round to the next
_SCATTER_SHARE = 0.9


@dataclass(frozen=True)
class Plane:
    """A band as the fit sees it."""

    pixels: Image
    """NaN where there is no datum."""
    variance: Image | None
    psf: Image | None
    fwhm: float
    has_relative_variance: bool = False
    known_noise: KnownNoise | None = None

    def noise(self, residual: Image, model: Image, psf: Image) -> Noise:
        if self.known_noise:
            return self.known_noise.of(residual, self.variance)
        return measure_noise(
            residual, model, psf, self.variance, self.noise_floor, self.has_relative_variance
        )

    @cached_property
    def noise_floor(self) -> float:
        return least_noise(self.pixels)


@dataclass(frozen=True)
class Bootstrap:
    observation: Observation
    psf: Image
    noise: list[Noise]
    stars: list[Stars]
    """Those that made each band's PSF."""

    def suited(self, settings: FitSettings) -> FitSettings:
        """Correlated noise looks like confusion, so there the threshold must be met against the scatter."""
        if all(noise.flux_factor == 1 for noise in self.noise):
            return settings
        least = min(_SCATTER_SHARE * settings.threshold, 100)
        return replace(settings, scatter_threshold=max(settings.scatter_threshold, least))


def bootstrap(planes: Sequence[Plane], settings: FitSettings, threads: int) -> Bootstrap:
    """Guess, make a cautious fit, and measure again without the sources; in a crowd, more than once."""
    image = np.array([plane.pixels for plane in planes])
    lights = [without_sky(pixels) for pixels in image]
    saturated = np.array(
        [saturated_cores(*each) for each in zip(lights, (p.fwhm for p in planes), strict=True)]
    )
    image[saturated] = np.nan

    def observed(weights: Sequence[Image]) -> Observation:
        return Observation(image, np.where(np.isfinite(image), weights, 0), np.asarray(saturated.any(0)))

    stars, psfs = map(list, zip(*map(_first_psf, planes, lights), strict=True))
    weights, left = list(map(_first_weight, planes, lights)), np.array(list(map(scatter, lights)))
    trial = FitSettings(blend_floor=0.3, max_passes=6, subregion_size=settings.subregion_size)
    for _ in range(_MOST_ROUNDS):
        fitted = fit_image(observed(weights), _same_size(psfs), trial, threads=threads, keep_images=True)
        assert fitted.model is not None and fitted.sky is not None and fitted.defects is not None
        residuals, noise = np.where(fitted.defects, np.nan, image - fitted.model - fitted.sky), []
        for band, (plane, residual, model) in enumerate(zip(planes, residuals, fitted.model, strict=True)):
            noise.append(plane.noise(residual, model, psfs[band]))
            weights[band] = noise[band].weight(model)
            psfs[band] = _restacked(stars[band], psfs[band], plane.fwhm, fitted, band, residual)
        before, left = left, np.array(list(map(scatter, residuals)))
        if (left >= _WORTHWHILE_GAIN * before).all():
            break
        trial = FitSettings(subregion_size=settings.subregion_size)
    return Bootstrap(observed(weights), _same_size(psfs), noise, stars)


def _first_weight(plane: Plane, light: Image) -> Image:
    variance = first_guess(light, plane.noise_floor) if plane.variance is None else plane.variance
    return Noise(variance, misfit=_FIRST_MISFIT).weight(filled(light))


def _first_psf(plane: Plane, light: Image) -> tuple[Stars, Image]:
    if plane.psf is not None:
        return Stars.none(), plane.psf
    stars = find_stars(light, plane.fwhm).take(slice(MOST_STARS))
    if not len(stars.x):
        return Stars.none(), moffat(plane.fwhm)
    pixels, offsets = cutouts(light, stars.x, stars.y)
    return stars, stack_psf(without_neighbours(pixels, stars.fwhm), offsets, moffat(stars.fwhm), stars.fwhm)


def _restacked(stars: Stars, psf: Image, fwhm: float, fitted: FitResult, band: int, residual: Image) -> Image:
    """Stack each star's residual plus its own model, with any rows that crowd its core."""
    if not len(stars.x):
        return psf
    assert fitted.psf is not None and fitted.psf_centres is not None
    pixels, offsets = cutouts(residual, stars.x, stars.y)
    x, y, flux = fitted.columns["x"], fitted.columns["y"], np.nan_to_num(fitted.columns["flux"][:, band])
    for star, (own_x, own_y) in enumerate(zip(stars.x, stars.y, strict=True)):
        used = fitted.psf[np.hypot(*(fitted.psf_centres - (own_x, own_y)).T).argmin(), band]
        for row in np.flatnonzero(np.hypot(x - own_x, y - own_y) < fwhm):
            pixels[star] += flux[row] * placed(used, np.array([x[row] - round(own_x), y[row] - round(own_y)]))
    return stack_psf(pixels, offsets, psf, fwhm)


def _same_size(stamps: Sequence[Image]) -> Image:
    return np.array([resized(stamp, max(map(len, stamps)) // 2) for stamp in stamps])
