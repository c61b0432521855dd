"""One tile as Dask tasks: stage, calibrate, fit each subregion, stitch.

The science is imported inside the tasks, because the driver and the scheduler load this module too.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

from dask.task_spec import Task, TaskRef
from distributed import Client, Future

from crowdsource_core import __version__
from crowdsource_core.io.remote_errors import Unavailable
from crowdsource_core.unwise.coadds.astrometry import corrected
from crowdsource_core.unwise.coadds.epochs import open_epochs
from crowdsource_core.unwise.coadds.files import is_remote
from crowdsource_core.unwise.coadds.reading import Coadds, load_coadds
from crowdsource_core.unwise.coadds.staging import StagedEpochs, stage_epochs
from crowdsource_core.unwise.grid.frame import TileFrame
from flows.store.run_folder import RunFolder, discard
from flows.tiles.attempt import Attempt

if TYPE_CHECKING:
    from crowdsource_core.fit import FitResult
    from crowdsource_core.unwise.tile import Calibration, TileFit, TileImages
    from flows.store.previews import Preview


_LONGEST_PAUSE = 10.0  # seconds; a longer wait is the whole run's business
_last_outage: dict[str, Unavailable] = {}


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


def submit_stage(client: Client, attempt: Attempt) -> Future:
    """Resolves to `Staged`, or to `Delivered` if the tile is one subregion."""
    return client.submit(stage, attempt, key=attempt.key("stage"))


def submit_fit(client: Client, attempt: Attempt, staged: Staged) -> Future:
    """Resolves to `Delivered`."""
    brief = replace(staged, origin={})  # the headers are long, and only the last task needs them
    calibration = Task(attempt.key("calibrate"), calibrate, attempt, brief)
    fits = [
        Task(f"{attempt.key('fit')}-{index}", fit, attempt, brief, TaskRef(calibration.key), index)
        for index in range(staged.subregions)
    ]
    table = Task(attempt.key("stitch"), stitch, attempt, staged, *(TaskRef(part.key) for part in fits))
    return client.get({task.key: task for task in (calibration, *fits, table)}, table.key, sync=False)


def stage(attempt: Attempt) -> Staged | Delivered:
    from crowdsource_core.fit.regions.subregions import plan_subregions
    from crowdsource_core.unwise.tile import fit_tile, prepare_tile
    from crowdsource_core.unwise.time_resolved import fit_staged
    from flows.store.previews import cut_preview
    from flows.tiles.staging import stage_images

    attempt.begin()
    recipe, (coadds, epochs) = attempt.recipe, _read(attempt)
    if attempt.astrometry:
        coadds = corrected(coadds, attempt.astrometry)
    subregions, images = plan_subregions(coadds.frame.shape, recipe.fit), prepare_tile(coadds)
    staged = Staged(coadds.frame, len(subregions), _origin(coadds, epochs), epochs=epochs)
    if len(subregions) == 1:  # a small cutout has nothing to share out
        if epochs:
            fitted = fit_staged(images, epochs, recipe.fit, recipe.psf_dir, threads=1, keep_images=True)
        else:
            fitted = fit_tile(coadds, recipe.fit, recipe.psf_dir, keep_images=True)
        return _deliver(attempt, staged, fitted, cut_preview(images, subregions[0], fitted))
    with attempt.private_folder() as own:
        stage_images(images, path := own / "images.zarr")
    return replace(staged, images=str(path.relative_to(attempt.scratch)))


def calibrate(attempt: Attempt, staged: Staged) -> Calibration:
    from crowdsource_core.unwise.tile import calibrate_tile

    return calibrate_tile(_open_images(attempt, staged), attempt.recipe.fit, attempt.recipe.psf_dir)


def fit(attempt: Attempt, staged: Staged, calibration: Calibration, index: int) -> FitResult:
    from crowdsource_core.fit.regions.subregions import plan_subregions
    from crowdsource_core.unwise.tile import fit_tile_subregion
    from crowdsource_core.unwise.time_resolved import fit_epochs_subregion
    from flows.store.previews import previewed

    recipe = attempt.recipe
    subregions = plan_subregions(staged.frame.shape, recipe.fit)
    keep_images = attempt.keep_images or index == previewed(subregions)
    images, rest = _open_images(attempt, staged), (subregions[index], recipe.fit, recipe.psf_dir, keep_images)
    if staged.epochs:
        return fit_epochs_subregion(images, staged.epochs, calibration, *rest)
    return fit_tile_subregion(images, calibration, *rest)


def stitch(attempt: Attempt, staged: Staged, *parts: FitResult) -> Delivered:
    from crowdsource_core.fit.regions.subregion_fit import joined
    from crowdsource_core.fit.regions.subregions import plan_subregions
    from crowdsource_core.unwise.tile import TileFit, stitch_tile
    from crowdsource_core.unwise.time_resolved import stitch_epochs
    from flows.store.previews import cut_preview, previewed

    frame, recipe = staged.frame, attempt.recipe
    subregions = plan_subregions(frame.shape, recipe.fit)
    if staged.epochs:
        table = stitch_epochs(frame, recipe.bands, staged.epochs, parts)
    else:
        table = stitch_tile(frame, recipe.bands, parts)
    fitted = TileFit.of(table, joined({}, parts, subregions))
    shown = previewed(subregions)
    preview = cut_preview(_open_images(attempt, staged), subregions[shown], parts[shown])
    return _deliver(attempt, staged, fitted, preview)


def _load(attempt: Attempt) -> tuple[Coadds, StagedEpochs | None]:
    recipe = attempt.recipe
    if not recipe.epochs:
        return load_coadds(recipe.coadds, attempt.tile, recipe.bands), None
    with attempt.private_folder() as own:
        return stage_epochs(*open_epochs(recipe.coadds, attempt.tile, recipe.bands, recipe.epochs), own)


def _read(attempt: Attempt) -> tuple[Coadds, StagedEpochs | None]:
    if not is_remote(attempt.recipe.coadds):
        return _load(attempt)
    from crowdsource_core.io.remote import Manner, downloading

    # Tiles are already queued on this worker when it meets an outage, and must not ask in their turn.
    if error := _last_outage.get(attempt.spell):
        raise error.with_traceback(None)
    try:
        with downloading(Manner(_LONGEST_PAUSE, attempt.cache)):
            return _load(attempt)
    except Unavailable as outage:
        _last_outage.clear()
        _last_outage[attempt.spell] = outage
        raise


def _open_images(attempt: Attempt, staged: Staged) -> TileImages:
    from flows.tiles.staging import open_images

    return open_images(attempt.scratch / staged.images, staged.frame, attempt.recipe.bands)


def _origin(coadds: Coadds, epochs: StagedEpochs | None) -> dict[str, Any]:
    frame = asdict(coadds.frame)
    del frame["band_shifts"], frame["error"]  # only the fit needs them; the headers have each band's CRPIX
    origin = {"frame": frame, "headers": coadds.headers, "warnings": coadds.warnings}
    return origin | {"epochs": [epoch.number for epoch in epochs.epochs]} if epochs else origin


def _deliver(attempt: Attempt, staged: Staged, fitted: TileFit, preview: Preview) -> Delivered:
    from crowdsource_core.catalog.files import with_provenance, write_catalog
    from flows.store.kept_images import write_images

    with attempt.private_folder() as own:
        table, picture, images = (own / name for name in ("table.parquet", "preview.npz", "kept.zarr"))
        write_catalog(
            with_provenance(fitted.table, {"software_version": __version__, **staged.origin}), table
        )
        preview.save(picture)
        if attempt.keep_images:
            write_images(images, fitted, staged.frame, attempt.recipe.bands)
        folder = RunFolder(attempt.run)
        folder.accept_pictures(attempt.tile, picture, images if attempt.keep_images else None)
        folder.accept_table(attempt.tile, table)
    discard(attempt.scratch)
    return Delivered(staged.origin["warnings"])
