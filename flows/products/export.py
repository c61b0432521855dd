"""`crowdsource export`: a run as the FITS files of the published unWISE Catalog."""

import hashlib
import json
import logging
import os
import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow as pa
import pyarrow.compute as pc
from astropy.io import fits

from crowdsource_core.catalog.bands import DEFAULT_BANDS
from crowdsource_core.catalog.provenance import provenance_of
from crowdsource_core.errors import InputError
from crowdsource_core.io.atomic import written_atomically
from crowdsource_core.io.checksums import file_checksum
from crowdsource_core.io.headers import to_cards, to_header
from crowdsource_core.unwise import legacy
from crowdsource_core.unwise.coadds.files import epoch_of, locate
from crowdsource_core.unwise.coadds.reading import wcs_header
from crowdsource_core.unwise.coadds.search import TileFiles
from crowdsource_core.unwise.grid.frame import TileFrame
from flows.config.tile_lists import TileSpec, select_tiles
from flows.products.primary import Seams
from flows.products.reading import Run
from flows.store.run_folder import RunFolder
from flows.store.tile_tables import frame_of

log = logging.getLogger(__name__)

_ENDINGS = {
    "cat.fits",
    *(f"{bands}.{kind}.fits" for bands in ("1", "2", "12") for kind in ("cat", "mod", "psf")),
}
_DETECTED = 5  # sigma
_BAND_MERGED = "band-merged"
_EDITION, _FIT = "EDITION", "FIT"


