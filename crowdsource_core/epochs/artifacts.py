"""Changes of one epoch that no point source could make: trails, spikes and ghosts."""

import numpy as np

from crowdsource_core.arrays import Array, Image
from crowdsource_core.fit.kernels.simd import borrowing, kernel
from crowdsource_core.fit.model.psf import Psf
from crowdsource_core.fit.model.sources import Sources

_NOTABLE = 3  # sigma
_DISTANCES = 3.5, 5.0, 6.5  # PSF sigmas
_ANGLES = 16
_PLUS = 5  # pixels: one, and the four beside it
_HARMLESS = 0.1  # of the change's own peak


def artifact_variance(
    difference: Image, weight: Image, psf: Psf, points: Sources, change: Array, variance: Array
) -> Array:
    """What to add to the `variance` of a `change` of flux, where like light runs on to both sides of it."""
    added, middle = np.zeros_like(change), psf.centre.shape[-1] // 2
    for band, (left, trust) in enumerate(zip(difference, weight, strict=True)):
        rows = np.flatnonzero(change[:, band] ** 2 > _NOTABLE**2 * variance[:, band])
        flux, some = change[rows, band], points[rows]
        peak = np.abs(flux) * (
            psf.centre[band, middle - 1 : middle + 2, middle].sum() * 2 - psf.centre[band, middle, middle]
        )
        noise = np.sqrt(_PLUS / (trust[some.pixels].astype(float) + 1e-30))
        ridge = ridge_heights(left, some.x, some.y, np.sign(flux), noise + _HARMLESS * peak, psf.width)
        added[rows, band] = (flux * (3 * ((ridge - noise) / peak - _HARMLESS)).clip(0, 2)) ** 2
    return added


@kernel
def ridge_heights(image: Image, x: Array, y: Array, sign: Array, least: Array, width: float) -> Array:
    """The greatest height that a line by each place keeps to both sides; or else the `least`."""
    heights = least.copy()
    for angle, across in np.ndindex(_ANGLES, 3):
        along = np.exp(1j * np.pi * angle / _ANGLES)
        for i in range(len(x)):
            middle, lowest = complex(x[i], y[i]) + 1j * along * (across - 1), np.inf
            for distance in _DISTANCES:
                for side in (-width, width):
                    if lowest > heights[i]:
                        lowest = min(lowest, _plus_sum(image, middle + side * distance * along, sign[i]))
            heights[i] = max(heights[i], lowest if lowest < np.inf else 0)
    return heights


@borrowing
def _plus_sum(image: Image, place: complex, sign: float) -> float:
    """The sum of a pixel and the four beside it; infinite where there are no data, which disprove no line."""
    row, column = int(place.imag + 0.5), int(place.real + 0.5)
    if not (0 < row < image.shape[0] - 1 and 0 < column < image.shape[1] - 1) or image[row, column] == 0:
        return np.inf
    beside = image[row - 1, column] + image[row + 1, column] + image[row, column - 1] + image[row, column + 1]
    return sign * (image[row, column] + beside)
