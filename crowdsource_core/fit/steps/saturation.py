"""Saturated stars, which are fitted from their wings."""

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.mesh import MAD_TO_SIGMA, middle
from ..model.psf import CENTRE_RADIUS, Psf
from ..model.scene import Model, Scene
from ..model.sources import Sources
from .wings import draw_wings

WING_ERROR = 0.03
"""How wrong the wings of a PSF are taken to be, as a share of their light."""
HOLE_RADIUS = 3.0
"""Within this many pixels, nothing can be told apart from a saturated star."""
_WING_STEPS = 6
LEAST_WINGS = 5
"""Sigma."""
_LEAST_SEEN = 1e-12  # of the squared peak of the PSF; less would give a wild flux


def fit_wings(
    image: Image, weight: Image, psf: Psf, stars: Sources, *, subtracted: bool, move: bool = True
) -> tuple[Sources, Array]:
    """One Gauss-Newton step for each star, and the errors of its fluxes, x and y.

    The image is a residual if the stars are already `subtracted`.
    """
    bands = len(image)
    steps, errors = np.zeros((2, len(stars), bands + 2))
    for i, (x, y, flux) in enumerate(zip(stars.x, stars.y, stars.flux, strict=True)):
        normal, pull = np.zeros((2 * bands + 2, 2 * bands + 2)), np.zeros(2 * bands + 2)
        for band in range(bands):
            design, data, trust = _window(
                image[band], weight[band], psf.of_band(band), x, y, flux[band], subtracted
            )
            design[1:3] *= flux[band] * move
            which = np.array([band, bands, bands + 1, bands + 2 + band])
            normal[which[:, None], which] += (design * trust) @ design.T
            pull[which] += (design * trust) @ data
        prior = np.diag(normal) * 1e-9 + 1e-40
        prior[bands : bands + 2] += 1
        covariance = np.linalg.inv(normal + np.diag(prior))
        steps[i], errors[i] = (
            (covariance @ pull)[: bands + 2],
            np.sqrt(np.abs(np.diag(covariance)))[: bands + 2],
        )
    steps = np.nan_to_num(steps, posinf=0, neginf=0)
    shift = steps[:, -2:].clip(-1, 1)
    return stars.moved(shift[:, 0], shift[:, 1], np.maximum(steps[:, :-2], -0.8 * stars.flux)), errors


def fitted_from_wings(
    image: Image, weight: Image, psf: Psf, stars: Sources, least: Array | float, move: bool = True
) -> tuple[Sources, Array]:
    """The stars with wings of at `least` so many sigma, and their rows. The image still has them."""
    rows, least = np.arange(len(stars)), np.broadcast_to(least, len(stars))
    for _ in range(_WING_STEPS):
        stars, errors = fit_wings(image, weight, psf, stars, subtracted=False, move=move)
        real = has_wings(stars, errors, least[rows])
        stars, rows = stars[real], rows[real]
    return stars, rows


def has_wings(stars: Sources, errors: Array, least: Array | float) -> Array:
    """A hole with no wings around it is a defect, not a star."""
    return (stars.flux - np.reshape(least, (-1, 1)) * errors[:, :-2]).max(1) > 0


def refit_saturated(scene: Scene, *, move: bool = True) -> Model:
    sources, saturated = scene.model.sources, scene.model.sources.saturated
    if not saturated.any():
        return scene.model
    stars, errors = fit_wings(
        scene.residual, scene.data.weight, scene.model.psf, sources[saturated], subtracted=True, move=move
    )
    keep = ~saturated
    # In a crowd the wings may be unsure, but a defect would not rival the brightest stars.
    is_bright = (stars.flux > sources.flux[~saturated].max(0, initial=0) / 4).any(1) & (~saturated).any()
    keep[saturated] = has_wings(stars, errors, np.where(is_bright, 1, LEAST_WINGS)) | (not move)
    return draw_wings(scene.having(sources.with_rows(saturated, scene.data.confined(stars))[keep]))


def _window(
    image: Image, weight: Image, psf: Psf, x: float, y: float, flux: float, subtracted: bool
) -> tuple[Array, Array, Array]:
    """Around a star: the columns for its flux, x, y and a constant; the residual; and robust weights."""
    for radius in (12, 16, 22, 30, 45, 70, 110):
        rows, columns = (
            slice(
                min(max(round(centre) - radius, 0), side - 1), min(max(round(centre) + radius + 1, 1), side)
            )
            for centre, side in zip((y, x), weight.shape, strict=True)
        )
        usable = (weight[rows, columns] > 0) & np.isfinite(image[rows, columns])
        if usable.mean() > 0.75:
            break
    wide = psf.placed(0, x + 1 - columns.start, y + 1 - rows.start, usable.shape[0] + 2, usable.shape[1] + 2)
    design = np.ones((4, usable.sum()))
    design[0] = wide[1:-1, 1:-1][usable]
    design[1] = (wide[1:-1, :-2] - wide[1:-1, 2:])[usable] / 2
    design[2] = (wide[:-2, 1:-1] - wide[2:, 1:-1])[usable] / 2
    data = image[rows, columns][usable] - (0 if subtracted else flux) * design[0]
    variance = 1 / weight[rows, columns][usable] + (WING_ERROR * flux * design[0]) ** 2
    if flux > 0 and data.size:
        excess = data - middle(data)
        confusion = MAD_TO_SIGMA**2 * middle(excess**2)
        variance += confusion + 0.1 * excess**2
        if subtracted:
            # Faint neighbours go undetected in the glare, and would make the star too bright.
            unexplained = np.maximum(excess - WING_ERROR * flux * design[0], 0)
            variance += 1.5 * np.minimum(unexplained**2, 100 * confusion)
    return (
        design,
        data,
        (design[0] @ design[0] > _LEAST_SEEN * psf.centre[0, CENTRE_RADIUS].max() ** 2) / variance,
    )
