"""One tile as Dask tasks: stage, calibrate, fit each subregion, stitch.

The science is imported inside the tasks, because the driver and the scheduler load this module too.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dask.task_spec import Task, TaskRef
from distributed import Client, Future

from crowdsource_core import __version__
from crowdsource_core.errors import InputError
from crowdsource_core.unwise.coadds import read_coadds
from crowdsource_core.unwise.frame import TileFrame
from flows.recipe import Recipe
from flows.run_folder import RunFolder, discard

if TYPE_CHECKING:
    import pyarrow as pa

    from crowdsource_core.unwise.tile import Calibration, TileImages


@dataclass(frozen=True)
class Attempt:
    """One try at one tile. Its token keeps its tasks and files apart from those of any other."""

    tile: str
    token: str
    recipe: Recipe
    run: Path
    version: str = __version__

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


def submit_stage(client: Client, attempt: Attempt) -> Future:
    """Resolves to `Staged`, or to None if the tile is already finished."""
    return client.submit(stage, attempt, key=attempt.key("stage"))


def submit_fit(client: Client, attempt: Attempt, staged: Staged) -> Future:
    """Resolves to None once the tile's table is in place."""
    frame = staged.frame
    calibration = Task(attempt.key("calibrate"), calibrate, attempt, frame)
    fits = [
        Task(f"{attempt.key('fit')}-{index}", fit, attempt, frame, TaskRef(calibration.key), index)
        for index in range(staged.subregions)
    ]
    table = Task(attempt.key("stitch"), stitch, attempt, frame, *(TaskRef(part.key) for part in fits))
    return client.get({task.key: task for task in (calibration, *fits, table)}, table.key, sync=False)


def stage(attempt: Attempt) -> Staged | None:
    from crowdsource_core.fit.subregions import plan_subregions
    from crowdsource_core.unwise.tile import fit_tile, prepare_tile
    from flows.staging import stage_images

    _make_scratch(attempt)
    recipe = attempt.recipe
    coadds = read_coadds(recipe.coadds, attempt.tile, recipe.bands)
    subregions = len(plan_subregions(coadds.frame.shape, recipe.fit))
    if subregions == 1:  # a small cutout has nothing to share out
        _deliver(attempt, fit_tile(coadds, recipe.fit, recipe.psf_dir).table)
        return None
    stage_images(prepare_tile(coadds), attempt.scratch / "images.zarr")
    return Staged(coadds.frame, subregions)


def calibrate(attempt: Attempt, frame: TileFrame) -> Calibration:
    from crowdsource_core.unwise.tile import calibrate_tile

    return calibrate_tile(_open_images(attempt, frame), attempt.recipe.fit, attempt.recipe.psf_dir)


def fit(attempt: Attempt, frame: TileFrame, calibration: Calibration, index: int) -> dict[str, Any]:
    from crowdsource_core.fit.subregions import plan_subregions
    from crowdsource_core.unwise.tile import fit_tile_subregion

    recipe = attempt.recipe
    subregion = plan_subregions(frame.shape, recipe.fit)[index]
    return fit_tile_subregion(
        _open_images(attempt, frame), calibration, subregion, recipe.fit, recipe.psf_dir
    )


def stitch(attempt: Attempt, frame: TileFrame, *parts: dict[str, Any]) -> None:
    from crowdsource_core.unwise.tile import stitch_tile

    _deliver(attempt, stitch_tile(frame, attempt.recipe.bands, list(parts)))


def _make_scratch(attempt: Attempt) -> None:
    if attempt.version != __version__:
        raise InputError(f"worker: other version (crowdsource-survey {__version__}, not {attempt.version})")
    try:
        attempt.scratch.mkdir(exist_ok=True)
    except FileNotFoundError:
        raise InputError(f"{attempt.run}: not visible to a worker (it must be on a shared disk)") from None


def _open_images(attempt: Attempt, frame: TileFrame) -> TileImages:
    from flows.staging import open_images

    return open_images(attempt.scratch / "images.zarr", frame, attempt.recipe.bands)


def _deliver(attempt: Attempt, table: pa.Table) -> None:
    from crowdsource_core.unwise.catalog import write_catalog

    finished = attempt.scratch / "table.parquet"
    write_catalog(table, finished)
    RunFolder(attempt.run).accept_table(attempt.tile, finished)
    discard(attempt.scratch)
