"""The sky: a median of the residual, on a scale that follows the nebulosity."""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Image

from ..kernels.mesh import Mesh, smoothed
from ..model.data import Data
from ..model.scene import Model, Noise, Scene

_FINE_CELL = 7  # PSF sigmas
_STEEP = 8  # times the scatter of the pixels, from one cell to the next
_CLOUDS_OVER_GRAIN = 0.8  # blank sky gives 0.25, and the confusion of the bulge 0.45


def estimate_sky(scene: Scene) -> Model:
    coarse, fine = (
        scene.data.mesh(scene.settings.sky_cell),
        scene.data.mesh(_FINE_CELL * scene.model.psf.width),
    )
    stride = (2, 1) if scene.settings.sky_cell >= 24 else (1, 1)
    sky, weights = np.empty_like(scene.model.sky), scene.derived(_off_galaxies, scene.data, scene.model.discs)
    for band, (starless, weight) in enumerate(zip(scene.starless, weights, strict=True)):
        if scene.data.counts_photons:
            coarse.to_pixels(smoothed(coarse.means(starless, weight, scene.data.sigma[band])), sky[band])
            continue
        medians = coarse.medians(starless, weight, stride=stride)
        (coarse.to_curved if scene.settings.adaptive else coarse.to_pixels)(medians, sky[band])
        if scene.settings.adaptive and _is_steep(medians, scene.pixel_scatter[band]):
            sky[band] = _steep_sky(coarse, starless, weight)
        if scene.noise.nebulosity is not None:
            sky[band] += scene.noise.nebulosity * fine.to_pixels(fine.medians(starless - sky[band], weight))
    return replace(scene.model, sky=sky)


def find_nebulosity(scene: Scene) -> Noise:
    """Map the residual light that is smooth on the scale of the PSF, as noise and confusion are not."""
    band = scene.data.sigma.argmin()
    starless, weight = scene.starless[band], scene.derived(_off_galaxies, scene.data, scene.model.discs)[band]
    coarse, fine = scene.data.mesh(32), scene.data.mesh(_FINE_CELL * scene.model.psf.width)
    medians = coarse.medians(starless, weight, stride=(2, 2))
    is_steep = _is_steep(medians, scene.pixel_scatter[band])
    starless = starless - (_steep_sky(coarse, starless, weight) if is_steep else coarse.to_pixels(medians))
    smooth = fine.to_pixels(fine.medians(starless, weight, stride=(2, 1)))
    clouds, grain = (
        smoothed(coarse.medians(image, weight, absolute=True, stride=(4, 2)))
        for image in (smooth, starless - smooth)
    )
    ratio = clouds / np.maximum(grain, scene.data.sigma[band] / 2)
    strength = ((ratio - _CLOUDS_OVER_GRAIN) / 0.3 + 0.5).clip(0, 1)
    if scene.model.discs is not None and strength.any():  # the sky would take the outskirts of the galaxy
        strength *= smoothed(coarse.medians((weight == 0).astype(np.float32), scene.data.weight[band])) < 0.05
    return replace(scene.noise, nebulosity=coarse.to_pixels(strength) if strength.any() else None)


def _is_steep(medians: Image, scatter: float) -> bool:
    steps = np.abs(np.concatenate([np.diff(medians, axis=axis).ravel() for axis in (0, 1)]))
    return bool(len(steps) and steps.mean() > _STEEP * scatter)


def _steep_sky(mesh: Mesh, starless: Image, weight: Image) -> Image:
    """On a slope a cell's pixels spread more than the noise, so the medians are taken again without it."""
    sky = np.zeros_like(starless)
    for _ in range(3):
        sky += mesh.to_curved(mesh.medians(starless - sky, weight, stride=(2, 1)))
    return sky


def _off_galaxies(data: Data, discs: Image | None) -> Image:
    """The weights, but none where a large galaxy outshines the noise: its errors are not the sky's."""
    if discs is None:
        return data.weight
    band, weight = data.sigma.argmin(), data.weight.copy()
    weight.reshape(data.bands, -1)[:, np.flatnonzero(discs[band] > np.float32(data.sigma[band]))] = 0
    return weight


def sky_terms(scene: Scene) -> Image | None:
    """The K polynomials that are solved with the sources, in each band."""
    if not (count := scene.settings.sky_terms):
        return None
    down, across = (
        np.polynomial.legendre.legvander(np.linspace(-1, 1, n), count - 1).T for n in scene.data.shape
    )
    terms = np.einsum("iy,jx->ijyx", down, across).reshape(count**2, 1, *scene.data.shape)
    return np.repeat(terms, scene.data.bands, axis=1).astype(np.float32)
