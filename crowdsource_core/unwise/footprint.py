"""What a source would meet at each place of a tile: the masks, the coverage, the depth, the sky and glare."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from crowdsource_core.arrays import Array, Box, Columns
from crowdsource_core.catalog.bands import mask_bits
from crowdsource_core.catalog.flags import UNCLEAN, InfoFlag, UnwiseFlag, flag_columns, nearest_pixels
from crowdsource_core.io.npz import save_arrays

from .grid.frame import TileFrame

if TYPE_CHECKING:
    from .images import TileImages

CELL = 4
_PLANES = "blank", "saturated"
# The bits of a float's fraction that are kept. The error then has steps of 0.02 mag, and the glare of 0.1.
_PRECISION = {"error": 5, "sky": 5, "glare": 3}


class Footprint(NamedTuple):
    """The first three have the tile's pixels, and the rest its cells. All but the mask are for each band."""

    mask: Array
    blank: Array
    """It has no weight."""
    saturated: Array
    nm: Array
    error: Array
    sky: Array
    glare: Array
    nebulous: Array

    @classmethod
    def of(cls, images: "TileImages", box: Box, conditions: Columns) -> Self:
        """That of a box, given the fit's conditions at its `cell_centres`."""
        mask, weight, saturated, frames = images.read(box, "mask", "weight", "saturated", "n_m")
        first_row, first_column = (-span.start % CELL for span in box)
        return cls(mask, weight == 0, saturated, frames[:, first_row::CELL, first_column::CELL], **conditions)

    @classmethod
    def joined(cls, parts: Sequence[Self], boxes: Sequence[Box]) -> Self:
        """The whole, from boxes that come row by row."""
        across = len({box[1].start for box in boxes})
        rows = [parts[start : start + across] for start in range(0, len(parts), across)]
        return cls(*(np.block([[part[i] for part in row] for row in rows]) for i in range(len(cls._fields))))

    def save(self, path: Path, frame: TileFrame) -> None:
        arrays = self._asdict() | {name: np.packbits(getattr(self, name), axis=-1) for name in _PLANES}
        arrays |= {name: _shortened(arrays[name], bits) for name, bits in _PRECISION.items()}
        save_arrays(path, arrays | {"frame": np.array([frame.ra, frame.dec, frame.x0, frame.y0])})

    @classmethod
    def saved(cls, tile: str, arrays: Columns) -> tuple[Self, TileFrame]:
        """From the arrays of a file that `save` wrote."""
        (ra, dec, x0, y0), (height, width) = arrays.pop("frame").tolist(), arrays["mask"].shape
        arrays |= {name: np.unpackbits(arrays[name], axis=-1, count=width).view(bool) for name in _PLANES}
        arrays |= {name: (arrays[name].astype(np.uint32) << 16).view(np.float32) for name in _PRECISION}
        return cls(**arrays), TileFrame(tile, ra, dec, (height, width), x0, y0)

    def at(self, x: Array, y: Array, bands: Sequence[str]) -> Columns:
        """The conditions at some places, each as (places, bands). The flags are those of a row there."""
        pixels = nearest_pixels({"x": x, "y": y}, self.mask.shape)
        mask, blank, saturated = (each[..., *pixels].T for each in self[:3])
        cells = pixels[0] // CELL, pixels[1] // CELL
        found = {name: getattr(self, name)[:, *cells].T for name in self._fields[3:]}
        by_band = zip(bands, saturated.T, found.pop("nebulous").T, strict=True)
        flags = [flag_columns(band, mask, *own) for band, *own in by_band]
        found |= {name: np.column_stack([each[name] for each in flags]) for name in flags[0]}
        found["flags_info"] |= (blank & ~saturated) * np.int16(InfoFlag.NO_DATA)
        found["error"][blank] = np.inf
        found["covered"] = np.any(~blank | saturated, axis=1)
        return found | {"masked": is_masked(found)}


def is_masked(flags: Columns) -> Array:
    """Where no row can be clean."""
    return flags["flags_unwise"] | flags["flags_info"] & UNCLEAN.value != 0


def cell_centres(box: Box) -> tuple[Array, Array]:
    """The x and y of the cells whose first pixels lie in a box, as (rows, columns)."""
    rows, columns = (np.arange(span.start + -span.start % CELL, span.stop, CELL) for span in box)
    x, y = np.meshgrid(columns + (CELL - 1) / 2, rows + (CELL - 1) / 2)
    return x, y


def masked_pixels(images: "TileImages") -> Array:
    """The pixels of each band that are flagged as an artifact, or have no weight."""
    artifacts = [mask_bits(band, *UnwiseFlag.__members__) for band in images.bands]
    return (images.weight == 0) | [images.mask & bits != 0 for bits in artifacts]


def _shortened(values: Array, bits: int) -> Array:
    """The upper halves of floats, rounded to so many bits of fraction so that they compress."""
    rounded = values.astype(np.float32).view(np.uint32) + (1 << 22 - bits) >> 23 - bits
    return (rounded << 7 - bits).astype(np.uint16)
