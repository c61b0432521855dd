"""Images of so few photons that many pixels are empty, and the noise is Poisson's."""

import numpy as np
from scipy import ndimage

from crowdsource_core.arrays import Array, Image

from .background import mesh_over
from .noise import Noise

_FEWEST_EMPTY = 0.003  # of the pixels, which a sky of six photons leaves
_AGREEMENT = 1.35  # with Poisson's law; a flat field, or a sky that slopes, costs some
_AROUND = 9  # pixels across
_MOST_PHOTONS = 1e9  # in a pixel
_BLOCK = 32
_NO_EXPOSURE = 20  # photons: a patch that lacks so many was not observed


def photon_value(image: Image) -> float:
    """The value of one photon, if the image counts a few in each pixel; else 0."""
    values = image[np.isfinite(image)]
    if not (values == 0).any() or (values < 0).any() or not (values > 0).any():
        return 0.0
    values = image[is_known := np.isfinite(image) & _exposed(image > 0, _BLOCK)]
    empty, positive = np.mean(values == 0), values[values > 0]
    if empty < _FEWEST_EMPTY:
        return 0.0
    sky = -np.log(empty)
    least = np.quantile(positive, min(sky * empty / (1 - empty) / 2, 0.05))
    single = float(np.median(positive[positive < 1.5 * least]))
    if positive.max() > _MOST_PHOTONS * single:  # the far wings of an image without noise
        return 0.0
    counts = values / single
    # A flat field makes the values differ a little, but nothing lies between no photon and one.
    is_quantised = np.mean((counts > 0) & (counts < 0.6)) < 0.01 * np.mean(counts > 0)
    if not is_quantised:
        return 0.0
    # Away from the stars, the mean and the variance must both be what the empty pixels say.
    counts = np.nan_to_num(image) / np.float32(single)
    around = ndimage.uniform_filter(counts, _AROUND) * _AROUND**2
    quiet = counts[is_known & (around < _AROUND**2 * sky + 4 * _AROUND * np.sqrt(sky) + 3)]
    if not 0 < (empty := np.mean(quiet == 0) if quiet.size else 0) < 1:
        return 0.0
    ratios = np.array([quiet.mean() / -np.log(empty), quiet.var() / quiet.mean()])
    return single if (np.abs(np.log(ratios)) < np.log(_AGREEMENT)).all() else 0.0


def without_unexposed(image: Image) -> Image:
    """NaN in the patches that are too large to be empty by chance, such as those beyond a round field."""
    lit = image > 0
    sky = -np.log(np.mean(~lit[_exposed(lit, _BLOCK) & np.isfinite(image)]))
    return np.where(_exposed(lit, max(int(np.sqrt(_NO_EXPOSURE / sky)), 3) | 1), image, np.nan)


def poisson_noise(counts: Image, photon: float, psf_area: float) -> Noise:
    """The noise of an image less its sources.

    Few photons scatter far more often to 5σ than Gauss's law allows. As Gehrels (1986) found, an error of one
    more photon in the area of the PSF makes up for that.
    """
    mesh, known = mesh_over(counts), np.isfinite(counts)
    counts = np.nan_to_num(counts) / np.float32(photon)
    sigma = np.sqrt(max(float(np.median(counts[known])), 0)) + 0.4  # enough to count three photons whole
    sky = mesh.to_pixels(mesh.means(counts, known, sigma))
    return Noise(np.float32(photon**2) * sky.clip(0), photon, spare=photon / np.sqrt(psf_area))


def _exposed(lit: Array, side: int) -> Array:
    """The pixels that lie in no empty square of that side."""
    return ndimage.minimum_filter(ndimage.maximum_filter(lit, side | 1), side | 1)
