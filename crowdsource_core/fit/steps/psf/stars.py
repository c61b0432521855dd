"""The choice of the stars that show a PSF, and their stack. A PSF is both built and refined with these."""

from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image

from ...kernels.mesh import MAD_TO_SIGMA, middle, row_medians

_MOST_GAPS = 0.2
_GROUP = 21
_CORRELATED_PIXELS = 2  # that count as one


class Stack(NamedTuple):
    """Stars' residuals divided by their fluxes, with the stamp's pixels in one row."""

    mean: Array
    variance: Array
    misfit: float
    """How far the core of a typical bright star lies from the mean, as a share of its peak."""


def are_whole(seen: Array) -> Array:
    """Which stars have few gaps, given the share of each one's pixels that has data.

    Some detectors have dead pixels under every star, so only those with more than the usual are left out.
    """
    gaps = 1 - seen
    return gaps <= min(2 * middle(gaps), _MOST_GAPS) if len(gaps) else np.zeros(0, bool)


def stacked(cutouts: Image, psf: Image, noise: Array | None = None) -> Stack:
    """A robust mean, in which stars count less for noise, for confusion and for being galaxies or pairs.

    The `cutouts` come brightest first, with NaN for no data. Their `noise` is measured if it is not given.
    """
    peak, known = psf.max(), np.isfinite(cutouts)
    cutouts = np.where(known, cutouts, 0)
    cutouts = (cutouts - np.outer(cutouts @ psf / (psf @ psf), psf)) / peak
    shape = psf / peak
    core = np.abs(shape) > 0.05
    scatter = MAD_TO_SIGMA * row_medians(np.abs(cutouts)) if noise is None else noise / peak
    background = scatter[:, None] + np.float32(1e-7)
    # The brightest stars are the best, unless they are saturated and nothing says so.
    groups = [slice(start, start + _GROUP) for start in range(0, max(len(cutouts) - _GROUP // 2, 1), _GROUP)]
    cores = cutouts[:, core]
    best = min(groups, key=lambda rows: _misfit(cores[rows] - middle(cores[rows])))
    mean = middle(cutouts[best])
    for _ in range(2):
        deviation, misfit = cutouts - mean, _misfit(cores[best] - mean[core])
        weight = known / (background**2 + (2 * misfit * shape) ** 2 + deviation**2 / 4)
        total = weight.sum(0).clip(1e-15)
        mean = (weight * cutouts).sum(0) / total
    variance = ((weight * (cutouts - mean)) ** 2).sum(0) / total**2 + 1 / total
    return Stack(mean * peak, _CORRELATED_PIXELS * variance * peak**2, misfit)


def _misfit(deviations: Image) -> float:
    return float(middle(np.sqrt(np.mean(deviations**2, axis=1))))