def export_run(
    run: str | os.PathLike[str],
    out: str | os.PathLike[str],
    tiles: TileSpec | None = None,
    *,
    per_band: bool = False,
    release: str | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write the files of the published unWISE Catalog for each finished tile, and any kept model and PSF.

    Args:
        run: The run folder.
        out: A folder. Its folder `band-merged` gets a further file for each tile.
        tiles: What `select_tiles` takes; by default all that are done.
        per_band: Also give each band's own file, of the sources detected in it.
        release: The release that the ids name.
        overwrite: Replace files of other coadds, other settings or another release.

    Returns:
        The files in `out` itself.

    Example:
        >>> [path.name for path in export_run("run", "legacy", ["1497p015"])]
        ['1497p015.12.cat.fits']
    """
    opened, out = Run(run), Path(out)
    suffix = legacy.id_suffix(epoch_of(opened.settings["coadds"]), release)
    done = opened.tiles
    chosen = done if tiles in (None, "all") else select_tiles(tiles)
    if absent := sorted(set(chosen) - set(done)):
        raise InputError(f"{opened.path}: has no table for {absent[0]}")
    if not chosen:
        raise InputError(f"{opened.path}: no tile is done, so there is nothing to export")
    edition = hashlib.sha256(json.dumps([opened.settings, suffix], sort_keys=True).encode()).hexdigest()[:16]
    for tile in () if overwrite else chosen:
        for name in _names_of(opened, tile, per_band):
            _check_edition(out / name, edition)
    with TemporaryDirectory(prefix="crowdsource-seams-") as scratch:
        seams = Seams(RunFolder(opened.path), Path(scratch))
        stale = _stale_files(opened, seams, out, edition, chosen if overwrite else ())
        return _write(opened, seams, out, chosen, stale, per_band=per_band, suffix=suffix, edition=edition)


def _write(
    opened: Run,
    seams: Seams,
    out: Path,
    chosen: Sequence[str],
    stale: dict[str, list[Path]],
    *,
    per_band: bool,
    suffix: str,
    edition: str,
) -> list[Path]:
    chosen, is_split = (
        sorted({*chosen, *stale}),
        {tile for tile, paths in stale.items() if _has_own_bands(opened, tile, paths)},
    )
    (out / _BAND_MERGED).mkdir(parents=True, exist_ok=True)
    written = []
    for number, tile in enumerate(chosen, 1):
        by_band, fit = per_band or tile in is_split, _fit_of(opened, seams, tile)
        files = list(
            zip(
                _names_of(opened, tile, by_band), _files_of(opened, seams, tile, by_band, suffix), strict=True
            )
        )
        for path in stale.get(tile, ()):  # first, so that an interruption leaves no two fits side by side
            path.unlink()
        for name, hdus in files:
            hdus[1].header[_EDITION] = edition, "stands for the coadds, settings and release"
            hdus[1].header[_FIT] = fit, "stands for the fit of this tile"
            with written_atomically(out / name) as partial:
                hdus.writeto(partial, output_verify="ignore")
            written.append(out / name)
        if number % 100 == 0:
            log.info("Exported %d of %d tiles", number, len(chosen))
    return [path for path in written if path.parent == out]


def _fit_of(run: Run, seams: Seams, tile: str) -> str:
    """A neighbour's new fit changes it too, if that changes which rows are primary."""
    rulings = json.dumps(seams.overruled_rows(tile)).encode()
    return f"{zlib.crc32(rulings, file_checksum(RunFolder(run.path).table(tile))):08x}"


def _stale_files(
    run: Run, seams: Seams, out: Path, edition: str, overwritten: Sequence[str]
) -> dict[str, list[Path]]:
    """For each tile of the run, the files of an earlier export of another fit of it, to be replaced."""
    stale, done, fit_of = defaultdict(list), set(run.tiles), cache(lambda tile: _fit_of(run, seams, tile))
    for path in [*out.glob("????????.*.fits"), *out.glob(f"{_BAND_MERGED}/????????.cat.fits")]:
        with suppress(OSError, LookupError), warnings.catch_warnings(action="ignore"):
            header = fits.getheader(path, 1) if (tile := path.name[:8]) in done else {}
            is_ours = path.name.partition(".")[2] in _ENDINGS and _FIT in header
            if is_ours and header[_FIT] != fit_of(tile):
                stale[tile].append(path)
    for tile in stale.keys() - set(overwritten):
        for path in stale[tile]:
            _check_edition(path, edition)
    return stale


def _has_own_bands(run: Run, tile: str, paths: list[Path]) -> bool:
    own = set(_names_of(run, tile, True)) - set(_names_of(run, tile, False))
    return any(path.name in own for path in paths)


def _check_edition(path: Path, edition: str) -> None:
    """Refuse to replace a file of another export. The names tell neither the epoch nor the release."""
    if not path.exists():
        return
    with suppress(OSError, LookupError), warnings.catch_warnings(action="ignore"):
        if fits.getval(path, _EDITION, 1) == edition:
            return
    raise InputError(
        f"{path}: is not an export of this epoch and release with these settings; choose another folder,"
        f" or export {path.name[:8]} with --overwrite"
    )


def _names_of(run: Run, tile: str, per_band: bool) -> Iterator[str]:
    """The names of `_files_of`, in its order."""
    bands = _legacy_bands(run)
    yield legacy.file_name(tile, bands, "cat")
    yield f"{_BAND_MERGED}/{tile}.cat.fits"
    if per_band and len(bands) > 1:
        yield from (legacy.file_name(tile, [band], "cat") for band in bands)
    if RunFolder(run.path).images(tile).exists():
        yield from (legacy.file_name(tile, [band], kind) for band in bands for kind in ("mod", "psf"))


def _legacy_bands(run: Run) -> list[str]:
    if not (bands := [band for band in run.bands if band in DEFAULT_BANDS]):
        raise InputError(
            f"{run.path}: the legacy files hold only {' and '.join(DEFAULT_BANDS)}, which it lacks"
        )
    return bands


def _files_of(run: Run, seams: Seams, tile: str, per_band: bool, suffix: str) -> Iterator[fits.HDUList]:
    folder, bands = RunFolder(run.path), _legacy_bands(run)
    table = seams.table(tile)
    headers = dict(zip(run.bands, _coadd_headers(run, tile, table), strict=True))
    table = table if len(bands) == len(run.bands) else legacy.as_if_only(table, bands)
    yield legacy.catalog_file(table, bands, headers[min(bands)], suffix)
    yield legacy.band_merged_file(table, bands, headers[min(bands)], suffix)
    for band in bands if per_band and len(bands) > 1 else ():
        detected = table.filter(pc.field(f"flux_{band}") > pc.field(f"dflux_{band}") * _DETECTED)
        yield legacy.catalog_file(detected, [band], headers[band], suffix)
    if not folder.images(tile).exists():
        return
    images, frame = run.images(tile), frame_of(tile, table)
    radius, centres = images["psf"].shape[-1] // 2, images["psf_centres"]
    wcs = [_wcs_cards(replace(frame, x0=frame.x0 + x - radius, y0=frame.y0 + y - radius)) for x, y in centres]
    for band in bands:
        plane = run.bands.index(band)
        yield legacy.model_file(images["model"][plane], images["sky"][plane], headers[band])
        yield legacy.psf_file(images["psf"][:, plane], centres, wcs)


def _coadd_headers(run: Run, tile: str, table: pa.Table) -> list[str]:
    """The headers of a tile's coadds. Version 0.1 kept none: then they are read, or hold only the WCS."""
    if kept := provenance_of(table.schema).get("headers"):
        return list(kept)
    files = TileFiles(locate(run.settings["coadds"]), tile)
    images = [files.find(f"{band}-img-m.fits") for band in run.bands]
    if None in images:
        log.warning("warning: %s: its coadds are gone, so its header holds only the WCS", tile)
    return [to_cards(image.header) if image else _wcs_cards(frame_of(tile, table)) for image in images]


def _wcs_cards(frame: TileFrame) -> str:
    return to_cards(to_header(**wcs_header(frame)))
