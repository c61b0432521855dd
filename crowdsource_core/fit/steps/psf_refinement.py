"""Refinement of the PSF from the stacked residuals of bright stars.

The residual around a star is its flux times the error of the PSF, so the correction is linear. It is
fitted as a few smooth modes (size, shape and the strength of the wings) and free pixels in the core,
each with a prior, so that a field with few stars changes the PSF only as far as they can tell.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.convolution import correlate
from ..kernels.interpolation import resample, resized
from ..kernels.mesh import MAD_TO_SIGMA, median, middle
from ..kernels.simd import kernel
from ..model.psf import CENTRE_RADIUS, radii
from ..model.scene import Model, Noise, Scene
from .wings import draw_wings

_RADIUS = 10
_MOST_STARS = 100
_FEWEST_STARS, _GROUP = 5, 21
_LEAST_SIGNAL_TO_NOISE = 30
_MOST_GAPS = 0.2
_SHAPE_PRIOR = 0.05
_WING_PRIOR = 0.1
_WINGS = slice(3, 5)  # of the modes
_DOUBTFUL_WING_CHANGE = 0.15, 0.2
_PIXEL_PRIOR = 0.02
_FREE_RADIUS = 4.5  # PSF sigmas
_CORRELATED_PIXELS = 2  # that count as one
_SETTLED_CHANGE, _WILDEST_CHANGE = 0.0015, 0.5  # of the peak


class Stack(NamedTuple):
    """Stars' residuals divided by their fluxes, with the stamp's pixels in one row."""

    mean: Array
    variance: Array
    misfit: float
    """How far the core of a typical bright star lies from the mean, as a share of its peak."""
    variation: float
    """The part of that which noise and confusion do not explain."""


def refine_psf(scene: Scene, passno: int) -> tuple[Model, Noise]:
    """Correct the PSF, and measure how far single stars still differ from it."""
    if passno < scene.noise.psf_trusted_until:
        return scene.model, scene.noise
    changes = np.zeros_like(scene.model.psf.centre)
    stacks = []
    for band, psf in enumerate(scene.model.psf.centre):
        stars = scene.model.sources[_bright_stars(scene, band)]
        if len(stars) >= _FEWEST_STARS:
            cutouts = _cutouts(scene.filtered_residual[band], stars.x, stars.y, stars.flux[:, band].copy())
            stack = _stack(cutouts, resized(scene.view.filtered_psf[band], _RADIUS).ravel())
            changes[band] = _fit_change(
                scene.model.first_psf.centre[band],
                psf,
                scene.noise.weighting.taps[band],
                stack,
                scene.model.psf.width,
            )
            stacks.append(stack)
    noise = replace(
        scene.noise,
        psf_misfit=min((stack.misfit for stack in stacks), default=0.0),
        psf_variation=min((stack.variation for stack in stacks), default=0.0),
    )
    refined = scene.model.first_psf.corrected(changes)
    difference = np.abs(refined.centre - scene.model.psf.centre).max() / scene.model.psf.centre.max()
    if not (scene.settings.refine_psf and _SETTLED_CHANGE < difference < _WILDEST_CHANGE):
        return scene.model, replace(noise, psf_trusted_until=2 * passno + 2)
    old, sources = scene.view.filtered_psf, scene.model.sources
    scene = scene.having(replace(scene.model, psf=refined, psf_change=changes))
    new = scene.view.filtered_psf
    gain = (old * new).sum((1, 2)) / (new * new).sum((1, 2))
    return draw_wings(scene.having(sources.moved(0, 0, sources.flux * (gain - 1)))), noise


def _bright_stars(scene: Scene, band: int) -> Array:
    """The brightest unmasked stars, brightest first."""
    flux = scene.model.sources.flux[:, band]
    brightest = np.flatnonzero(
        flux > _LEAST_SIGNAL_TO_NOISE * scene.data.sigma[band] * np.sqrt(scene.model.psf.area[band])
    )
    brightest = brightest[np.argsort(-flux[brightest])[: 2 * _MOST_STARS]]
    stars = scene.model.sources[brightest]
    row, column = stars.pixels
    down, across = np.mgrid[-6:7, -6:7].reshape(2, 1, -1)
    seen = scene.data.weight[band, row[:, None] + down, column[:, None] + across] > 0
    # Some detectors have dead pixels under every star, so only stars with more than their share are left out.
    gaps = 1 - seen.mean(1)
    usable = gaps <= min(2 * middle(gaps), _MOST_GAPS) if len(gaps) else np.zeros(0, bool)
    usable &= ~stars.saturated & ~scene.data.no_deblend[row, column] & stars.inside(*scene.data.box, -_RADIUS)
    return brightest[usable][:_MOST_STARS]


@kernel
def _cutouts(image: Image, x: Array, y: Array, flux: Array) -> Image:
    """The residual about each star, less its median, for a unit flux."""
    size = 2 * _RADIUS + 1
    out = np.empty((len(x), size * size), np.float32)
    for i in range(len(x)):
        cutout = resample(image, x[i] - _RADIUS, y[i] - _RADIUS, size, size).ravel()
        level = median(cutout)
        for pixel in range(len(cutout)):
            out[i, pixel] = (cutout[pixel] - level) / flux[i]
    return out


def _stack(cutouts: Image, psf: Image) -> Stack:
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
    variation = max(misfit**2 - float(1.2 * middle(background[best, 0])) ** 2, 0) ** 0.5
    return Stack(mean * peak, _CORRELATED_PIXELS * variance * peak**2, misfit, variation)


def _misfit(deviations: Image, core: Array) -> float:
    return float(middle(np.sqrt(np.mean(deviations[:, core] ** 2, axis=1))))


@cache
def _slope(size: int) -> Image:
    """The matrix that differentiates a row of pixels. An exact one would ring far into the wings."""
    forward = sum(tap * np.eye(size, k=k) for k, tap in enumerate([4 / 5, -1 / 5, 4 / 105, -1 / 280], 1))
    return np.asarray(forward - np.transpose(forward), np.float32)


def _modes(psf: Image, width: float) -> Image:
    """The ways in which a PSF may change, each at the size that the prior allows."""
    y, x = np.ogrid[-CENTRE_RADIUS : CENTRE_RADIUS + 1, -CENTRE_RADIUS : CENTRE_RADIUS + 1]
    radius = radii(CENTRE_RADIUS)
    along_x, along_y = _derivatives(psf)
    shapes = [x * along_x + psf, y * along_y + psf, y * along_x + x * along_y]
    wings = [psf * ((radius / width - start) / length).clip(0, 1) for start, length in ((2, 2), (4, 3))]
    turn = ((x + 1j * y) / np.maximum(radius, 1)) ** 2
    wings += [3 * wings[0] * turn.real, 3 * wings[0] * turn.imag]  # no neighbours mimic these
    smooth = np.array([*(_SHAPE_PRIOR * mode for mode in shapes), *(_WING_PRIOR * mode for mode in wings)])
    rows, columns = np.nonzero(radius < min(_FREE_RADIUS * width, 6))
    pixels = np.zeros((len(rows), *psf.shape), np.float32)
    pixels[np.arange(len(rows)), rows, columns] = _PIXEL_PRIOR * psf[rows, columns]
    return np.concatenate([smooth * ((CENTRE_RADIUS - radius) / 10).clip(0, 1), pixels], dtype=np.float32)


def _derivatives(psf: Image) -> tuple[Image, Image]:
    return psf @ _slope(len(psf)).T, _slope(len(psf)) @ psf


def _fit_change(start: Image, current: Image, taps: Image, stack: Stack, width: float) -> Array:
    """The change to the `start`ing PSF, so that the priors hold however often it is refined."""
    modes = _modes(start, width)
    absorbed = [current, *_derivatives(current)]  # by each star's own fit
    # One below another, the stamps make a single image to filter; the blank one is its margin.
    stamps = resized(
        np.concatenate([modes, absorbed, [current - start], [0 * start]]), _RADIUS + len(taps) // 2
    )
    filtered = correlate(stamps.reshape(1, -1, stamps.shape[-1]), taps[None]).reshape(stamps.shape)
    *columns, so_far, _ = resized(filtered, _RADIUS).reshape(len(stamps), -1) / np.sqrt(
        stack.variance, dtype=float
    )
    design = np.array([*columns, stack.variance**-0.5 * current.max()])
    target = stack.mean / np.sqrt(stack.variance) + so_far
    normal, pull = design @ design.T + np.eye(len(design)), design @ target
    amounts = np.linalg.solve(normal, pull)
    # Undetected neighbours mimic brighter wings, the more so where the wings are hard to measure.
    error = np.sqrt(np.linalg.inv(normal)[_WINGS, _WINGS][0, 0])
    doubt = np.clip(15 * error, *np.divide(_DOUBTFUL_WING_CHANGE, _WING_PRIOR))
    if np.abs(amounts[_WINGS].cumsum()).max() < doubt:
        normal[_WINGS, _WINGS] += 1e12 * np.eye(2)
        amounts = np.linalg.solve(normal, pull)
    change = np.tensordot(amounts[: len(modes)].astype(np.float32), modes, 1)
    # A shifted PSF would shift every position.
    for derivative in _derivatives(start):
        change -= derivative * np.sum(change * derivative) / np.sum(derivative**2)
    return change
