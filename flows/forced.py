"""`crowdsource force` anywhere on the sky: each position is measured in its primary tile, on a cluster."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from crowdsource_core.catalog.bands import DEFAULT_BANDS, bands_with_epochs, leading_bands
from crowdsource_core.catalog.files import CATALOG, catalog_format, read_catalog, write_catalog
from crowdsource_core.errors import InputError, writing
from crowdsource_core.fit.settings import FitSettings
from crowdsource_core.io.positions import Positions, read_positions
from crowdsource_core.limits import check_row_count
from crowdsource_core.unwise.coadds.epochs import Epochs, count_epochs
from crowdsource_core.unwise.coadds.files import GivenBase, locate
from crowdsource_core.unwise.forced import gathered, unmeasured
from crowdsource_core.unwise.grid.tiles import primary_tile, tile_frame, tiles_around
from flows.config.settings import Cluster
from flows.store.recipe import Recipe
from flows.store.run_folder import RunFolder, discard
from flows.tiles.forcing import force, targets_file
from flows.tiles.work import Work
from flows.watch.progress import Progress, progress_bar
from flows.watch.status import read_status

_TRAVEL = 100  # pixels beyond a tile from which a star might move onto it


def force_positions(
    positions: str | os.PathLike[str] | Any,
    base: GivenBase,
    out: str | os.PathLike[str],
    *,
    epochs: Epochs | None = None,
    bands: Sequence[str] = DEFAULT_BANDS,
    settings: FitSettings | None = None,
    psf_dir: Path | None = None,
    cluster: Cluster | None = None,
) -> dict[str, str]:
    """Measure positions anywhere on the sky, on a cluster, and write the table of `force_tile`.

    Args:
        positions, base, epochs, bands, settings, psf_dir: As for `force_tile`.
        out: A .parquet, .fits, .csv or .ecsv file.
        cluster: Where to fit; by default on local workers, one for each core.

    Returns:
        The tiles that failed, with their reasons. Their positions get blank rows, and the others' results
        stay beside `out` for the next call to use.

    Example:
        >>> force_positions("stars.csv", "coadds", "fluxes.parquet", cluster=Cluster(workers=2))
        {}
    """
    out, targets = Path(out), read_positions(positions)
    catalog_format(out)
    CATALOG.check(out)
    (bands_with_epochs if epochs else leading_bands)(bands)
    lines = np.array([np.arange(len(targets.ra)), targets.ra, targets.dec, *(targets.motions or ())])
    recipe = Recipe(
        locate(base), tuple(bands), psf_dir and psf_dir.resolve(), settings or FitSettings(), None, epochs
    )
    record, owned = (
        recipe.record() | {"positions": hashlib.sha256(lines.tobytes()).hexdigest()},
        _by_tile(targets),
    )
    if epochs:
        counts = (len(rows) * count_epochs(recipe.coadds, tile, epochs) for tile, rows in owned.items())
        check_row_count("the light curves", sum(counts))
    work = Work(_folder_for(out, record, list(owned)), recipe, list(owned), first_task=force)
    with work.folder.claim():
        if tiles := work.remaining():
            for tile in tiles:
                with writing(file := targets_file(work.folder, tile)):
                    np.save(file, lines[:, _on_tile(tile, owned, targets)])
            _dispatch(work, tiles, cluster or Cluster())
        failed = {tile: failure.reason for tile, failure in work.folder.failures().items()}
        write_catalog(_table(work, owned, targets, failed), out)
    if not failed:
        discard(work.folder.path)
    return failed


def _by_tile(targets: Positions) -> dict[str, NDArray]:
    known = np.flatnonzero(np.isfinite(targets.ra + targets.dec))
    tiles = primary_tile(targets.ra[known], targets.dec[known])
    order = np.argsort(tiles, kind="stable")
    names, starts = np.unique(tiles[order], return_index=True)
    return dict(zip(names.tolist(), np.split(known[order], starts)[1:], strict=True))


def _on_tile(tile: str, owned: dict[str, NDArray], targets: Positions) -> NDArray:
    rows = np.sort(np.concatenate([owned[each] for each in (tile, *tiles_around(tile)) if each in owned]))
    frame = tile_frame(tile)
    pixels = np.array(frame.to_pixel(targets.ra[rows], targets.dec[rows]))
    return rows[((pixels > -_TRAVEL) & (pixels < max(frame.shape) + _TRAVEL)).all(0)]


def _folder_for(out: Path, record: dict[str, Any], tiles: list[str]) -> RunFolder:
    """What another table or other settings left there is of no use."""
    folder = RunFolder(out.with_name(f"{out.name}.tiles"))
    if folder.path.exists() and not (folder.exists() and "positions" in folder.plan()):
        raise InputError(f"{folder.path}: is in the way, and was not made by this command")
    if folder.exists() and any(folder.plan().get(key) != value for key, value in record.items()):
        with folder.claim():
            discard(folder.path)
    folder.extend_plan(record, tiles)
    return folder


def _dispatch(work: Work, tiles: list[str], cluster: Cluster) -> None:
    from flows.services.cluster import connect
    from flows.tiles.dispatch import Dispatcher
    from flows.tiles.watchdog import Watchdog

    progress = Progress(read_status(work.folder.path), tiles)
    with connect(cluster, work.folder.logs) as client, progress_bar(progress):
        Dispatcher(client, cluster, work, Watchdog(client, cluster), progress).run(tiles)


def _table(work: Work, owned: dict[str, NDArray], targets: Positions, failed: dict[str, str]) -> pa.Table:
    recipe, blank = work.recipe, np.flatnonzero(~np.isfinite(targets.ra + targets.dec))
    parts = [read_catalog(work.folder.table(tile)) for tile in owned if tile not in failed]
    for tile, rows in [*((tile, owned[tile]) for tile in failed), (None, blank)]:
        parts.append(unmeasured(targets, rows, tile, recipe.bands, has_epochs=bool(recipe.epochs)))
    return gathered(parts, targets)
