"""One tile as Dask tasks: stage, calibrate, fit each subregion, stitch.

The science is imported inside the tasks, because the driver and the scheduler load this module too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from dask.task_spec import Task, TaskRef
from distributed import Client, Future

from crowdsource_core import __version__
from crowdsource_core.errors import InputError
from crowdsource_core.unwise.coadds.astrometry import corrected
from crowdsource_core.unwise.coadds.epochs import open_epochs
from crowdsource_core.unwise.coadds.reading import Coadds, load_coadds
from crowdsource_core.unwise.coadds.staging import StagedEpochs, stage_epochs
from crowdsource_core.unwise.grid.frame import TileFrame
from flows.store.run_folder import RunFolder, discard
from flows.tiles.attempt import Attempt
from flows.tiles.downloads import downloads_of
from flows.tiles.heap import release_freed_memory

if TYPE_CHECKING:
    import pyarrow as pa

    from crowdsource_core.arrays import Columns
    from crowdsource_core.fit import FitResult
    from crowdsource_core.unwise.footprint import Footprint
    from crowdsource_core.unwise.images import TileImages
    from crowdsource_core.unwise.tile import Calibration, TileFit
    from flows.store.previews import Preview


@dataclass(frozen=True)
class Staged:
    """What staging learnt about a tile, which decides the rest of its graph."""

    frame: TileFrame
    subregions: int
    origin: dict[str, Any] = field(default_factory=dict)
    """What the tile's table records of its coadds."""
    images: str = ""
    """Where they are, within the attempt's scratch folder."""
    epochs: StagedEpochs | None = None


@dataclass(frozen=True)
class Delivered:
    """The tile's table is in place."""

    warnings: tuple[str, ...]


class Part(NamedTuple):
    """Of one subregion."""

    fitted: FitResult
    stars: Columns | None


class _Results(NamedTuple):
    fitted: TileFit
    preview: Preview
    footprint: Footprint
    stars: pa.Table | None


def submit_stage(client: Client, attempt: Attempt, task: Callable[[Attempt], Any] | None = None) -> Future:
    """Resolves to `Staged`, or to `Delivered` if the tile is one subregion."""
    # Staging goes before the fits, so that a download overlaps them and no worker waits for a tile.
    return client.submit(task or stage, attempt, key=attempt.key("stage"), priority=int(task is None))


def submit_fit(client: Client, attempt: Attempt, staged: Staged) -> Future:
    """Resolves to `Delivered`."""
    brief = replace(staged, origin={})  # the headers are long, and only the last task needs them
    calibration = Task(attempt.key("calibrate"), calibrate, attempt, brief)
    fits = [
        Task(f"{attempt.key('fit')}-{index}", fit, attempt, brief, TaskRef(calibration.key), index)
        for index in range(staged.subregions)
    ]
    table = Task(attempt.key("stitch"), stitch, attempt, staged, *(TaskRef(part.key) for part in fits))
    graph = {task.key: task for task in (calibration, *fits, table)}
    # Dask would mix the tiles of a whole minute, and the workers would hold the parts of them all.
    return client.get(graph, table.key, sync=False, fifo_timeout="0s")


def stage(attempt: Attempt) -> Staged | Delivered:
    from crowdsource_core.fit.regions.subregions import plan_subregions
    from crowdsource_core.unwise.images import prepare_tile
    from crowdsource_core.unwise.tile import calibrate_tile
    from flows.tiles.staging import stage_images

    attempt.begin()
    release_freed_memory()
    with downloads_of(attempt, only_reads=True):
        recipe, (coadds, epochs) = attempt.recipe, _load(attempt)
    if attempt.astrometry:
        coadds = corrected(coadds, attempt.astrometry)
    subregions, images = plan_subregions(coadds.frame.shape, recipe.fit), prepare_tile(coadds)
    if not images.weight.any():
        raise InputError(f"{recipe.coadds}/…/unwise-{attempt.tile}-*: no usable pixel (in any band)")
    staged = Staged(coadds.frame, len(subregions), _origin(coadds, epochs), epochs=epochs)
    if len(subregions) == 1:  # a small cutout has nothing to share out
        part = _fit(attempt, staged, images, calibrate_tile(images, recipe.fit, recipe.psf_dir), 0)
        return _deliver(attempt, staged, _stitched(attempt, staged, images, [part]))
    attempt.make_room()
    with attempt.private_folder() as own:
        stage_images(images, path := own / "images.zarr")
    return replace(staged, images=str(path.relative_to(attempt.scratch)))


def calibrate(attempt: Attempt, staged: Staged) -> Calibration:
    from crowdsource_core.unwise.tile import calibrate_tile

    return calibrate_tile(_open_images(attempt, staged), attempt.recipe.fit, attempt.recipe.psf_dir)


def fit(attempt: Attempt, staged: Staged, calibration: Calibration, index: int) -> Part:
    return _fit(attempt, staged, _open_images(attempt, staged), calibration, index)


