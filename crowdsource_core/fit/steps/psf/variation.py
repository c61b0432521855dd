"""How the PSF changes across the image, and how far single stars still differ from it."""

from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image

from ...kernels.boxes import cut_boxes
from ...kernels.convolution import correlate
from ...kernels.interpolation import resized
from ...kernels.mesh import MAD_TO_SIGMA, middle, row_medians
from ...model.population import RARE, Population
from ...model.psf_field import SECOND_ORDER, SHIFTS, PsfField, windows
from ...model.scene import Scene
from ...model.sources import Sources
from .locus import Locus


class Variation(NamedTuple):
    amounts: Array
    """One band's, of a `PsfField`."""
    error: float
    shift: float
    """The likely error of a position, in pixels."""
    cutouts: Image
    """Those of the sources that are stars, less the change of the field."""


def fit_variation(scene: Scene, band: int, stars: Sources, cutouts: Image, field: PsfField) -> Variation:
    """Project the stars' residuals on the modes, and fit each mode with polynomials.

    The mean of a mode is left to the stack of the stars, but for the shift of one band against the best, and
    for an undersampled PSF, which a stack of whole pixels cannot mend.
    """
    radius = round(np.sqrt(cutouts.shape[1])) // 2
    psf = resized(scene.view.filtered_psf[band], radius + field.filters.shape[-1] // 2)
    modes = windows(psf) @ field.filters[band].reshape(field.filters.shape[1], -1).T
    own = resized(psf, radius).ravel()
    # Each star's own fit takes up its sky and its flux. What is left of the modes is made orthogonal.
    basis, mixing = np.linalg.qr(np.column_stack([np.ones_like(own), own, modes]).astype(float))
    basis, mixing = basis[:, 2:] / mixing[1, 1], mixing[2:, 2:] / mixing[1, 1]

    polynomials, amounts = field.polynomials(stars.x, stars.y), field.amounts[band]
    seen, (noise, by_error) = cutouts @ basis, _variances(scene, band, stars, cutouts, basis)
    if not (is_best := band == scene.data.sigma.argmin()):
        # The shared position has already followed this band, by its share of the light that fixes it.
        grip = middle(stars.flux**2 * stars.values_in(scene.noise.weighting.flux_weight).T)
        left = max(1 - grip[band] / grip.sum(), 0.3)
        seen[:, SHIFTS] /= left
        noise[:, SHIFTS] /= left**2
    given = np.broadcast_to(field.given, field.amounts.shape)[band]
    seen += polynomials @ (amounts - given) @ mixing.T
    odds = 1 / (Population.of(scene).most_galaxies + RARE) - 1
    locus = Locus(noise, by_error, odds)
    terms, error, is_star = locus.fit(polynomials, seen)
    if not scene.model.psf.is_sharp(band):
        terms[0, SHIFTS.stop :] = 0
    if is_best:
        terms[:, SHIFTS] = 0
    if scene.settings.refine_psf:
        amounts = given + np.linalg.solve(mixing, terms.T).T
    else:
        error = locus.likeliest_error(seen[:, SECOND_ORDER] ** 2)
    # Stars cannot show a shift of the PSF, so it is taken to be as large as the modes that they do show.
    power = ((polynomials @ terms)[:, SECOND_ORDER] ** 2).sum(1).mean()
    shift, change = np.sqrt(power / 2) / abs(mixing[0, 0]), amounts - field.amounts[band]
    cutouts = cutouts - (polynomials @ change @ modes.T).astype(np.float32)
    return Variation(amounts, error, shift, cutouts[is_star > 0.5])


def _variances(scene: Scene, band: int, stars: Sources, cutouts: Image, basis: Array) -> tuple[Array, Array]:
    """The variances of each star's modes: from its surroundings and own light, and from a unit PSF error."""
    side, taps = round(np.sqrt(len(basis))), scene.noise.weighting.taps[band]
    squares = resized((basis.T**2).reshape(-1, side, side), side // 2 + len(taps))
    blurred = correlate(squares.reshape(1, -1, squares.shape[-1]), taps[None] ** 2).reshape(squares.shape)
    felt = resized(blurred, side // 2).reshape(len(blurred), -1).T
    top, left = (pixel - side // 2 for pixel in stars.pixels)
    weight = cut_boxes(scene.data.weight[band : band + 1], top, left, side).reshape(len(stars), -1)
    variance = 1 / np.where(weight > 0, weight, weight.max(1, keepdims=True) + 1e-30)
    shot = (variance - row_medians(variance)[:, None]).clip(0) @ felt / stars.flux[:, band, None] ** 2
    around = (MAD_TO_SIGMA * row_medians(np.abs(cutouts))[:, None]) ** 2 * (basis**2).sum(0)
    psf = resized(scene.model.psf.centre[band], side // 2).clip(0)
    return around + shot + 1e-14, psf.max() * psf.ravel() @ felt
