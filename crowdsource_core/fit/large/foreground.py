"""A quick model of the stars on and around a large galaxy, good enough to keep them out of its fit."""

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.convolution import correlate
from ..kernels.interpolation import resized
from ..kernels.mesh import MAD_TO_SIGMA, middle
from ..kernels.sampling import DIRECTIONS, values_at
from ..model.drawing import add_stamps
from ..model.large_galaxy import LargeGalaxy
from ..model.psf import Psf, envelope
from ..model.sources import Sources
from ..steps.peaks import local_maxima

NUCLEUS = 1.7
"""A point within this many PSF sigmas of a galaxy's centre is part of it."""
_LEAST_SNR = 4
_ARMS = 0.4  # of the galaxy's light: a lower peak may be an arm


def foreground_light(left: Image, weight: Image, light: Image, galaxy: LargeGalaxy, psf: Psf) -> Image:
    """The light of the sharp peaks in a box, of which the galaxy's own `light` has been taken away."""
    radius, stars, band = int(np.ceil(2.5 * psf.width)), np.zeros_like(left), galaxy.band
    cores = resized(psf.centre, radius)
    sharp = cores - cores.mean((1, 2), keepdims=True)
    sharp /= (sharp**2).sum((1, 2), keepdims=True)
    left = np.where(weight > 0, left, 0)
    flux, top = correlate(left, sharp), cores[band].max()
    if not (seen := weight[band, ::3, ::3] > 0).any():
        return stars
    scatter = MAD_TO_SIGMA * middle(np.abs(flux[band, ::3, ::3][seen])) + 1e-20
    x, y = local_maxima(
        flux[band] / np.float32(_LEAST_SNR * scatter), radius + 1, *(len(left[0]) - radius - 1,) * 2
    )
    peaks = Sources.at(x, y, np.zeros((len(x), len(left))))
    row, column = peaks.pixels
    peaks.flux[:] = _at_summits(flux, row, column, x - column, y - row).T.clip(0)
    height = top * peaks.flux[:, band]
    under = np.maximum(light[band, row, column], left[band, row, column] - height)
    # The ridge of a thin disc has peaks too, but they do not fall away along it.
    steps = np.rint(radius * DIRECTIONS[:8, None])
    sides = (values_at(flux[band], column + 1j * row + sense * steps) for sense in (1, -1))
    is_round = ~(np.fmin(*sides) > 0.5 * flux[band, row, column]).any(0)
    has_centre = galaxy.start.is_listed or galaxy.flux.any()
    is_apart = (np.hypot(x - galaxy.x, y - galaxy.y) > NUCLEUS * psf.width) | (not has_centre)
    stamps = resized(psf.stamps, min(psf.stamps.shape[-1] // 2, len(left[0]) // 2))
    faintest = np.full(len(left), 0.3 * top * scatter)
    add_stamps(
        stars, stamps, peaks[is_apart & is_round & (height > _ARMS * under)], faintest, envelope(stamps)
    )
    return stars


def _at_summits(images: Image, row: Array, column: Array, dx: Array, dy: Array) -> Array:
    """The images' values at the tops of parabolas through some peaks."""
    along = images[:, row, column + 1] - images[:, row, column - 1]
    down = images[:, row + 1, column] - images[:, row - 1, column]
    return images[:, row, column] + (along * dx + down * dy) / 4
