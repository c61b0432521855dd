"""The noise of an image, measured from what a first fit leaves."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import nnls

from crowdsource_core.arrays import Array, Image
from crowdsource_core.fit.kernels.convolution import correlate, smoothed_by
from crowdsource_core.fit.kernels.interpolation import resized

from .background import differences, sample_of, scatter, scatter_map, strips_of

_NOISELESS = 0.05  # of the stated sigma
_FAINT = 3  # sigma
_MANY_PHOTONS = 100  # a source of so many stands at 8σ against its own noise
_WHITE = 0.75
_STEADY = 0.91  # the bulge's white noise gives 0.96 or more, and 2MASS's smoothed noise at most 0.87
_FEWEST_IN_A_BIN = 15
_ENOUGH_PIXELS, _BLANK_PIXELS = 200, 100_000
_MOST_SHARPENING = 0.15  # the least share of the scatter that counts as white


class Noise(NamedTuple):
    """A pixel's variance is `background` + `shot`·light + (`misfit`·light)², for the light of its sources."""

    background: Image
    shot: float = 0.0
    misfit: float = 0.0
    pixel_factor: float = 1.0
    flux_factor: float = 1.0
    """If the noise is correlated, how many times greater the true variances of a pixel and of a flux are."""
    surprise: float = 1.0
    """The white noise that was found, over that which was given."""
    spare: float = 0.0
    """Where photons are few, what is added to the sigma of each pixel."""

    def weight(self, light: Image) -> Image:
        """The pixels' weights. If they fell as the square of the light, a star's wings would set its flux."""
        if self.spare:
            # The wings of stars are noise to their neighbours, but its own core is none to a faint source.
            side = 2 * round((root_area := self.shot / self.spare) / 2) + 3
            wings = ndimage.grey_opening(light, side)
            photons = ndimage.maximum_filter(light - wings, side) * root_area**2 / 2 / self.shot
            light = (wings + (light - wings) * (photons / _MANY_PHOTONS).clip(0, 1)).clip(0)
            return ((np.sqrt(self.background + self.shot * light) + self.spare) ** -2).astype(np.float32)
        sigma = np.sqrt(self.background)
        # A faint source is to be judged against the noise that there would be without it.
        variance = self.background + (self.shot + self.misfit * sigma) * (light - _FAINT * sigma).clip(0)
        return np.nan_to_num(1 / variance).astype(np.float32)


class KnownNoise(NamedTuple):
    """What a survey says of its images' noise."""

    floor: float
    shot: float
    fine_share: float
    """The least share of the noise that second differences show, for its pixels have been resampled."""

    def of(self, residual: Image, variance: Image | None) -> Noise:
        if variance is None:
            steps = differences(residual, 2)  # which confusion hardly reaches
            variance = (
                scatter_map(steps) * min(1 / self.fine_share, scatter(residual) / (scatter(steps) or 1))
            ) ** 2
        return Noise(variance + self.floor**2, self.shot)


def first_guess(light: Image, floor: float) -> Image:
    """The variance of the background, from an image less its sky."""
    steps = differences(light, 2)
    sigma = np.maximum(scatter_map(steps if np.isfinite(steps).sum() > 20 else light), scatter(light) / 4)
    return np.maximum(sigma, floor) ** 2


def measure_noise(
    residual: Image, model: Image, psf: Image, variance: Image | None, floor: float, is_relative: bool
) -> Noise:
    """Measure a band's noise. The user's `variance` stands, unless it `is_relative` or pixels are correlated.

    Only white noise is measured. The fit finds the rest, which is like confusion, for itself.
    """
    surprise = 1.0
    if variance is None:
        variance = _background(residual, floor)
        # Confusion fades towards fine scales, down to the noise. Smoothed noise goes on fading.
        is_white = _finest(residual, 6) >= _STEADY * _finest(residual)
    else:
        pulls: Array = residual / np.sqrt(variance)
        is_white = _finest(pulls) > _WHITE * min(scatter(pulls), 1) or scatter(pulls) < _NOISELESS
        if is_relative or not is_white:
            variance = variance * _white_level(pulls) ** 2
        elif _finest(residual) > floor:
            surprise = _finest(pulls, 6)
    noise = Noise(variance, *_source_terms(residual, model, variance), surprise=surprise)
    if is_white:
        return noise
    pulls = residual * np.sqrt(noise.weight(model))
    return noise._replace(
        pixel_factor=max(scatter(pulls) ** 2, 1), flux_factor=max(_matched_variance(pulls, psf), 1)
    )


