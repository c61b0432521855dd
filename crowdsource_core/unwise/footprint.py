"""Where a tile has data, and where its mask flags them, in small cells."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from crowdsource_core.arrays import Array
from crowdsource_core.catalog.bands import mask_bits
from crowdsource_core.catalog.flags import UnwiseFlag
from crowdsource_core.io.npz import load_arrays, save_arrays

if TYPE_CHECKING:
    from .images import TileImages

CELL = 16
_STEP = 2  # pixels between samples; the smallest flagged patch is several across


class Footprint(NamedTuple):
    """Shares of each cell, in (rows, columns) of cells."""

    covered: Array
    """Any band has data, even saturated."""
    masked: Array
    """For each band: covered, but among its `masked_pixels`."""

    @classmethod
    def of(cls, images: "TileImages") -> Self:
        sampled = images.cutout((slice(0, None, _STEP),) * 2)
        covered = ((sampled.weight > 0) | sampled.saturated).any(0)
        masked = covered & masked_pixels(sampled)
        pixels = _counted(np.ones_like(covered))
        return cls(*((_counted(each) / pixels).astype(np.float16) for each in (covered, masked)))

    def save(self, path: Path) -> None:
        save_arrays(path, self._asdict())

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls(*(each.astype(float) for each in load_arrays(path, *cls._fields).values()))


def masked_pixels(images: "TileImages") -> Array:
    """The pixels of each band that are flagged as an artifact, or have no weight."""
    artifacts = [mask_bits(band, *UnwiseFlag.__members__) for band in images.bands]
    return (images.weight == 0) | [images.mask & bits != 0 for bits in artifacts]


def cells_of(x: Array, y: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The row and the column of each place's cell."""
    row, column = (
        ((along + 0.5) // CELL).astype(np.intp).clip(0, side - 1)
        for along, side in zip((y, x), shape, strict=True)
    )
    return row, column


def _counted(samples: Array) -> Array:
    """The true ones in each cell."""
    side = CELL // _STEP
    *planes, rows, columns = samples.shape
    whole = np.pad(samples, [*((0, 0) for _ in planes), (0, -rows % side), (0, -columns % side)])
    strips = whole.view(np.uint8).reshape(*planes, -1, side, whole.shape[-1]).sum(-2, np.uint8)
    return strips.reshape(*strips.shape[:-1], -1, side).sum(-1, np.uint8)
