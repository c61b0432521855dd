"""The model, the sky and the PSF of a tile, which a run keeps on request as a Zarr group."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from crowdsource_core.unwise.coadds.reading import wcs_header
from crowdsource_core.unwise.grid.frame import TileFrame

if TYPE_CHECKING:
    from crowdsource_core.unwise.tile import TileFit

_AXES = {
    "model": ("band", "y", "x"),
    "sky": ("band", "y", "x"),
    "psf": ("subregion", "band", "dy", "dx"),
    "psf_centres": ("subregion", "xy"),
}


def write_images(path: Path, fitted: "TileFit", frame: TileFrame, bands: Sequence[str]) -> None:
    """Keep a fit's images. Each array is one chunk, with no folders, to spare the filesystem's inodes."""
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec

    notes = {"tile": frame.tile, "bands": list(bands), "unit": "nanomaggy", "wcs": dict(wcs_header(frame))}
    group = zarr.create_group(path, overwrite=True, attributes=notes)
    for name, axes in _AXES.items():
        values = getattr(fitted, name)
        group.create_array(
            name,
            data=values,
            chunks=values.shape,
            dimension_names=axes,
            compressors=[BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"), Crc32cCodec()],
            chunk_key_encoding={"name": "default", "separator": "."},
            config={"write_empty_chunks": True},
        )


def read_images(path: Path) -> dict[str, NDArray]:
    """Read a tile's kept images. Damage is a ValueError."""
    import zarr

    try:
        # Zarr would fill a lost chunk with zeros.
        if lost := [name for name in _AXES if not any((path / name).glob("c.*"))]:
            raise ValueError(f"it has no {lost[0]}")
        return {name: np.asarray(zarr.open_array(path / name, mode="r")[...]) for name in _AXES}
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # Zarr's metadata and each codec have exceptions of their own
        raise ValueError(" ".join(str(error).split())) from None
