"""A tile's images as a Zarr group, from which each worker reads only its subregion.

Each array is one uncompressed chunk, which readers map into memory. Subregions overlap, so on any grid of
chunks they would decode several times the pixels that they need, at a fifth of the cost of the fit.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from crowdsource_core.io.atomic import writing
from crowdsource_core.unwise.grid.frame import TileFrame
from crowdsource_core.unwise.images import TileImages

_ARRAYS = ("image", "weight", "n_m", "mask", "saturated")


def stage_images(images: TileImages, path: Path) -> None:
    group = zarr.create_group(path, overwrite=True)
    for name in _ARRAYS:
        pixels = getattr(images, name)
        group.create_array(
            name,
            shape=pixels.shape,
            dtype=pixels.dtype,
            chunks=pixels.shape,
            compressors=None,
            chunk_key_encoding={"name": "default", "separator": "."},  # or each axis takes a folder
        )
        # The chunk is the bare pixels, which Zarr's own writer would copy twice.
        chunk = _chunk(path / name, pixels.ndim)
        with writing(chunk):
            chunk.write_bytes(np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("<")).data)


def open_images(path: Path, frame: TileFrame, bands: tuple[str, ...]) -> TileImages:
    return TileImages(frame, bands, **{name: _MappedArray(path / name) for name in _ARRAYS})


class _MappedArray:
    """A one-chunk Zarr array. Unlike Zarr's own reader, it fails if the chunk is missing."""

    def __init__(self, path: Path) -> None:
        metadata = json.loads((path / "zarr.json").read_bytes())
        self.shape = tuple(metadata["shape"])
        self._dtype = np.dtype(metadata["data_type"]).newbyteorder("<")
        self._file = str(_chunk(path, len(self.shape)))  # NumPy would resolve a Path, link by link

    def __getitem__(self, where: Any) -> NDArray:
        """A part is copied, so that the map ends here: its pages count towards the worker's memory."""
        return np.ascontiguousarray(np.memmap(self._file, self._dtype, "c", shape=self.shape)[where])


def _chunk(array: Path, axes: int) -> Path:
    return array / ("c" + ".0" * axes)
