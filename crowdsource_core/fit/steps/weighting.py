"""The weights of the fit: pixel noise, confusion, and the errors of the model itself."""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.boxes import cut_boxes
from ..kernels.mesh import middle
from ..kernels.simd import kernel
from ..model.data import MARGIN
from ..model.drawing import draw_cores
from ..model.population import Population
from ..model.scene import Noise, Scene
from ..model.shapes import point_flux, resolved_share
from ..model.view import Weighting
from ..model.whitening import measure_whitening

_PROFILE_ERROR = 0.03  # at a galaxy's peak: how far Spergel's profile differs from Sérsic's
_HIDDEN_SIZES = 10  # times the noise, if all sources are galaxies: it gives the least scatter of faint fluxes


def whiten(scene: Scene) -> Noise:
    """The filter sharpens less if a typical source's shape is unsure, by its size or by the PSF's error."""
    data, sources, psf, population = scene.data, scene.model.sources, scene.model.psf, Population.of(scene)
    unsure = np.full(
        data.bands, _HIDDEN_SIZES * population.galaxy_share * (population.size_level is not None)
    )
    if len(sources):
        peak = middle(sources.flux.clip(0)) * psf.centre.max((1, 2))
        unsure += (3 * scene.noise.psf_errors.peak * peak / data.sigma) ** 2
    residual, weight, places = (
        scene.residual[:, *data.box],
        data.weight[:, *data.box],
        np.array(sources.pixels),
    )
    whitening = measure_whitening(residual, weight, psf.centre, unsure, places - MARGIN)
    whitened = Weighting.of(scene.model.psf, data.weight, whitening)
    return replace(scene.noise, whitening=whitening, whitened=whitened, weighting=whitened)


def reweight(scene: Scene) -> Noise:
    variance = model_variance(scene)
    return replace(
        scene.noise, weighting=scene.noise.whitened.plus(scene.view, variance), model_variance=variance
    )


def unfiltered_weights(scene: Scene, top: Array, left: Array, size: int) -> Image:
    """The weights in some boxes for the same noise but no filter, which would take the large scales away."""
    noise, weight = scene.noise, cut_boxes(scene.data.weight, top, left, size)
    if noise.whitening is None:
        return weight
    variance = (
        (noise.whitening.residual_variance - scene.data.sigma**2).clip(0).astype(np.float32)[:, None, None]
    )
    if isinstance(noise.model_variance, np.ndarray):
        variance = variance + cut_boxes(noise.model_variance, top, left, size)
    return weight / (1 + weight * variance)


def model_variance(scene: Scene) -> Image:
    """What the errors of the PSF and of the galaxies' profiles add to each pixel.

    It goes as a source's light times its peak. Least squares then conserves the light, whatever its shape.
    """
    sources, psf = scene.model.sources, scene.model.psf
    error = np.hypot(scene.noise.psf_errors.peak, _PROFILE_ERROR * resolved_share(sources, psf)[:, None])
    peak = point_flux(sources, psf).clip(0) * psf.centre.max((1, 2))
    felt = (error * peak > 0.3 * scene.data.sigma).any(1)
    variance = draw_cores(replace(sources, flux=error**2 * peak * sources.flux)[felt], psf, scene.data.image)
    _limit_to_light(variance.ravel(), scene.cores.ravel())
    return variance


@kernel
def _limit_to_light(variance: Image, light: Image) -> None:
    """Limit the model's variance to the square of its light, since no model is wrong by more."""
    for i in range(len(variance)):
        variance[i] = min(abs(variance[i]), light[i] * light[i])
