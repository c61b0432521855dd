"""Saturated stars, which are fitted from their wings."""

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.mesh import MAD_TO_SIGMA, median
from ..kernels.simd import kernel
from ..model.psf import CENTRE_RADIUS, Psf
from ..model.scene import Scene
from ..model.sources import Sources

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
    normal, gradient = (
        np.zeros((len(stars), 2 * bands + 2, 2 * bands + 2)),
        np.zeros((len(stars), 2 * bands + 2)),
    )
    for band in range(bands):
        products = _products_in(image[band], weight[band], psf, band, stars, subtracted)
        which = np.array([band, bands, bands + 1, bands + 2 + band])
        scale = np.where([False, True, True, False], stars.flux[:, band, None] * move, 1)
        normal[:, which[:, None], which] += products[..., :4] * scale[..., None] * scale[:, None]
        gradient[:, which] += products[..., 4] * scale
    along = np.einsum("nii->ni", normal)
    along += along * 1e-9 + 1e-40
    along[:, bands : bands + 2] += 1
    covariance = np.linalg.inv(normal)[:, : bands + 2]
    steps = np.einsum("nij,nj->ni", covariance, gradient)
    errors = np.sqrt(np.abs(covariance.diagonal(0, 1, 2)))
    steps = np.nan_to_num(steps, posinf=0, neginf=0)
    shift = steps[:, -2:].clip(-1, 1)
    return stars.moved(shift[:, 0], shift[:, 1], np.maximum(steps[:, :-2], -0.8 * stars.flux)), errors


def _products_in(image: Image, weight: Image, psf: Psf, band: int, stars: Sources, subtracted: bool) -> Array:
    """Each star's `_wing_products` in one band, or zeros if next to none of its light is seen."""
    out, least = np.zeros((len(stars), 4, 5)), _LEAST_SEEN * psf.centre[band, CENTRE_RADIUS].max() ** 2
    for i, (x, y, flux) in enumerate(np.column_stack([stars.x, stars.y, stars.flux[:, band]]).tolist()):
        rows, columns, trust = _window(image, weight, x, y)
        light, (height, width) = np.ascontiguousarray(image[rows, columns], np.float32), trust.shape
        wide = psf.placed(band, x + 1 - columns.start, y + 1 - rows.start, height + 2, width + 2)
        products, seen = _wing_products(light, trust, wide, flux, subtracted)
        out[i] = products if seen > least else 0
    return out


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
    """Which holes have a star's wings around them. The others are defects."""
    return (stars.flux - np.reshape(least, (-1, 1)) * errors[:, :-2]).max(1) > 0


def refit_saturated(scene: Scene, *, move: bool = True) -> Sources:
    sources, saturated = scene.model.sources, scene.model.sources.saturated
    if not saturated.any():
        return sources
    stars, errors = fit_wings(
        scene.residual, scene.data.weight, scene.model.psf, sources[saturated], subtracted=True, move=move
    )
    keep = ~saturated
    # In a crowd the wings may be unsure, but a defect would not rival the brightest stars.
    is_bright = (stars.flux > sources.flux[~saturated].max(0, initial=0) / 4).any(1) & (~saturated).any()
    keep[saturated] = has_wings(stars, errors, np.where(is_bright, 1, LEAST_WINGS)) | (not move)
    return sources.with_rows(saturated, scene.data.confined(stars))[keep]


def _window(image: Image, weight: Image, x: float, y: float) -> tuple[slice, slice, Image]:
    """The smallest box around a star that has mostly usable pixels, and their weights."""
    for radius in (12, 16, 22, 30, 45, 70, 110):
        rows, columns = (
            slice(
                min(max(round(centre) - radius, 0), side - 1), min(max(round(centre) + radius + 1, 1), side)
            )
            for centre, side in zip((y, x), weight.shape, strict=True)
        )
        usable = (weight[rows, columns] > 0) & np.isfinite(image[rows, columns])
        if np.count_nonzero(usable) > 0.75 * usable.size:
            break
    return rows, columns, np.where(usable, weight[rows, columns], 0).astype(np.float32)


@kernel
def _wing_products(
    image: Image, weight: Image, wide: Image, flux: float, subtracted: bool
) -> tuple[Array, float]:
    """Robust normal equations in a window, and the sum of the squared PSF there. `wide` is a pixel wider.

    The rows are a unit star, its derivatives by x and y, and a constant; the last column is the residual's.
    """
    terms, variance, count = np.empty((5, image.size), np.float32), np.empty(image.size), 0
    for row in range(image.shape[0]):
        for column in range(image.shape[1]):
            if weight[row, column] > 0:
                star = wide[row + 1, column + 1]
                terms[0, count], terms[3, count] = star, 1
                terms[1, count] = (wide[row + 1, column] - wide[row + 1, column + 2]) / 2
                terms[2, count] = (wide[row, column + 1] - wide[row + 2, column + 1]) / 2
                terms[4, count] = image[row, column] - (0 if subtracted else flux) * star
                variance[count] = 1 / weight[row, column] + (WING_ERROR * flux * star) ** 2
                count += 1
    if flux > 0 and count:
        excess, size = np.empty(count, np.float32), np.empty(count, np.float32)
        level = median(terms[4, :count])
        for k in range(count):
            excess[k] = terms[4, k] - level
            size[k] = abs(excess[k])
        confusion = (MAD_TO_SIGMA * median(size)) ** 2
        for k in range(count):
            variance[k] += confusion + 0.1 * excess[k] ** 2
            if subtracted:
                # Faint neighbours go undetected in the glare, and would make the star too bright.
                unexplained = max(excess[k] - WING_ERROR * flux * terms[0, k], 0)
                variance[k] += 1.5 * min(unexplained**2, 100 * confusion)
    products, seen = np.zeros((4, 5)), 0.0
    for k in range(count):
        seen += float(terms[0, k]) ** 2
        for i in range(4):
            trusted = terms[i, k] / variance[k]
            for j in range(5):
                products[i, j] += trusted * terms[j, k]
    return products, seen
