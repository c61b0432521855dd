"""Where the differences scatter more than their noise allows: bright stars' wings, ghosts and latents."""

from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Image
from crowdsource_core.fit.kernels.mesh import MAD_TO_SIGMA, Mesh, smoothed

from .series import Dates

CELL = 10
"""Pixels: enough that one source which changes does not raise the median."""
_CHANCE = 0.15  # what noise alone adds to a cell's variance, at two sigma, in 23 visits


class ExcessVariance(NamedTuple):
    """Factors on the variance at each pixel of each band."""

    of_epochs: Image
    of_parallax: Image
    """What is left after that, and follows the Sun as a parallax does. The scan direction follows it too."""


def measure_excess_variance(significance: Image, weight: Image, dates: Dates, mesh: Mesh) -> ExcessVariance:
    """`significance` and `weight` are (bands, visits, rows, columns). The first has unit scatter at large."""
    signs = (dates.sun * dates.sun[:1].conj()).real
    signs = (signs - signs.sum() / max(len(signs), 1)).astype(np.float32)
    excess = ExcessVariance(*np.ones((2, len(weight), *mesh.shape), np.float32))
    for band, sigmas in enumerate(significance if len(signs) > 2 else ()):
        seen = np.count_nonzero(weight[band], axis=0).astype(np.float32)
        squares = np.einsum("vyx,vyx->yx", sigmas, sigmas) / seen.clip(1)
        chance = _CHANCE * np.sqrt(23 / len(signs))
        excess.of_epochs[band] = mesh.to_pixels((mesh.medians(squares, seen) - chance).clip(1))
        turning = np.tensordot(signs, sigmas, 1) / np.sqrt(excess.of_epochs[band] * (signs @ signs + 1e-9))
        scatter = smoothed(MAD_TO_SIGMA * mesh.medians(turning, seen, absolute=True))
        excess.of_parallax[band] = mesh.to_pixels((scatter**2 - _CHANCE).clip(1))
    return excess
