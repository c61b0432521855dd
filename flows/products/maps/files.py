"""`crowdsource maps`: the folder of FITS maps in a run."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from crowdsource_core.arrays import Columns
from crowdsource_core.catalog.bands import leading_bands
from crowdsource_core.errors import InputError
from crowdsource_core.io.checksums import file_checksum
from flows.merge.inputs import signature, table_versions
from flows.products.healpix import square_degrees
from flows.products.maps.healpix_fits import MAP, SkyMap, map_writer
from flows.products.maps.tallies import PERCENTS, tally
from flows.store.files import read_json, write_json
from flows.store.run_folder import RunFolder

DEFAULT_NSIDE = 256
_NSIDES = [2**order for order in range(13)]
_RECORD = ".inputs.json"


def write_maps(run: str | os.PathLike[str], nside: int = DEFAULT_NSIDE) -> list[Path]:
    """Write the HEALPix maps of a run, finished or not, in its folder `maps`, and return their paths.

    `nside` is a power of two, up to 4096. The maps replace those of any other.

    Example:
        >>> {path.parent.name for path in write_maps("run")}
        {'maps'}
    """
    if nside not in _NSIDES:
        raise InputError(f"NSIDE must be a power of two from 1 to {_NSIDES[-1]}, not {nside!r}")
    folder, order = RunFolder(run), _NSIDES.index(nside)
    bands, inputs = folder.plan()["settings"]["bands"], _inputs(folder)
    if not (tiles := folder.tiles_with_tables()):
        raise InputError(f"{folder.path}: no tile is done, so there is nothing to map")
    tested = leading_bands(bands) if any(folder.stars(tile).exists() for tile in tiles) else ()
    maps = [
        SkyMap(folder.maps / f"{name}.fits", meaning, unit, order)
        for name, meaning, unit in _meanings(bands, tested)
    ]
    earlier = map(str, (read_json(folder.maps / _RECORD, maps=list) or {}).get("maps", ()))
    for name in {each.path.name for each in maps}.difference(earlier):
        MAP.check(folder.maps / name)
    folder.maps.mkdir(exist_ok=True)
    with ExitStack() as stack:
        writers = [
            stack.enter_context(map_writer(each, 0 if each.name == "coverage" else np.nan)) for each in maps
        ]
        for pixels, sums in tally(folder, bands, order):
            for each, writer in zip(maps, writers, strict=True):
                writer.add(pixels, _values(each, sums))
    paths = [each.path for each in maps]
    record = {"inputs": inputs, "nside": 2**order, "maps": [path.name for path in paths]}
    write_json(folder.maps / _RECORD, record | {"crc32": list(map(file_checksum, paths))})
    return paths


def current_maps(folder: RunFolder) -> list[SkyMap]:
    """The maps in the folder, which are written afresh if its tiles have changed or they are damaged."""
    record = read_json(folder.maps / _RECORD, inputs=str, nside=int, maps=list, crc32=list) or {}
    paths = [folder.maps / str(name) for name in record.get("maps", ())]
    checksums = [path.is_file() and file_checksum(path) for path in paths]
    if (record.get("inputs"), record.get("crc32")) != (_inputs(folder), checksums):
        paths = write_maps(folder.path, record.get("nside", DEFAULT_NSIDE))
    return list(map(SkyMap.of, paths))


def _inputs(folder: RunFolder) -> str:
    versions = table_versions(folder)
    return signature(versions, versions, [tile for tile in versions if folder.stars(tile).exists()])


def _meanings(bands: Sequence[str], tested: Sequence[str]) -> Iterator[tuple[str, str, str]]:
    """The name, the meaning and the unit of each map. Artificial stars have `tested` some bands."""
    yield "coverage", "Share of the area that has data", ""
    yield "density", "Sources in the covered area", "deg-2"
    for band in bands:
        name = band.upper()
        yield f"frames_{band}", f"Mean number of {name} frames", ""
        yield f"depth_{band}", f"{name} depth: five total errors of a lone point", "mag"
        yield f"masked_{band}", f"Share of the covered area that is masked in {name}", ""
        for percent in PERCENTS if band in tested else ():
            yield (
                f"complete{percent}_{band}",
                f"{name} magnitude at which {percent}% of stars are found",
                "mag",
            )


def _values(sky_map: SkyMap, sums: Columns) -> NDArray:
    if (name := sky_map.name) == "coverage":
        return sums["covered"]
    if name == "density":
        return sums["rows"] / sums["covered"] / square_degrees(sky_map.order)
    area = sums["covered" if name.startswith("masked") else f"area_{name}"]
    return sums[name] / np.where(area > 0, area, np.nan)
