"""One tile as Dask tasks: stage, calibrate, fit each subregion, stitch.

The science is imported inside the tasks, because the driver and the scheduler load this module too.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dask.task_spec import Task, TaskRef
from distributed import Client, Future

from crowdsource_core import __version__
from crowdsource_core.errors import InputError
from crowdsource_core.unwise.coadds.astrometry import Offsets, corrected
from crowdsource_core.unwise.coadds.reading import Coadds, load_coadds
from crowdsource_core.unwise.grid.frame import TileFrame
from flows.store.recipe import Recipe
from flows.store.run_folder import RunFolder, discard

if TYPE_CHECKING:
    from crowdsource_core.fit import FitResult
    from crowdsource_core.unwise.tile import Calibration, TileFit, TileImages
    from flows.store.previews import Preview


@dataclass(frozen=True)
class Attempt:
    """One try at one tile. Its token keeps its tasks and files apart from those of any other."""

    tile: str
    token: str
    recipe: Recipe
    run: Path
    version: str = __version__
    keep_images: bool = False
    astrometry: Offsets | None = None

    def key(self, step: str) -> str:
        """Dask groups and colours tasks by the first word."""
        return f"{step}-{self.tile}-{self.token}"

    def __dask_tokenize__(self) -> str:
        """Spares the driver from hashing the whole recipe for each task."""
        return self.key("attempt")

    def owns(self, key: str) -> bool:
        return f"{self.key('')}-" in f"{key}-"

    @property
    def scratch(self) -> Path:
        return RunFolder(self.run).staging / f"{self.tile}-{self.token}"


@dataclass(frozen=True)
class Staged:
    """What staging learnt about a tile, which decides the rest of its graph."""

    frame: TileFrame
    subregions: int
    origin: dict[str, Any] = field(default_factory=dict)
    """What the tile's table records of its coadds."""


@dataclass(frozen=True)
class Delivered:
    """The tile's table is in place."""

    warnings: tuple[str, ...]


def submit_stage(client: Client, attempt: Attempt) -> Future:
    """Resolves to `Staged`, or to `Delivered` if the tile is one subregion."""
    return client.submit(stage, attempt, key=attempt.key("stage"))


def submit_fit(client: Client, attempt: Attempt, staged: Staged) -> Future:
    """Resolves to `Delivered`."""
    frame = staged.frame
    calibration = Task(attempt.key("calibrate"), calibrate, attempt, frame)
    fits = [
        Task(f"{attempt.key('fit')}-{index}", fit, attempt, frame, TaskRef(calibration.key), index)
        for index in range(staged.subregions)
    ]
    table = Task(attempt.key("stitch"), stitch, attempt, staged, *(TaskRef(part.key) for part in fits))
    return client.get({task.key: task for task in (calibration, *fits, table)}, table.key, sync=False)


def stage(attempt: Attempt) -> Staged | Delivered:
    from crowdsource_core.fit.regions.subregions import plan_subregions
    from crowdsource_core.unwise.tile import fit_tile, prepare_tile
    from flows.store.previews import cut_preview
    from flows.tiles.staging import stage_images

    _make_scratch(attempt)
    recipe = attempt.recipe
    coadds = load_coadds(recipe.coadds, attempt.tile, recipe.bands)
    if attempt.astrometry:
        coadds = corrected(coadds, attempt.astrometry)
    subregions, images = plan_subregions(coadds.frame.shape, recipe.fit), prepare_tile(coadds)
    staged = Staged(coadds.frame, len(subregions), _origin(coadds))
    if len(subregions) == 1:  # a small cutout has nothing to share out
        fitted = fit_tile(coadds, recipe.fit, recipe.psf_dir, keep_images=True)
        return _deliver(attempt, staged, fitted, cut_preview(images, subregions[0], fitted))
    stage_images(images, attempt.scratch / "images.zarr")
    return staged


def calibrate(attempt: Attempt, frame: TileFrame) -> Calibration:
    from crowdsource_core.unwise.tile import calibrate_tile

    return calibrate_tile(_open_images(attempt, frame), attempt.recipe.fit, attempt.recipe.psf_dir)


def fit(attempt: Attempt, frame: TileFrame, calibration: Calibration, index: int) -> FitResult:
    from crowdsource_core.fit.regions.subregions import plan_subregions
    from crowdsource_core.unwise.tile import fit_tile_subregion
    from flows.store.previews import previewed

    recipe = attempt.recipe
    subregions = plan_subregions(frame.shape, recipe.fit)
    keep_images = attempt.keep_images or index == previewed(subregions)
    return fit_tile_subregion(
        _open_images(attempt, frame), calibration, subregions[index], recipe.fit, recipe.psf_dir, keep_images
    )


def stitch(attempt: Attempt, staged: Staged, *parts: FitResult) -> Delivered:
    from crowdsource_core.fit.regions.subregion_fit import joined
    from crowdsource_core.fit.regions.subregions import plan_subregions
    from crowdsource_core.unwise.tile import TileFit, stitch_tile
    from flows.store.previews import cut_preview, previewed

    frame, recipe = staged.frame, attempt.recipe
    subregions = plan_subregions(frame.shape, recipe.fit)
    fitted = TileFit.of(stitch_tile(frame, recipe.bands, parts), joined({}, parts, subregions))
    shown = previewed(subregions)
    preview = cut_preview(_open_images(attempt, frame), subregions[shown], parts[shown])
    return _deliver(attempt, staged, fitted, preview)


def _make_scratch(attempt: Attempt) -> None:
    if attempt.version != __version__:
        raise InputError(f"worker: other version (crowdsource-survey {__version__}, not {attempt.version})")
    try:
        attempt.scratch.mkdir(exist_ok=True)
    except FileNotFoundError:
        raise InputError(f"{attempt.run}: not visible to a worker (it must be on a shared disk)") from None


def _open_images(attempt: Attempt, frame: TileFrame) -> TileImages:
    from flows.tiles.staging import open_images

    return open_images(attempt.scratch / "images.zarr", frame, attempt.recipe.bands)


def _origin(coadds: Coadds) -> dict[str, Any]:
    frame = asdict(coadds.frame)
    del frame["band_shifts"]  # only the fit needs them, and the headers have each band's CRPIX
    return {"frame": frame, "headers": coadds.headers, "warnings": coadds.warnings}


def _deliver(attempt: Attempt, staged: Staged, fitted: TileFit, preview: Preview) -> Delivered:
    from crowdsource_core.catalog.files import with_provenance, write_catalog
    from flows.store.kept_images import write_images

    table, picture, images = (
        attempt.scratch / name for name in ("table.parquet", "preview.npz", "kept.zarr")
    )
    write_catalog(with_provenance(fitted.table, {"software_version": __version__, **staged.origin}), table)
    preview.save(picture)
    if attempt.keep_images:
        write_images(images, fitted, staged.frame, attempt.recipe.bands)
    folder = RunFolder(attempt.run)
    folder.accept_pictures(attempt.tile, picture, images if attempt.keep_images else None)
    folder.accept_table(attempt.tile, table)
    discard(attempt.scratch)
    return Delivered(staged.origin["warnings"])
