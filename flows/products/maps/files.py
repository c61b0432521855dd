"""`crowdsource maps`: the folder of FITS maps in a run."""

import json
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
from flows.merge.inputs import signature, table_versions
from flows.products.maps.completeness import Completeness
from flows.products.maps.tallies import ORDER, PIXELS, SQUARE_DEGREES, Tallies, tally
from flows.store.files import write_json
from flows.store.run_folder import RunFolder

_UNSEEN = -1.6375e30  # HEALPix's blank
_RECORD, _CURVES = ".inputs.json", ".completeness.npz"
_DETECTED = 5  # sigma


class SkyMap(NamedTuple):
    name: str
    meaning: str
    unit: str
    values: NDArray
    """In nested order; NaN where there is no value."""


def write_maps(run: str | os.PathLike[str]) -> list[Path]:
    """Write the HEALPix maps of a run, finished or not, in its folder `maps`."""
    folder = RunFolder(run)
    bands, inputs = folder.plan()["settings"]["bands"], _inputs(folder)
    tallies, completeness = _measure(folder)
    folder.maps.mkdir(exist_ok=True)
    (folder.maps / _RECORD).unlink(missing_ok=True)
    paths = [_write(folder.maps, each) for each in _maps(tallies, completeness, bands)]
    arrays = {
        f"{name}_{band}": each for band in completeness for name, each in completeness[band]._asdict().items()
    }
    with written_atomically(folder.maps / _CURVES) as partial, partial.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)
    write_json(folder.maps / _RECORD, {"inputs": inputs, "maps": [path.name for path in paths]})
    return paths


def current_maps(folder: RunFolder) -> Iterator[SkyMap]:
    """Those in the folder, which are written afresh if its tiles have changed."""
    for path in _current_files(folder) or write_maps(folder.path):
        with fits.open(path, memmap=False) as hdus:
            header, values = hdus[1].header, hdus[1].data.field(0).astype(np.float32)
        values[values < _UNSEEN / 2] = np.nan
        yield SkyMap(path.stem, header["TCOMM1"], header.get("TUNIT1", ""), values)


def current_completeness(folder: RunFolder, band: str) -> Completeness | None:
    """From the maps if they are up to date, or else from the tiles. Nothing is written."""
    if not _current_files(folder):
        return _measure(folder)[1].get(band)
    with np.load(folder.maps / _CURVES) as saved:
        names = [f"{name}_{band}" for name in Completeness._fields]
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
    try:
        record = json.loads((folder.maps / _RECORD).read_bytes())
    except (FileNotFoundError, ValueError):
        return []
    paths = [folder.maps / name for name in record["maps"]]
    is_whole = all(path.exists() for path in (*paths, folder.maps / _CURVES))
    return paths if is_whole and record["inputs"] == _inputs(folder) else []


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
