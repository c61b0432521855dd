"""`crowdsource maps`: the folder of FITS maps in a run."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from crowdsource_core.catalog.magnitudes import to_magnitude
from crowdsource_core.errors import InputError
from crowdsource_core.io.atomic import written_atomically
from crowdsource_core.io.checksums import file_checksum
from crowdsource_core.io.npz import load_arrays, save_arrays
from crowdsource_core.io.outputs import Kind
from flows.merge.inputs import signature, table_versions
from flows.products.maps.completeness import Completeness
from flows.products.maps.tallies import ORDER, PIXELS, SQUARE_DEGREES, Tallies, tally
from flows.store.files import read_json, write_json
from flows.store.run_folder import RunFolder

_UNSEEN = -1.6375e30  # HEALPix's blank
_RECORD, _CURVES = ".inputs.json", ".completeness.npz"
_DETECTED = 5  # sigma
_MAP = Kind("a map", (".fits",), lambda path: fits.getval(path, "EXTNAME", 1) == "MAP")


class SkyMap(NamedTuple):
    name: str
    meaning: str
    unit: str
    values: NDArray
    """In nested order; NaN where there is no value."""


def write_maps(run: str | os.PathLike[str]) -> list[Path]:
    """Write the HEALPix maps of a run, finished or not, in its folder `maps`, and return their paths.

    Example:
        >>> {path.parent.name for path in write_maps("run")}
        {'maps'}
    """
    folder = RunFolder(run)
    bands, inputs = folder.plan()["settings"]["bands"], _inputs(folder)
    tallies, completeness = _measure(folder)
    folder.maps.mkdir(exist_ok=True)
    maps, earlier = list(_maps(tallies, completeness, bands)), read_json(folder.maps / _RECORD, maps=list)
    for name in {f"{each.name}.fits" for each in maps} - set(map(str, earlier["maps"] if earlier else ())):
        _MAP.check(folder.maps / name)
    paths = [_write(folder.maps, each) for each in maps]
    arrays = {
        f"{name}_{band}": each for band in completeness for name, each in completeness[band]._asdict().items()
    }
    with written_atomically(folder.maps / _CURVES) as partial:
        save_arrays(partial, arrays)
    checksums = list(map(file_checksum, [*paths, folder.maps / _CURVES]))
    write_json(
        folder.maps / _RECORD, {"inputs": inputs, "maps": [path.name for path in paths], "crc32": checksums}
    )
    return paths


def current_maps(folder: RunFolder) -> Iterator[SkyMap]:
    """The maps in the folder, which are written afresh if its tiles have changed."""
    for path in _current_files(folder) or write_maps(folder.path):
        with fits.open(path, memmap=False) as hdus:
            header, values = hdus[1].header, hdus[1].data.field(0).astype(np.float32)
        values[values < _UNSEEN / 2] = np.nan
        yield SkyMap(path.stem, header["TCOMM1"], header.get("TUNIT1", ""), values)


def current_completeness(folder: RunFolder, band: str) -> Completeness | None:
    """A band's completeness, from the maps if they are up to date, or else the tiles. Nothing is written."""
    if not _current_files(folder):
        return _measure(folder)[1].get(band)
    saved, names = load_arrays(folder.maps / _CURVES), [f"{name}_{band}" for name in Completeness._fields]
    return Completeness(*(saved[name] for name in names)) if names[0] in saved else None


def _measure(folder: RunFolder) -> tuple[Tallies, dict[str, Completeness]]:
    if not (tiles := sorted(folder.tiles_with_tables())):
        raise InputError(f"{folder.path}: no tile is done, so there is nothing to map")
    tallies = tally(folder, tiles, folder.plan()["settings"]["bands"])
    covered = tallies.sums["covered"] > 0
    return tallies, {band: Completeness.of(stars, covered) for band, stars in tallies.stars.items()}


def _inputs(folder: RunFolder) -> str:
    versions = table_versions(folder)
    return signature(versions, versions, [tile for tile in versions if folder.stars(tile).exists()])


def _current_files(folder: RunFolder) -> list[Path]:
    """The maps, if they are those of today's tiles and are undamaged."""
    record = read_json(folder.maps / _RECORD, inputs=str, maps=list, crc32=list)
    if not record or record["inputs"] != _inputs(folder):
        return []
    paths = [folder.maps / str(name) for name in record["maps"]]
    checksums = [path.is_file() and file_checksum(path) for path in (*paths, folder.maps / _CURVES)]
    return paths if checksums == record["crc32"] else []


def _maps(tallies: Tallies, completeness: dict[str, Completeness], bands: Sequence[str]) -> Iterator[SkyMap]:
    sums = tallies.sums

    def ratio(above: str, below: str) -> NDArray:
        return sums[above] / np.where(sums[below] > 0, sums[below], np.nan)

    yield SkyMap("coverage", "Share of the area that has data", "", sums["covered"])
    yield SkyMap("density", "Sources in the covered area", "deg-2", ratio("rows", "covered") / SQUARE_DEGREES)
    for band in bands:
        name, depth = band.upper(), to_magnitude(_DETECTED * ratio(f"error_{band}", f"measured_{band}"))
        yield SkyMap(f"frames_{band}", f"{name} frames at a source", "", ratio(f"frames_{band}", "rows"))
        yield SkyMap(f"depth_{band}", f"{name} depth: five times the median total error", "mag", depth)
        masked = ratio(f"masked_{band}", "covered")
        yield SkyMap(f"masked_{band}", f"Share of the covered area that is masked in {name}", "", masked)
        for percent in (50, 90) if band in completeness else ():
            meaning = f"{name} magnitude at which {percent}% of stars are found"
            yield SkyMap(f"complete{percent}_{band}", meaning, "mag", completeness[band].depth(percent / 100))


def _write(folder: Path, sky_map: SkyMap) -> Path:
    values, path = np.nan_to_num(sky_map.values, nan=_UNSEEN), folder / f"{sky_map.name}.fits"
    column = fits.Column(sky_map.name.upper(), "E", sky_map.unit or None, array=values)
    hdu = fits.BinTableHDU.from_columns([column], name="MAP")
    hdu.header.update(
        TCOMM1=sky_map.meaning, PIXTYPE="HEALPIX", ORDERING="NESTED", COORDSYS="C", NSIDE=2**ORDER
    )
    hdu.header.update(INDXSCHM="IMPLICIT", OBJECT="FULLSKY", FIRSTPIX=0, LASTPIX=PIXELS - 1, BAD_DATA=_UNSEEN)
    with written_atomically(path) as partial:
        hdu.writeto(partial)
    return path
