"""The binned pixels of a large galaxy's box, and how far its fit may trust each."""

from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.mesh import MAD_TO_SIGMA, middle
from ..steps.psf.locus import FREEDOM

_BLOCK = 4  # cells
_CLUMPING = 8  # times the variance that a block shares: it gives honest errors in simulated nebulosity
_CONFUSION = 0.45  # the most of the cells' scatter that confusion leaves in a block
_ROUGHNESS = 0.045, 0.3  # the least and the most


class Cells(NamedTuple):
    """Binned pixels and their inverse variances, as (bands, rows, columns)."""

    light: Image
    weight: Image

    @classmethod
    def binned(cls, pixels: Image, weight: Image, binning: int) -> "Cells":
        side, ones = pixels.shape[-1] // binning, np.ones(binning, np.float32)
        sums = (each.reshape(-1, side, binning, side * binning).sum(2) for each in (pixels * weight, weight))
        light, total = (each.reshape(-1, side, side, binning) @ ones for each in sums)
        return cls(light / np.maximum(total, np.float32(1e-30)), total)


class CellNoise(NamedTuple):
    weight: Image
    scatter: Array
    """In each band, of the cells away from the galaxy."""
    clouds: Array
    """The part of that which is too smooth for noise or confusion."""
    misfit: float
    """The scatter of the galaxy's brighter half, as a share of its light."""
    roughness: float
    """The part of that which the scatter of the sky does not explain."""
    is_plain: Image
    """From 0 to 1, how far the galaxy's roughness outweighs the noise."""


def cell_noise(cells: Cells, residual: Image, model: Image, roughness: float, band: int) -> CellNoise:
    """Measure the noise about a model. While that is blank, the residual and `roughness` stand in for it."""
    seen, has_model, misfit = cells.weight > 0, bool(model.any()), 0.0
    light, noise = np.maximum(model if has_model else residual, 0), 1 / np.maximum(cells.weight, 1e-30)
    outer = seen & (light[band] <= (middle(light[band][seen[band]][::5]) if seen.any() else 0))
    scatter = MAD_TO_SIGMA * typical(np.abs(residual[:, ::2]), outer[:, ::2])
    variance = noise + (scatter**2 - typical(noise[:, ::4, ::2], outer[:, ::4, ::2])).clip(0)[:, None, None]
    if has_model and (inner := seen[band] & brighter_half(light[band])).any():
        misfit = MAD_TO_SIGMA * float(middle(np.abs(residual[band][inner] / light[band][inner])))
        of_noise = float(middle(variance[band][inner] / light[band][inner] ** 2))
        roughness = float(np.clip(np.sqrt(max(misfit**2 - of_noise, 0)), *_ROUGHNESS))
    of_galaxy = (roughness * light) ** 2
    variance += of_galaxy
    # What stands out at the very centre is no stray source, but a bulge that the model still lacks.
    outliers = residual**2 * (has_model & (light[band] < 0.5 * light[band].max()))
    trust = (seen * (FREEDOM + 1) / (FREEDOM + outliers / variance)).astype(np.float32)
    # Clouds too fine for the sky's terms are noise, but noise that the cells of a block share.
    blocks = np.abs(Cells.binned(residual, trust, _BLOCK).light)
    of_blocks = MAD_TO_SIGMA * typical(blocks, outer[:, 2::_BLOCK, 2::_BLOCK])
    shared = (of_blocks**2 - (scatter / _BLOCK) ** 2).clip(0)
    weight = (trust / (variance + _CLUMPING * _BLOCK**2 * shared[:, None, None])).astype(np.float32)
    clouds = np.sqrt(((of_blocks**2 - (_CONFUSION * scatter) ** 2) / (1 - _CONFUSION**2)).clip(0))
    return CellNoise(weight, scatter, clouds, misfit, roughness, seen * of_galaxy / variance)


def brighter_half(light: Array) -> Array:
    """The pixels that hold the brighter half of the light."""
    ordered = np.sort(light, axis=None).clip(0)
    total = ordered.cumsum()
    return (light >= ordered[total.searchsorted(total[-1] / 2)]) & (light > 0)


def typical(images: Array, where: Array) -> Array:
    """The median of some cells of each band, or 0."""
    chosen = (image[own] for image, own in zip(images, where, strict=True))
    return np.array([middle(values) if values.size else 0.0 for values in chosen], images.dtype)