def stitch(attempt: Attempt, staged: Staged, *parts: Part) -> Delivered:
    release_freed_memory()
    return _deliver(attempt, staged, _stitched(attempt, staged, _open_images(attempt, staged), list(parts)))


def _fit(attempt: Attempt, staged: Staged, images: TileImages, calibration: Calibration, index: int) -> Part:
    from crowdsource_core.fit import FitResult
    from crowdsource_core.fit.regions.subregions import plan_subregions
    from crowdsource_core.unwise.selection import artificial_stars
    from crowdsource_core.unwise.tile import fit_tile_subregion
    from crowdsource_core.unwise.time_resolved import fit_epochs_subregion
    from flows.store.previews import previewed

    recipe = attempt.recipe
    subregions = plan_subregions(staged.frame.shape, recipe.fit)
    is_shown = attempt.keep_images or index == previewed(subregions)
    how, keep_images = (
        (calibration, subregions[index], recipe.fit, recipe.psf_dir),
        is_shown or attempt.artificial_stars,
    )
    if staged.epochs:
        fitted = fit_epochs_subregion(images, staged.epochs, *how, keep_images)
    else:
        fitted = fit_tile_subregion(images, *how, keep_images)
    stars = artificial_stars(images, *how, fitted) if attempt.artificial_stars else None
    return Part(fitted if is_shown else FitResult(fitted.columns), stars)


def _stitched(attempt: Attempt, staged: Staged, images: TileImages, parts: list[Part]) -> _Results:
    from crowdsource_core.fit.regions.subregion_fit import joined
    from crowdsource_core.fit.regions.subregions import plan_subregions
    from crowdsource_core.unwise.footprint import Footprint
    from crowdsource_core.unwise.selection import stars_table
    from crowdsource_core.unwise.tile import TileFit, stitch_tile
    from crowdsource_core.unwise.time_resolved import stitch_epochs
    from flows.store.previews import cut_preview, previewed

    frame, bands, fits = staged.frame, attempt.recipe.bands, [part.fitted for part in parts]
    subregions, stars = (
        plan_subregions(frame.shape, attempt.recipe.fit),
        [part.stars for part in parts if part.stars],
    )
    table = (
        stitch_epochs(frame, bands, staged.epochs, fits) if staged.epochs else stitch_tile(frame, bands, fits)
    )
    shown = previewed(subregions)
    return _Results(
        TileFit.of(table, joined({}, fits, subregions)),
        cut_preview(images, subregions[shown], fits[shown]),
        Footprint.of(images),
        stars_table(frame, bands, stars) if stars else None,
    )


def _load(attempt: Attempt) -> tuple[Coadds, StagedEpochs | None]:
    recipe = attempt.recipe
    if not recipe.epochs:
        return load_coadds(recipe.coadds, attempt.tile, recipe.bands), None
    with attempt.private_folder() as own:
        return stage_epochs(*open_epochs(recipe.coadds, attempt.tile, recipe.bands, recipe.epochs), own)


def _open_images(attempt: Attempt, staged: Staged) -> TileImages:
    from flows.tiles.staging import open_images

    return open_images(attempt.scratch / staged.images, staged.frame, attempt.recipe.bands)


def _origin(coadds: Coadds, epochs: StagedEpochs | None) -> dict[str, Any]:
    frame = asdict(coadds.frame)
    del frame["band_shifts"], frame["error"]  # only the fit needs them; the headers have each band's CRPIX
    origin = {"frame": frame, "headers": coadds.headers, "warnings": coadds.warnings}
    return origin | {"epochs": [epoch.number for epoch in epochs.epochs]} if epochs else origin


def _deliver(attempt: Attempt, staged: Staged, results: _Results) -> Delivered:
    from crowdsource_core.catalog.files import with_provenance, write_catalog
    from flows.store.kept_images import write_images

    folder, tile, record = (
        RunFolder(attempt.run),
        attempt.tile,
        {"software_version": __version__, **staged.origin},
    )
    with attempt.private_folder() as own:
        names = "table.parquet", "preview.npz", "kept.zarr", "footprint.npz", "stars.parquet"
        table, picture, images, footprint, stars = (own / name for name in names)
        results.footprint.save(footprint)
        if results.stars is not None:
            write_catalog(results.stars, stars)
        if not attempt.keep_table:
            write_catalog(with_provenance(results.fitted.table, record), table)
            results.preview.save(picture)
            if attempt.keep_images:
                write_images(images, results.fitted, staged.frame, attempt.recipe.bands)
            folder.accept_pictures(tile, picture, images if attempt.keep_images else None)
        folder.accept_selection(tile, footprint, stars if attempt.artificial_stars else None)
        folder.accept_table(tile, None if attempt.keep_table else table)
    # No `make_room` follows a cutout of one subregion, and epochs are too large to keep until one does.
    if staged.images and not staged.epochs:
        attempt.retire()
    else:
        discard(attempt.scratch)
    return Delivered(staged.origin["warnings"])
