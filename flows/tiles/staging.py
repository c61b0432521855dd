"""A tile's images as a Zarr group, from which each worker reads only its subregion.

Each subregion with its overlap is one uncompressed chunk. On a plain grid of chunks, a subregion would
touch nine of them.
"""

import errno
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from crowdsource_core.arrays import Array
from crowdsource_core.errors import writing
from crowdsource_core.fit.regions.subregions import Subregion
from crowdsource_core.unwise.grid.frame import TileFrame
from crowdsource_core.unwise.images import ARRAYS, TileImages


def stage_images(images: TileImages, subregions: Sequence[Subregion], path: Path) -> None:
    """Write each array as (subregions, …, rows, columns), with the smaller subregions padded."""
    largest = np.max([subregion.shape for subregion in subregions], axis=0).tolist()
    with writing(path):
        group = zarr.create_group(path, overwrite=True)
        for name in ARRAYS:
            pixels = getattr(images, name)
            chunk = np.zeros((*pixels.shape[:-2], *largest), pixels.dtype)
            array = group.create_array(
                name,
                shape=(len(subregions), *chunk.shape),
                dtype=pixels.dtype,
                chunks=(1, *chunk.shape),
                compressors=None,
                chunk_key_encoding={"name": "default", "separator": "."},  # or each axis takes a folder
                config={"write_empty_chunks": True},  # so that an absent chunk is a lost one
            )
            for index, subregion in enumerate(subregions):
                rows, columns = subregion.shape
                chunk[..., :rows, :columns] = pixels[..., *subregion.box]
                array[index] = chunk


def open_images(
    path: Path, frame: TileFrame, bands: tuple[str, ...], subregions: Sequence[Subregion]
) -> TileImages:
    return TileImages(frame, bands, **{name: _StagedArray(path / name, subregions) for name in ARRAYS})


class _StagedArray:
    """Is sliced as the whole image. A subregion's box takes one chunk, and any other box takes them all."""

    def __init__(self, path: Path, subregions: Sequence[Subregion]) -> None:
        self._path, self._subregions = path, subregions

    def __getitem__(self, where: tuple[Any, slice, slice]) -> Array:
        array, boxes = zarr.open_array(self._path, mode="r"), [each.box for each in self._subregions]
        pixels = (
            self._chunk(array, boxes.index(where[1:])) if where[1:] in boxes else self._whole(array)[where]
        )
        if array.nchunks_initialized < array.nchunks:  # Zarr reads a lost chunk as zeros
            raise FileNotFoundError(errno.ENOENT, "a staged chunk is gone", str(self._path))
        return np.ascontiguousarray(pixels)

    def _chunk(self, array: zarr.Array, index: int) -> Array:
        rows, columns = self._subregions[index].shape
        try:
            return np.asarray(array[index])[..., :rows, :columns]
        except ValueError:
            raise OSError(errno.EIO, "a staged chunk is cut short", str(self._path)) from None

    def _whole(self, array: zarr.Array) -> Array:
        whole = np.empty((*array.shape[1:-2], *(span.stop for span in self._subregions[-1].box)), array.dtype)
        for index, subregion in enumerate(self._subregions):
            whole[..., *subregion.box] = self._chunk(array, index)
        return whole
