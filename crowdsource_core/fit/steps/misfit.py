"""What follows when stars differ from the PSF by some per cent, as undersampled and resampled ones do.

The residual of each bright star then has peaks of its own, far above the noise, which are no companions. And
least squares turns an error of width into one of flux, the more so after whitening.
"""

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.interpolation import resample
from ..kernels.mesh import MAD_TO_SIGMA, middle
from ..kernels.pairs import close_pairs
from ..kernels.simd import kernel
from ..model.data import MARGIN
from ..model.scene import Scene
from ..model.sources import Sources

FLUX_ERROR = 0.7
"""What remains in a flux, as a share of the misfit."""
_NEGLIGIBLE, _LARGEST = 0.004, 0.05  # shot noise gives the first; beyond the second the fit is unfinished
_FIRST_PASS = 2
_LEAST_SIGNIFICANCE = 5
# Distances are in PSF sigmas.
_SPREAD = 2.4
_REACH = 7
_APERTURE = 3.5


def true_misfit(scene: Scene) -> float:
    """The scene's `psf_variation`, as far as it can be believed."""
    return (
        float(np.sqrt(max(min(scene.noise.psf_variation, _LARGEST) ** 2 - _NEGLIGIBLE**2, 0)))
        * scene.settings.adaptive
    )


def is_mimic(scene: Scene, sources: Sources, passno: int) -> Array:
    """Which sources the misfit of a brighter one could explain."""
    if passno < _FIRST_PASS or not (misfit := true_misfit(scene)):
        return np.zeros(len(sources), bool)
    first, second, distance = close_pairs(sources.x, sources.y, _REACH * scene.model.psf.width)
    light = np.abs(sources.flux) / scene.data.sigma
    swap = light[first].sum(1) < light[second].sum(1)
    host, guest = np.where(swap, second, first), np.where(swap, first, second)
    error = misfit * np.exp(-0.5 * (distance / scene.model.psf.width / _SPREAD) ** 2)
    error /= np.sqrt(scene.view.distinctness(distance))
    # It must hold in every band, so that a companion of another colour is kept.
    explained = (light[guest] <= _LEAST_SIGNIFICANCE * error[:, None] * light[host]).all(1)
    return np.bincount(guest[explained], minlength=len(sources)) > 0


def refit_bright_stars(scene: Scene) -> Sources:
    """Where misfit outweighs noise, weight by 1/light: that sums a star's pixels as an aperture would."""
    if not (misfit := true_misfit(scene)):
        return scene.model.sources
    sources, steps = scene.model.sources, np.zeros_like(scene.model.sources.flux)
    radius = min(int(np.ceil(_APERTURE * scene.model.psf.width)), MARGIN - 4)
    for band, stamp in enumerate(np.ascontiguousarray(scene.model.psf.centre)):
        sample = scene.residual[band, ::3, ::3][scene.data.weight[band, ::3, ::3] > 0]
        scatter = max(MAD_TO_SIGMA * middle(np.abs(sample)) if sample.size else 0, scene.data.sigma[band])
        variance = float(scatter / misfit) ** 2
        excess = (sources.flux[:, band].clip(0) * stamp.max()) ** 2 / variance
        rows = np.flatnonzero((excess > 0.1) & ~sources.saturated)
        images = scene.residual[band], scene.cores[band] + scene.model.wings[band], scene.data.weight[band]
        stars = sources.x[rows], sources.y[rows], sources.flux[rows, band]
        step = light_weighted_steps(*images, stamp, *stars, radius, variance)
        steps[rows, band] = step * excess[rows] / (1 + excess[rows])
    return sources.moved(0, 0, steps)


@kernel
def light_weighted_steps(
    residual: Image,
    light: Image,
    weight: Image,
    psf: Image,
    x: Array,
    y: Array,
    flux: Array,
    radius: int,
    variance: float,
) -> Array:
    """The change of each flux, if a pixel's variance is `variance` + light × the brightest light nearby."""
    steps, side = np.empty(len(x)), 2 * radius + 1
    for i in range(len(x)):
        top, left = round(y[i]) - radius, round(x[i]) - radius
        star = resample(psf, len(psf) // 2 + left - x[i], len(psf) // 2 + top - y[i], side, side)
        peak, pull, total = light[top : top + side, left : left + side].max(), 0.0, 1e-300
        for row in range(side):
            for column in range(side):
                if weight[top + row, left + column] > 0:
                    own = max(star[row, column], 0)  # interpolation leaves negative ripples
                    share = own / (variance + max(light[top + row, left + column], flux[i] * own) * peak)
                    pull += share * residual[top + row, left + column]
                    total += share * star[row, column]
        steps[i] = pull / total
    return steps
