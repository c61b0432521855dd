"""A tile's images as a Zarr group, from which each worker reads only its subregion."""

from pathlib import Path
from typing import Any

import zarr
from zarr.codecs import BloscCodec

from crowdsource_core.unwise.frame import TileFrame
from crowdsource_core.unwise.tile import TileImages

_CHUNK = 256
_LZ4 = BloscCodec(cname="lz4", clevel=1, shuffle="noshuffle")
# Noise does not compress. Counts and flags shrink to almost nothing.
_COMPRESSORS = {"image": None, "weight": None, "n_m": _LZ4, "mask": _LZ4, "saturated": _LZ4}


def stage_images(images: TileImages, path: Path) -> None:
    group = zarr.create_group(path, overwrite=True)
    for name, compressor in _COMPRESSORS.items():
        pixels = getattr(images, name)
        chunks = (*pixels.shape[:-2], _CHUNK, _CHUNK)
        group.create_array(name, data=pixels, chunks=chunks, compressors=compressor)


def open_images(path: Path, frame: TileFrame, bands: tuple[str, ...]) -> TileImages:
    arrays: dict[str, Any] = {
        name: zarr.open_array(path / name, mode="r", zarr_format=3) for name in _COMPRESSORS
    }
    return TileImages(frame=frame, bands=bands, **arrays)
