"""The sky: a median of the residual, on a scale that follows the nebulosity."""

import numpy as np

from crowdsource_core.arrays import Image

from ..kernels.mesh import smoothed
from ..model.scene import Scene

_FINE_CELL = 7  # PSF sigmas
_CLOUDS_OVER_GRAIN = 0.8  # blank sky gives 0.25, and the confusion of the bulge 0.45


def estimate_sky(scene: Scene) -> None:
    coarse, fine = scene.mesh(scene.settings.sky_cell), scene.mesh(_FINE_CELL * scene.psf.width)
    stride = 2 if scene.settings.sky_cell >= 24 else 1
    sky = np.empty_like(scene.sky)
    for band, weight in enumerate(scene.weight):
        starless = scene.residual[band] + scene.sky[band]
        sky[band] = coarse.to_pixels(coarse.medians(starless, weight, stride=stride))
        if scene.nebulosity is not None:
            sky[band] += scene.nebulosity * fine.to_pixels(fine.medians(starless - sky[band], weight))
    scene.set_sky(sky)


def find_nebulosity(scene: Scene) -> None:
    """Nebulosity is residual light that is smooth on the scale of the PSF; noise and confusion are not."""
    band = scene.noise.argmin()
    starless, weight = scene.residual[band] + scene.sky[band], scene.weight[band]
    coarse, fine = scene.mesh(32), scene.mesh(_FINE_CELL * scene.psf.width)
    starless -= coarse.to_pixels(coarse.medians(starless, weight, stride=2))
    smooth = fine.to_pixels(fine.medians(starless, weight, stride=2))
    clouds, grain = (
        smoothed(coarse.medians(image, weight, absolute=True, stride=4))
        for image in (smooth, starless - smooth)
    )
    ratio = clouds / np.maximum(grain, scene.noise[band] / 2)
    strength = ((ratio - _CLOUDS_OVER_GRAIN) / 0.3 + 0.5).clip(0, 1)
    scene.nebulosity = coarse.to_pixels(strength) if strength.any() else None


def sky_terms(scene: Scene) -> Image | None:
    """The K polynomials that are solved with the sources, in each band."""
    if not (count := scene.settings.sky_terms):
        return None
    down, across = (np.polynomial.legendre.legvander(np.linspace(-1, 1, n), count - 1).T for n in scene.shape)
    terms = np.einsum("iy,jx->ijyx", down, across).reshape(count**2, 1, *scene.shape)
    return np.repeat(terms, len(scene.image), axis=1).astype(np.float32)
