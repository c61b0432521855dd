"""The mean PSF, from the stacked residuals of bright stars.

The residual around a star is its flux times the error of the PSF, so the correction is linear. It is
fitted as a few smooth modes (size, shape and the strength of the wings) and free pixels in the core,
each with a prior, so that a field with few stars changes the PSF only as far as they can tell.
"""

from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image
from crowdsource_core.catalog.columns import FLUX_RADIUS

from ...kernels.convolution import convolve_stamps, correlate
from ...kernels.interpolation import derivatives, resized
from ...kernels.mesh import MAD_TO_SIGMA, middle
from ...model.psf import CENTRE_RADIUS, radii

RADIUS = 10
"""Of the stars' cutouts."""
_GROUP = 21
_SHAPE_PRIOR = 0.05
_DETAIL_PRIOR = 0.1  # of the wings' strength and of each pixel: the two official WISE models differ so much
_WINGS = slice(3, 5)  # of the modes
_DOUBTFUL_WING_CHANGE = 0.15, 0.2
_FREE_RADIUS = 6.6  # pixels
_CORRELATED_PIXELS = 2  # that count as one


class Stack(NamedTuple):
    """Stars' residuals divided by their fluxes, with the stamp's pixels in one row."""

    mean: Array
    variance: Array
    misfit: float
    """How far the core of a typical bright star lies from the mean, as a share of its peak."""


def stacked(cutouts: Image, psf: Image) -> Stack:
    """A robust mean, in which stars count less for noise, for confusion and for being galaxies or pairs."""
    peak = psf.max()
    cutouts = (cutouts - np.outer(cutouts @ psf / (psf @ psf), psf)) / peak
    shape = psf / peak
    core = np.abs(shape) > 0.05
    background = MAD_TO_SIGMA * middle(np.abs(cutouts[:, ::5]).T)[:, None] + np.float32(1e-7)
    # The brightest stars are the best, unless they are saturated and nothing says so.
    groups = [slice(start, start + _GROUP) for start in range(0, max(len(cutouts) - _GROUP // 2, 1), _GROUP)]
    best = min(groups, key=lambda rows: _misfit(cutouts[rows] - middle(cutouts[rows]), core))
    mean = middle(cutouts[best])
    for _ in range(2):
        deviation, misfit = cutouts - mean, _misfit(cutouts[best] - mean, core)
        weight = 1 / (background**2 + (2 * misfit * shape) ** 2 + deviation**2 / 4)
        total = weight.sum(0)
        mean = (weight * cutouts).sum(0) / total
    variance = ((weight * (cutouts - mean)) ** 2).sum(0) / total**2 + 1 / total
    return Stack(mean * peak, _CORRELATED_PIXELS * variance * peak**2, misfit)


def _misfit(deviations: Image, core: Array) -> float:
    return float(middle(np.sqrt(np.mean(deviations[:, core] ** 2, axis=1))))


def _modes(psf: Image, width: float) -> Image:
    """The ways in which a PSF may change, each at the size that the prior allows."""
    y, x = np.ogrid[-CENTRE_RADIUS : CENTRE_RADIUS + 1, -CENTRE_RADIUS : CENTRE_RADIUS + 1]
    radius = radii(CENTRE_RADIUS)
    along_x, along_y = derivatives(psf)
    shapes = [x * along_x + psf, y * along_y + psf, y * along_x + x * along_y]
    wings = [psf * ((radius / width - start) / length).clip(0, 1) for start, length in ((2, 2), (4, 3))]
    turn = ((x + 1j * y) / np.maximum(radius, 1)) ** 2
    wings += [3 * wings[0] * turn.real, 3 * wings[0] * turn.imag]  # no neighbours mimic these
    smooth = np.array([*(_SHAPE_PRIOR * mode for mode in shapes), *(_DETAIL_PRIOR * mode for mode in wings)])
    rows, columns = np.nonzero(radius < _FREE_RADIUS)
    pixels = np.zeros((len(rows), *psf.shape), np.float32)
    pixels[np.arange(len(rows)), rows, columns] = _DETAIL_PRIOR * psf[rows, columns]
    # Each pixel takes its light from those around it, so that fine detail cannot set the scale of the fluxes.
    bells = np.exp(-((x - y) ** 2) / (2 * width**2)).astype(np.float32)
    blobs = psf * bells[rows, :, None] * bells[columns, None]
    pixels -= blobs * (pixels.sum((1, 2)) / blobs.sum((1, 2)))[:, None, None]
    return np.concatenate([smooth * ((CENTRE_RADIUS - radius) / 10).clip(0, 1), pixels], dtype=np.float32)


def fit_change(start: Image, current: Image, taps: Image, stack: Stack, width: float) -> tuple[Array, float]:
    """The change to the `start`ing PSF, and the error that it leaves in the scale of the fluxes.

    Counting from the start lets the priors hold however often the PSF is refined.
    """
    modes = _modes(start, width)
    # Beyond the free pixels the fine pattern of the wings may be wrong, and must not set their strength.
    texture = 2 * _DETAIL_PRIOR * resized(start, RADIUS) * (radii(RADIUS) >= _FREE_RADIUS)
    stack = stack._replace(variance=stack.variance + convolve_stamps(texture**2, taps**2).clip(0).ravel())
    absorbed = [current, *derivatives(current)]  # by each star's own fit
    # One below another, the stamps make a single image to filter; the blank one is its margin.
    stamps = resized(
        np.concatenate([modes, absorbed, [current - start], [0 * start]]), RADIUS + len(taps) // 2
    )
    filtered = correlate(stamps.reshape(1, -1, stamps.shape[-1]), taps[None]).reshape(stamps.shape)
    *columns, so_far, _ = resized(filtered, RADIUS).reshape(len(stamps), -1) / np.sqrt(
        stack.variance, dtype=float
    )
    design = np.array([*columns, stack.variance**-0.5 * current.max()])
    target = stack.mean / np.sqrt(stack.variance) + so_far
    normal, pull = design @ design.T + np.eye(len(design)), design @ target
    covariance = held = np.linalg.inv(normal)
    # Undetected neighbours mimic brighter wings, the more so where the wings are hard to measure.
    error = np.sqrt(covariance[_WINGS, _WINGS][0, 0])
    doubt = np.clip(15 * error, *np.divide(_DOUBTFUL_WING_CHANGE, _DETAIL_PRIOR))
    if np.abs((covariance[_WINGS] @ pull).cumsum()).max() < doubt:  # then they are held at zero
        held = held - held[:, _WINGS] @ np.linalg.solve(held[_WINGS, _WINGS], held[_WINGS])
    amounts = held @ pull
    change = np.tensordot(amounts[: len(modes)].astype(np.float32), modes, 1)
    # A shifted PSF would shift every position.
    for derivative in derivatives(start):
        change -= derivative * np.sum(change * derivative) / np.sum(derivative**2)
    # The stars' own light is the PSF's and the absorbed part together. Wings that are held are still unsure.
    light = np.zeros(len(normal))
    light[: len(modes) + 1] = resized(np.concatenate([modes, [current]]), FLUX_RADIUS).sum((1, 2))
    light /= light[len(modes)]
    return change, float(np.sqrt(light @ covariance @ light))