def least_noise(pixels: Image) -> float:
    """The floor that single precision sets on the noise; or, in an image with none, the PSF's errors."""
    known = np.abs(sample_of(pixels))
    brightest = max(float(np.quantile(known, 0.999)) if known.size else 0, 1)
    if scatter(differences(strips_of(pixels), 2)) > 1e-5 * brightest:
        return 1e-6 * brightest
    return 1e-3 * max(brightest - float(np.median(known) if known.size else 0), brightest / 100)


def _finest(residual: Image, order: int = 4) -> float:
    """The sigma on scales finer than a PSF, where only white noise is left."""
    steps = differences(strips_of(residual), order)
    return scatter(
        steps if np.isfinite(steps).sum() > _ENOUGH_PIXELS else differences(residual, 2)
    ) or scatter(residual)


def _white_level(residual: Image) -> float:
    return max(_finest(residual), _MOST_SHARPENING * scatter(residual))


def _background(residual: Image, floor: float) -> Image:
    steps = differences(residual, 2)
    shape = steps if np.isfinite(steps).sum() > _ENOUGH_PIXELS and scatter(steps) else residual
    sigma = scatter_map(shape) * (_white_level(residual) / (scatter(strips_of(shape)) or 1))
    return np.maximum(sigma, floor) ** 2


def _source_terms(residual: Image, model: Image, variance: Image) -> tuple[float, float]:
    """Fit the fine-scale scatter against the light of the sources, in bins a factor of 2 wide."""
    residual, model = differences(residual, 2), smoothed_by(model, np.array([1, 4, 1]) / 6)
    known = (model > 0) & (model**2 >= 4 * variance)
    known.ravel()[:: known.size // _BLANK_PIXELS | 1] = True  # of the rest, a sample tells as much
    known &= np.isfinite(residual)
    sigma = np.sqrt(variance[known])
    pulls, light = residual[known] / sigma, model[known]
    level = np.log2(np.maximum(light / sigma, 1)).astype(int)
    rows = []
    for step in np.flatnonzero(np.bincount(level) >= _FEWEST_IN_A_BIN):
        here = level == step
        if (found := scatter(pulls[here]) ** 2) > 0:
            terms = 1, np.median(light[here] / sigma[here] ** 2), np.median(light[here] / sigma[here]) ** 2
            rows.append(np.array([*terms, found]) / found / np.hypot(0.15, 2.4 / np.sqrt(here.sum())))
    if len(rows) < 3:
        return 0.0, 0.0
    design, target = np.array(rows)[:, :3], np.array(rows)[:, 3]
    size = np.linalg.norm(design, axis=0)
    amounts, misfit = nnls(design / size, target)
    if nnls(design[:, :1], target)[1] ** 2 < misfit**2 + 9:  # the background explains it all
        return 0.0, 0.0
    return float(amounts[1] / size[1]), float(np.sqrt(amounts[2] / size[2]))


def _matched_variance(pulls: Image, psf: Image) -> float:
    """The variance of the matched filter, which is 1 for white noise of unit variance."""
    taps = resized(psf, 7) / np.linalg.norm(resized(psf, 7))
    filtered: Array = correlate(np.pad(np.nan_to_num(pulls), 9)[None], taps[None])[0, 9:-9, 9:-9]
    return scatter(filtered[np.isfinite(pulls)]) ** 2
