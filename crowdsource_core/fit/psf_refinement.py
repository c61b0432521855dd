"""Refinement of the PSF from the stacked residuals of bright stars.

The residual around a star is its flux times the error of the PSF, so the correction is linear. It is
fitted as a few smooth modes (size, shape and the strength of the wings) and free pixels in the core,
each with a prior, so that a field with few stars changes the PSF only as far as they can tell.
"""

from functools import cache

import numpy as np

from .arrays import Array, Image
from .interpolation import resample, resized
from .mesh import MAD_TO_SIGMA
from .psf import INNER_RADIUS, radii
from .scene import Scene
from .simd import kernel

_RADIUS = 10
_MOST_STARS = 150
_FEWEST_STARS = 5
_LEAST_SIGNAL_TO_NOISE = 30
_SHAPE_PRIOR = 0.05
_WING_PRIOR = 0.05
_PIXEL_PRIOR = 0.02


def refine_psf(scene: Scene) -> None:
    """Correct the PSF, and measure how far single stars still differ from it."""
    changes = np.zeros_like(scene.psf.inner)
    misfits = []
    for band, psf in enumerate(resized(scene.psf.stamps, INNER_RADIUS)):
        stars = _bright_stars(scene, band)
        if len(stars) < _FEWEST_STARS:
            continue
        x, y, flux = scene.sources.x[stars], scene.sources.y[stars], scene.sources.flux[stars, band]
        cutouts = _cutouts(scene.residual[band], x, y) / flux[:, None]
        stack, variance, misfit = _stack(cutouts, flux, resized(psf, _RADIUS).ravel())
        changes[band] = _fit_change(psf, stack, variance, scene.psf.width)
        misfits.append(misfit)
    scene.psf_misfit = min(misfits, default=0.0)
    if not changes.any() or not scene.settings.refine_psf:
        return
    old = scene.view.filtered_psf
    scene.set_psf(scene.psf.corrected(changes))
    new = scene.view.filtered_psf
    gain = (old * new).sum((1, 2)) / (new * new).sum((1, 2))
    scene.set_sources(scene.sources.moved(0, 0, scene.sources.flux * (gain - 1)))


def _bright_stars(scene: Scene, band: int) -> Array:
    sources = scene.sources
    row, column = sources.pixels
    flux = sources.flux[:, band]
    usable = flux * np.sqrt(scene.plain_view.flux_weight[band, row, column]) > _LEAST_SIGNAL_TO_NOISE
    usable &= ~sources.saturated & ~scene.no_deblend[row, column] & sources.inside(*scene.box, -_RADIUS)
    stars = np.flatnonzero(usable)
    stars = stars[np.argsort(-flux[stars])[: 2 * _MOST_STARS]]
    down, across = np.mgrid[-6:7:2, -6:7:2].reshape(2, 1, -1)
    unmasked = (scene.weight[band, row[stars, None] + down, column[stars, None] + across] > 0).all(1)
    return stars[unmasked][:_MOST_STARS]


@kernel
def _cutouts(image: Image, x: Array, y: Array) -> Image:
    size = 2 * _RADIUS + 1
    out = np.empty((len(x), size * size), np.float32)
    for i in range(len(x)):
        cutout = resample(image, x[i] - _RADIUS, y[i] - _RADIUS, size, size).ravel()
        for pixel in range(len(cutout)):
            out[i, pixel] = cutout[pixel]
    return out


def _stack(cutouts: Array, flux: Array, psf: Image) -> tuple[Array, Array, float]:
    """The robust mean of the stars' relative residuals, its variance, and the stars' scatter in the core."""
    cutouts = cutouts - np.median(cutouts[:, psf < np.median(psf)], axis=1, keepdims=True)
    cutouts -= np.outer(cutouts @ psf / (psf @ psf), psf)
    core = psf > 0.05 * psf.max()
    background = MAD_TO_SIGMA * np.median(np.abs(cutouts[:, ::3]), axis=1, keepdims=True)
    stack = np.zeros(len(psf))
    star_error = 0.01
    for _ in range(3):
        variance = background**2 + (star_error * psf) ** 2 + 1e-20
        deviation = cutouts - stack
        weight = 1 / (variance + deviation**2 / 4) if stack.any() else 1 / variance
        stack = (
            (weight * cutouts).sum(0) / weight.sum(0)
            if stack.any()
            else np.median(cutouts[:40], axis=0) + 1e-30
        )
        misfit = np.sqrt(np.mean((cutouts[:, core] - stack[core]) ** 2, axis=1)) / psf.max()
        star_error = 2 * float(np.median(misfit[:20]))
    variance = (weight**2 * (cutouts - stack) ** 2).sum(0) / weight.sum(0) ** 2 + 1 / weight.sum(0)
    return stack, variance, float(np.median(misfit[:20]))


@cache
def _spectral_slope(size: int) -> Array:
    """The matrix that differentiates a band-limited row of pixels."""
    return np.fft.ifft(
        2j * np.pi * np.fft.fftfreq(size)[:, None] * np.fft.fft(np.eye(size), axis=0), axis=0
    ).real


def _smooth_modes(psf: Image, width: float) -> tuple[Array, list[float]]:
    """Changes of size, shape and wings, and their priors."""
    slope = _spectral_slope(len(psf))
    y, x = np.mgrid[-INNER_RADIUS : INNER_RADIUS + 1, -INNER_RADIUS : INNER_RADIUS + 1]
    radius = radii(INNER_RADIUS)
    along_x, along_y = psf @ slope.T, slope @ psf
    fade = ((INNER_RADIUS - radius) / 10).clip(0, 1)
    shapes = [x * along_x + psf, y * along_y + psf, y * along_x + x * along_y]
    wings = [psf * np.interp(radius / width, knots, [0, 1]) for knots in ([2, 4], [4, 7])]
    return np.array(shapes + wings) * fade, [_SHAPE_PRIOR] * 3 + [_WING_PRIOR] * 2


def _fit_change(psf: Image, stack: Array, variance: Array, width: float) -> Array:
    modes, priors = _smooth_modes(psf, width)
    core = resized(psf, _RADIUS).ravel()
    free = np.flatnonzero(radii(_RADIUS).ravel() < min(4.5 * width, 7))
    slope = _spectral_slope(2 * _RADIUS + 1)
    # The stars' own fits have absorbed any change of flux, position or sky, so those are free and ignored.
    absorbed = [
        core,
        np.ones_like(core),
        *(a.ravel() for a in (resized(psf, _RADIUS) @ slope.T, slope @ resized(psf, _RADIUS))),
    ]
    columns = np.vstack([resized(modes, _RADIUS).reshape(len(modes), -1), np.eye(len(core))[free], absorbed])
    prior = np.concatenate([priors, _PIXEL_PRIOR * np.abs(core[free]) + 1e-12, [1, core.max(), 1, 1]])
    design = columns * prior[:, None] / np.sqrt(variance * 2)
    amounts = prior * np.linalg.solve(
        design @ design.T + np.eye(len(prior)), design @ (stack / np.sqrt(variance * 2))
    )
    change = np.tensordot(amounts[: len(modes)], modes, 1)
    pixels = np.zeros(len(core))
    pixels[free] = amounts[len(modes) : -len(absorbed)]
    resized(change, _RADIUS)[...] += pixels.reshape(2 * _RADIUS + 1, -1)
    # A shifted PSF would shift every position.
    for derivative in (psf @ _spectral_slope(len(psf)).T, _spectral_slope(len(psf)) @ psf):
        change -= derivative * np.sum(change * derivative) / np.sum(derivative**2)
    return change
