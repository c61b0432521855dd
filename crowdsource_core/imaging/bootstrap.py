"""What the fit must be told, learnt from the images: the PSF, the noise and the saturated stars."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from crowdsource_core.arrays import Array, Columns, Image
from crowdsource_core.fit import FitSettings, Observation, fit_image
from crowdsource_core.fit.model.psf import Psf

from .pixels.background import filled, scatter, without_sky
from .pixels.gaps import saturated_cores
from .pixels.noise import KnownNoise, Noise, first_guess, least_noise, measure_noise
from .pixels.photons import poisson_noise
from .psf.bands import BandPsf, psf_model
from .psf.building import first_psf, improved_psf
from .psf.stars import SIGMA_TO_FWHM, Stars

_FIRST_MISFIT = 0.05
_MOST_ROUNDS = 3
_WORTHWHILE_GAIN = 0.55  # in the scatter of the residual, from one round to the next
_SCATTER_SHARE = 0.9
_MOST_LOST = 0.2


@dataclass(frozen=True)
class Plane:
    """A band as the fit sees it."""

    pixels: Image
    """NaN where there is no datum."""
    variance: Image | None
    psf: BandPsf | None
    fwhm: float
    has_relative_variance: bool = False
    known_noise: KnownNoise | None = None
    photon: float = 0.0

    def noise(self, residual: Image, model: Image, psf: Image) -> Noise:
        if self.photon:
            return poisson_noise(self.pixels - model, self.photon, Psf(psf[None]).area[0])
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
    psfs: list[BandPsf]
    noise: list[Noise]
    stars: list[Stars]
    """Those that made or mended each band's PSF."""
    scatter: Array
    """Of each band's residual."""
    lost: float
    """The share of the stars that a trial fit did not find."""
    found: Columns
    """The sources of that fit."""

    def suited(self, settings: FitSettings) -> FitSettings:
        # Stars plain enough to show the PSF are lost only under a glow that the sky is too stiff to follow.
        if self.lost > _MOST_LOST and settings.adaptive and settings.sky_cell == FitSettings().sky_cell:
            settings = replace(settings, sky_cell=settings.sky_cell // 2)
        # Correlated noise looks like confusion, so there the threshold must be met against the scatter.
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
        return Observation(
            image,
            np.where(np.isfinite(image), weights, 0),
            np.asarray(saturated.any(0)),
            counts_photons=planes[0].photon > 0,
        )

    first = (
        first_psf(light, p.fwhm, p.psf, settings.refine_psf, p.photon)
        for light, p in zip(lights, planes, strict=True)
    )
    stars, psfs = map(list, zip(*first, strict=True))
    weights, left = list(map(_first_weight, planes, lights, psfs)), np.array(list(map(scatter, lights)))
    trial = FitSettings(blend_floor=0.3, min_passes=2, max_passes=6, subregion_size=settings.subregion_size)
    for _ in range(_MOST_ROUNDS):
        fitted = fit_image(observed(weights), psf_model(psfs), trial, threads=threads, keep_images=True)
        assert fitted.model is not None and fitted.sky is not None and fitted.defects is not None
        residuals, noise = np.where(fitted.defects, np.nan, image - fitted.model - fitted.sky), []
        for band, (plane, residual, model) in enumerate(zip(planes, residuals, fitted.model, strict=True)):
            noise.append(plane.noise(residual, model, psfs[band].stamp))
            weights[band] = noise[band].weight(model)
            psfs[band] = improved_psf(
                stars[band], psfs[band], plane.psf, plane.fwhm, fitted, band, residual, plane.photon
            )
        before, left = left, np.array(list(map(scatter, residuals)))
        if (left >= _WORTHWHILE_GAIN * before).all():
            break
        trial = FitSettings(subregion_size=settings.subregion_size)
    return Bootstrap(
        observed(weights), psfs, noise, stars, left, _lost_share(stars, fitted.columns), fitted.columns
    )


def _lost_share(stars: Sequence[Stars], columns: Columns) -> float:
    rows = KDTree(np.column_stack([columns["x"], columns["y"]]))
    lost = [rows.query(np.column_stack([each.x, each.y]))[0] > SIGMA_TO_FWHM * each.sigma for each in stars]
    return sum(map(np.sum, lost)) / max(sum(map(len, lost)), 1)


def _first_weight(plane: Plane, light: Image, psf: BandPsf) -> Image:
    if plane.photon:
        return plane.noise(light, np.zeros_like(light), psf.stamp).weight(
            filled(light, plane.fwhm / 3, everywhere=True)
        )
    variance = first_guess(light, plane.noise_floor) if plane.variance is None else plane.variance
    return Noise(variance, misfit=_FIRST_MISFIT).weight(filled(light))
