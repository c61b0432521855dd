"""The mean PSF, from the stacked residuals of bright stars.

The residual around a star is its flux times the error of the PSF, so the correction is linear. It is
fitted as a few smooth modes (size, shape and the strength of the wings) and free pixels in the core,
each with a prior, so that a field with few stars changes the PSF only as far as they can tell.
"""

import numpy as np

from crowdsource_core.arrays import Array, Image
from crowdsource_core.catalog.columns import FLUX_RADIUS

from ...kernels.convolution import convolve_stamps, correlate
from ...kernels.interpolation import derivatives, resized
from ...model.psf import CENTRE_RADIUS, radii
from ...model.whitening import RADIUS as WHITENING_RADIUS
from .stars import Stack

RADIUS = 10
"""Of the stars' cutouts."""
_SHAPE_PRIOR = 0.05
_DETAIL_PRIOR = 0.1  # of the wings' strength and of each pixel: the two official WISE models differ so much
_WINGS = slice(3, 5)  # of the modes
_UNCERTAIN_WING_CHANGE = 0.15, 0.2
_CONFUSED_WINGS = 0.022  # their noise once a change is as likely mimicked as true, from simulated fields
_FREE_RADIUS = 6.6  # pixels


def _smooth_modes(psf: Image, width: float) -> Image:
    """The ways in which a PSF may change, each at the size that the prior allows."""
    y, x = np.ogrid[-CENTRE_RADIUS : CENTRE_RADIUS + 1, -CENTRE_RADIUS : CENTRE_RADIUS + 1]
    radius = radii(CENTRE_RADIUS)
    along_x, along_y = derivatives(psf)
    shapes = [x * along_x + psf, y * along_y + psf, y * along_x + x * along_y]
    wings = [psf * ((radius / width - start) / length).clip(0, 1) for start, length in ((2, 2), (4, 3))]
    turn = ((x + 1j * y) / np.maximum(radius, 1)) ** 2
    wings += [3 * wings[0] * turn.real, 3 * wings[0] * turn.imag]  # no neighbours mimic these
    smooth = np.array([*(_SHAPE_PRIOR * mode for mode in shapes), *(_DETAIL_PRIOR * mode for mode in wings)])
    return (smooth * ((CENTRE_RADIUS - radius) / 10).clip(0, 1)).astype(np.float32)


def _pixel_modes(psf: Image, width: float) -> Image:
    """A mode for each pixel, which takes its light from those around it and so cannot set the flux scale."""
    rows, columns = np.nonzero(radii(len(psf) // 2) < _FREE_RADIUS)
    along, amounts = np.arange(len(psf), dtype=np.float32), _DETAIL_PRIOR * psf[rows, columns]
    bells = np.exp(-((along - along[:, None]) ** 2).clip(max=40 * width**2) / (2 * width**2))
    down = bells[rows] * (-amounts / (bells @ psf @ bells)[rows, columns])[:, None]
    modes: Image = np.einsum("ny,nx->nyx", down, bells[columns]) * psf
    modes[np.arange(len(rows)), rows, columns] += amounts
    return modes


def fit_change(start: Image, current: Image, taps: Image, stack: Stack, width: float) -> tuple[Array, float]:
    """The change to the `start`ing PSF, and the error that it leaves in the scale of the fluxes.

    Counting from the start lets the priors hold however often the PSF is refined.
    """
    reach = RADIUS + WHITENING_RADIUS
    smooth, pixels = _smooth_modes(start, width), _pixel_modes(resized(start, reach), width)
    # Beyond the free pixels the fine pattern of the wings may be wrong, and must not set their strength.
    texture = 2 * _DETAIL_PRIOR * resized(start, RADIUS) * (radii(RADIUS) >= _FREE_RADIUS)
    stack = stack._replace(variance=stack.variance + convolve_stamps(texture**2, taps**2).clip(0).ravel())
    absorbed = [current, *derivatives(current)]  # by each star's own fit
    # One below another, the stamps make a single image to filter; the blank one is its margin.
    others = resized(np.array([*absorbed, current - start, 0 * start]), reach)
    stamps = np.concatenate([resized(smooth, reach), pixels, others])
    filtered = correlate(stamps.reshape(1, -1, stamps.shape[-1]), taps[None]).reshape(stamps.shape)
    design = resized(filtered[:-1], RADIUS).reshape(len(stamps) - 1, -1).astype(float)
    target, design[-1] = (
        (stack.mean + design[-1]) / np.sqrt(stack.variance),
        current.max(),
    )  # the last is the sky
    design /= np.sqrt(stack.variance)
    # The stars' own light is the PSF's and the absorbed part together.
    light, count = np.zeros(len(design)), len(smooth) + len(pixels)
    light[: count + 1] = resized(stamps[: count + 1], FLUX_RADIUS).sum((1, 2))
    light /= light[count]
    unit = np.eye(len(design))
    solved = np.linalg.solve(design @ design.T + unit, np.vstack([design @ target, light, unit[_WINGS]]).T)
    amounts, by_light, by_wings = solved[:, 0], solved[:, 1], solved[:, 2:]
    # Undetected neighbours mimic brighter wings, the more so where the wings are hard to measure.
    noise = np.sqrt(by_wings[_WINGS][0, 0])
    uncertainty = np.clip(15 * noise, *np.divide(_UNCERTAIN_WING_CHANGE, _DETAIL_PRIOR))
    variance = light @ by_light
    if np.abs(amounts[_WINGS].cumsum()).max() < uncertainty:
        # They are held at zero, and the share of the change that is likely true is left as an error.
        unheeded = by_wings @ np.linalg.solve(by_wings[_WINGS], amounts[_WINGS])
        mimicked = (noise * _DETAIL_PRIOR / _CONFUSED_WINGS) ** 2  # confusion makes both it and the variance
        true_share = 1 / (1 + mimicked**2)
        amounts, variance = amounts - unheeded, variance + (true_share * light @ unheeded) ** 2
    of_smooth, of_pixels, _ = np.split(amounts.astype(np.float32), [len(smooth), count])
    change = np.tensordot(of_smooth, smooth, 1) + resized(np.tensordot(of_pixels, pixels, 1), CENTRE_RADIUS)
    # A shifted PSF would shift every position.
    for derivative in derivatives(start):
        change -= derivative * np.sum(change * derivative) / np.sum(derivative**2)
    return change, float(np.sqrt(variance))
