"""Where a tile has data, and where its mask flags them, in small cells."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from crowdsource_core.arrays import Array
from crowdsource_core.catalog.flags import FLAG_RULES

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
        pixels = _summed(np.ones_like(covered))
        return cls(*((_summed(each) / pixels).astype(np.float16) for each in (covered, masked)))

    def save(self, path: Path) -> None:
        np.savez_compressed(path, **self._asdict())

    @classmethod
    def load(cls, path: Path) -> Self:
        with path.open("rb") as file, np.load(file) as saved:
            return cls(*(saved[name].astype(float) for name in cls._fields))


def masked_pixels(images: "TileImages") -> Array:
    """For each band: flagged as an artifact, or with no weight."""
    artifacts = [
        sum(1 << bit for rule in FLAG_RULES["flags_unwise"] for bit in getattr(rule, band))
        for band in images.bands
    ]
    return (images.weight == 0) | [images.mask & bits != 0 for bits in artifacts]


def cells_of(x: Array, y: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The row and the column of each place's cell."""
    row, column = (
        ((along + 0.5) // CELL).astype(np.intp).clip(0, side - 1)
        for along, side in zip((y, x), shape, strict=True)
    )
    return row, column


def _summed(image: Array) -> Array:
    for axis in (-1, -2):
        image = np.add.reduceat(image, np.arange(0, image.shape[axis], CELL // _STEP), axis, np.int16)
    return image
