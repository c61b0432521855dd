"""The columns of `force --epochs`: each position in each epoch."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Columns
from crowdsource_core.catalog.flags import nearest_pixels
from crowdsource_core.epochs.forced import force_over_epochs
from crowdsource_core.errors import InputWarning
from crowdsource_core.fit import FitSettings
from crowdsource_core.fit.driver import Job, run_job
from crowdsource_core.fit.model.sources import Sources
from crowdsource_core.fit.regions.subregion_fit import Cutout
from crowdsource_core.fit.regions.targets import Targets
from crowdsource_core.io.motions import Motions
from crowdsource_core.io.positions import Positions
from crowdsource_core.limits import check_row_count

from .catalog import with_sky_shapes
from .coadds.epochs import Epochs, count_epochs, open_epochs
from .coadds.files import Base
from .coadds.noise import saturated_pixels
from .coadds.reading import Coadds
from .coadds.staging import StagedEpochs, stage_epochs
from .coadds.visits import mean_mjd, mjd_ranges
from .grid.frame import TileFrame
from .grid.motions import PIXEL_MAS, YEAR_DAYS, moved, north
from .images import TileImages, prepare_tile
from .tile import flags_of, tile_job
from .time_resolved import series_of


class Measurement(NamedTuple):
    epoch: int
    mjd_ranges: Array
    rows: Array
    """The positions that lie on the image."""
    columns: Columns
    """Of those; but `x` and `y` are of all."""


def measure_light_curves(
    targets: Positions,
    base: Base,
    tile: str,
    bands: Sequence[str],
    epochs: Epochs,
    settings: FitSettings,
    psf_dir: Path | None,
    threads: int,
) -> Iterator[Measurement]:
    check_row_count("the light curves", len(targets.ra) * count_epochs(base, tile, epochs))
    exposures, deep = open_epochs(base, tile, bands, epochs)
    masks: list[tuple[Array, ...]] = []
    with TemporaryDirectory(prefix="crowdsource-epochs-") as scratch:
        deep, staged = stage_epochs(exposures, deep, Path(scratch), partial(_note_masks, targets, masks))
        for message in deep.warnings:
            warnings.warn(message, InputWarning, stacklevel=3)
        frame, (x, y) = deep.frame, _pixels(deep.frame, targets, staged.ref_mjd)
        rows = np.flatnonzero(frame.contains(x, y))
        sources = Sources.at(x[rows], y[rows], np.zeros((len(rows), len(bands))))
        motion = _in_pixels(frame, sources, targets.motions, rows)
        job = _job(prepare_tile(deep), staged, Targets(sources), motion, settings, psf_dir)
        fitted = run_job(job, threads) if len(rows) else {}

    for index, (epoch, mask) in enumerate(zip(staged.epochs, masks, strict=True)):
        columns = {name: values[:, index] for name, values in fitted.items()}
        place = x + 1j * y
        place[rows] += columns.pop("shift", 0)
        if len(rows):
            columns = with_sky_shapes(frame, columns | {"x": x[rows], "y": y[rows]})
            columns |= flags_of(columns, bands, *(values[rows] for values in mask))
        place += complex(frame.x0 - epoch.frame.x0, frame.y0 - epoch.frame.y0)
        seen = epoch.frame.contains(place.real, place.imag)[rows]
        columns = {name: values[seen] for name, values in columns.items()} | {
            "x": place.real,
            "y": place.imag,
        }
        yield Measurement(epoch.number, epoch.mjd_ranges, rows[seen], columns)


def _job(
    images: TileImages,
    staged: StagedEpochs,
    targets: Targets,
    motion: Array,
    settings: FitSettings,
    psf_dir: Path | None,
) -> Job[Columns, Columns]:
    """The job that measures the targets. Each of its columns is (targets, epochs, …)."""
    job: Job = tile_job(images, settings, psf_dir)
    targets.check_density(job.subregions)

    def fit(cutout: Cutout) -> Columns:
        series = series_of(staged, images, cutout.subregion)
        return force_over_epochs(cutout, series, targets.sources, motion[targets.distinct])

    def stitch(parts: Sequence[Columns]) -> Columns:
        return targets.gathered(parts) | {
            "coincident": np.tile(targets.coincident[:, None], len(staged.epochs))
        }

    return replace(job, subregions=targets.subregions_among(job.subregions), fit=fit, stitch=stitch)


def at_date(targets: Positions, mjd: float) -> Positions:
    """Where the targets are at a date, without their parallax."""
    if (motions := targets.motions) is None or np.isnan(mjd):
        return targets
    years = (mjd - motions.mjd) / YEAR_DAYS
    return Positions(*moved(targets.ra, targets.dec, motions.pmra, motions.pmdec, years))


def _pixels(frame: TileFrame, targets: Positions, mjd: float) -> tuple[Array, Array]:
    return frame.to_pixel(*at_date(targets, mjd)[:2])


def _in_pixels(frame: TileFrame, sources: Sources, motions: Motions | None, rows: Array) -> Array:
    if motions is None:
        return np.zeros((len(rows), 3))
    velocity = (motions.pmdec + 1j * motions.pmra)[rows] * north(frame, sources.x, sources.y)
    return np.column_stack([velocity.real, velocity.imag, motions.parallax[rows]]) / PIXEL_MAS


def _note_masks(targets: Positions, masks: list[tuple[Array, ...]], coadds: Coadds) -> None:
    """Add an epoch's mask and coverage at the targets to `masks`."""
    check_row_count("the light curves", len(targets.ra) * (len(masks) + 1))
    x, y = np.nan_to_num(_pixels(coadds.frame, targets, mean_mjd(mjd_ranges(coadds))))
    pixel = nearest_pixels({"x": x, "y": y}, coadds.mask.shape)
    planes = zip(coadds.bands, coadds.image, coadds.n_m, coadds.n_u, strict=True)
    saturated = np.column_stack([saturated_pixels(*band, coadds.mask)[pixel] for band in planes])
    masks.append((coadds.mask[pixel], saturated, coadds.n_m[:, *pixel].T))
