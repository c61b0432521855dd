"""The sky: a median of the residual, on a scale that follows the nebulosity."""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.mesh import smoothed
from ..model.scene import Model, Noise, Scene

_FINE_CELL = 7  # PSF sigmas
_CLOUDS_OVER_GRAIN = 0.8  # blank sky gives 0.25, and the confusion of the bulge 0.45


def estimate_sky(scene: Scene) -> Model:
    coarse, fine = (
        scene.data.mesh(scene.settings.sky_cell),
        scene.data.mesh(_FINE_CELL * scene.model.psf.width),
    )
    stride = 2 if scene.settings.sky_cell >= 24 else 1
    sky, under = np.empty_like(scene.model.sky), _under_galaxies(scene)
    for band, weight in enumerate(scene.data.weight if under is None else scene.data.weight * ~under):
        starless = scene.residual[band] + scene.model.sky[band]
        medians = coarse.medians(starless, weight, stride=stride)
        sky[band] = coarse.to_curved(medians) if scene.settings.adaptive else coarse.to_pixels(medians)
        if scene.noise.nebulosity is not None:
            sky[band] += scene.noise.nebulosity * fine.to_pixels(fine.medians(starless - sky[band], weight))
    return replace(scene.model, sky=sky)


def find_nebulosity(scene: Scene) -> Noise:
    """Nebulosity is residual light that is smooth on the scale of the PSF; noise and confusion are not."""
    band = scene.data.sigma.argmin()
    starless, weight = scene.residual[band] + scene.model.sky[band], scene.data.weight[band]
    if (under := _under_galaxies(scene)) is not None:
        weight = weight * ~under
    coarse, fine = scene.data.mesh(32), scene.data.mesh(_FINE_CELL * scene.model.psf.width)
    starless -= coarse.to_pixels(coarse.medians(starless, weight, stride=2))
    smooth = fine.to_pixels(fine.medians(starless, weight, stride=2))
    clouds, grain = (
        smoothed(coarse.medians(image, weight, absolute=True, stride=4))
        for image in (smooth, starless - smooth)
    )
    ratio = clouds / np.maximum(grain, scene.data.sigma[band] / 2)
    strength = ((ratio - _CLOUDS_OVER_GRAIN) / 0.3 + 0.5).clip(0, 1)
    if under is not None:  # the sky would take the outskirts of the galaxy
        strength *= smoothed(coarse.medians(under.astype(np.float32), scene.data.weight[band])) < 0.05
    return replace(scene.noise, nebulosity=coarse.to_pixels(strength) if strength.any() else None)


def _under_galaxies(scene: Scene) -> Array | None:
    """The pixels where a large galaxy outshines the noise: their errors are its own, and not the sky's."""
    discs, band = scene.model.discs, scene.data.sigma.argmin()
    return None if discs is None else discs[band] > scene.data.sigma[band]


def sky_terms(scene: Scene) -> Image | None:
    """The K polynomials that are solved with the sources, in each band."""
    if not (count := scene.settings.sky_terms):
        return None
    down, across = (
        np.polynomial.legendre.legvander(np.linspace(-1, 1, n), count - 1).T for n in scene.data.shape
    )
    terms = np.einsum("iy,jx->ijyx", down, across).reshape(count**2, 1, *scene.data.shape)
    return np.repeat(terms, scene.data.bands, axis=1).astype(np.float32)
