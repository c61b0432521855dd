"""From a tile's epochs to its catalog of motions and light curves."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa

from crowdsource_core.arrays import Array, Columns
from crowdsource_core.catalog.bands import BANDS, DEFAULT_BANDS, bands_with_epochs, check_bands
from crowdsource_core.catalog.columns import CURVE_PLACE_COLUMNS, curve_columns, motion_columns
from crowdsource_core.catalog.curves import with_light_curves
from crowdsource_core.catalog.files import flat_columns, table_of
from crowdsource_core.epochs.series import Dates, Series
from crowdsource_core.epochs.subregion import fit_over_epochs
from crowdsource_core.errors import InputWarning
from crowdsource_core.fit import FitResult, FitSettings
from crowdsource_core.fit.driver import Job, run_job
from crowdsource_core.fit.regions.stitching import stitch_results
from crowdsource_core.fit.regions.subregion_fit import Cutout
from crowdsource_core.fit.regions.subregions import Subregion

from .catalog import build_catalog
from .coadds.astrometry import read_astrometry
from .coadds.epochs import Epochs, open_epochs
from .coadds.files import GivenBase, locate
from .coadds.reading import Coadds
from .coadds.staging import StagedEpochs, stage_epochs
from .grid.frame import TileFrame
from .grid.motions import PIXEL_MAS, YEAR_DAYS, north, parallax_factors
from .grid.tiles import tile_frame
from .images import TileImages, prepare_tile
from .reference.dates import CRYOGENIC_MJD
from .reference.stars import reference_provenance
from .tile import TileFit, tied, tile_job, with_flags


def fit_tile_epochs(
    base: GivenBase,
    tile: str,
    *,
    epochs: Epochs = "all",
    bands: Sequence[str] = DEFAULT_BANDS,
    settings: FitSettings | None = None,
    psf_dir: Path | None = None,
    astrometry: str | os.PathLike[str] | None = None,
    threads: int = 1,
    reference: str | os.PathLike[str] | None = None,
) -> pa.Table:
    """Fit a tile at full depth, with each source's motion, parallax and light curve.

    Args:
        base: The folder or URL that holds e000, e001 and so on. The epochs are unpacked into the system's
            temporary folder meanwhile.
        tile: A tile's id.
        epochs: "all", or their numbers.
        astrometry: A table of corrected CRPIX.
        bands: The bands to fit together.
        settings: How to fit; by default `FitSettings()`.
        psf_dir: A folder of the official PSF models; by default the built-in ones are used.
        threads: How many subregions to fit at once.
        reference: A table or a HATS catalog, such as Gaia, to tie the places, motions and parallaxes to.

    Returns:
        The table of `fit_tile`, with motions in mas a year, `parallax` in mas, and the nested `lightcurve`.

    Example:
        >>> fit_tile_epochs("coadds", "1497p015", epochs=[0])["lightcurve"][0].as_py()["mjd"]
        [56001.0]
    """
    settings = settings or FitSettings()
    record = reference_provenance(reference)
    deep, fitted = read_and_fit(base, tile, epochs, bands, settings, psf_dir, astrometry, threads)
    return tied(fitted, deep, settings, record).table


def read_and_fit(
    base: GivenBase,
    tile: str,
    epochs: Epochs,
    bands: Sequence[str],
    settings: FitSettings,
    psf_dir: Path | None,
    astrometry: str | os.PathLike[str] | None,
    threads: int,
    keep_images: bool = False,
) -> tuple[Coadds, TileFit]:
    """The full-depth coadds, and the fit."""
    check_bands(bands)
    offsets = read_astrometry(astrometry, bands).of_tile(tile_frame(tile).tile) if astrometry else None
    with TemporaryDirectory(prefix="crowdsource-epochs-") as scratch:
        deep, staged = stage_epochs(*open_epochs(locate(base), tile, bands, epochs), Path(scratch))
        deep = deep.corrected(offsets) if offsets else deep
        for message in deep.warnings:
            warnings.warn(message, InputWarning, stacklevel=3)
        return deep, run_job(epochs_job(prepare_tile(deep), staged, settings, psf_dir, keep_images), threads)


def epochs_job(
    images: TileImages, epochs: StagedEpochs, settings: FitSettings, psf_dir: Path | None, keep_images: bool
) -> Job[FitResult, TileFit]:
    """`tile_job`, with each source's motion and light curve."""
    job = tile_job(images, settings, psf_dir, keep_images)

    def fit(cutout: Cutout) -> FitResult:
        result = fit_over_epochs(cutout, series_of(epochs, images, cutout.subregion))
        return replace(result, columns=with_flags(result.columns, images, cutout.subregion.box))

    def stitch(parts: Sequence[FitResult]) -> TileFit:
        whole = stitch_results(parts, job.subregions)
        return TileFit.of(_catalog(images.frame, images.bands, epochs, whole.columns), whole)

    return replace(job, fit=fit, stitch=stitch)


def series_of(epochs: StagedEpochs, images: TileImages, subregion: Subregion) -> Series:
    mjds = epochs.mjds
    years = (np.append(mjds, epochs.mjd_range) - epochs.ref_mjd) / YEAR_DAYS
    depth = np.array([epoch.depth for epoch in epochs.epochs]).T
    return Series(
        read=partial(epochs.read, box=subregion.box),
        dates=Dates(years[: len(mjds)], parallax_factors(images.frame, *subregion.centre, mjds)),
        sigma=np.array([np.median(band[band > 0]) ** -0.5 if band.any() else 1.0 for band in depth]),
        shot_level=np.array([BANDS[band].shot_level for band in images.leading]),
        span=(np.fmin.reduce(years, initial=0), np.fmax.reduce(years, initial=0)),
        year_of_followers=float(np.nan_to_num(CRYOGENIC_MJD - epochs.ref_mjd)) / YEAR_DAYS,
    )


def _catalog(frame: TileFrame, bands: Sequence[str], epochs: StagedEpochs, fitted: Columns) -> pa.Table:
    curves = {"flux": fitted.pop("curve"), "dflux": fitted.pop("dcurve")}
    up = north(frame, fitted["x"], fitted["y"])
    motion, errors = _on_sky(*(fitted[name] for name in ("vx", "vy", "dvx", "dvy")), up)
    on_sky = dict(zip(("pmra", "pmdec", "dpmra", "dpmdec"), (*motion, *errors), strict=True))
    on_sky |= {name: fitted[name] for name in ("parallax", "dparallax")}
    along = (each for name in ("places", "dplaces") for each in fitted.pop(name).swapaxes(0, 1))
    places = PIXEL_MAS * np.concatenate(_on_sky(*along, up[:, None].astype(np.complex64)))
    timed = bands_with_epochs(bands)
    columns = flat_columns({"rchi2_curve": fitted.pop("rchi2_curve")}, timed)
    columns |= {name: values for name, values in fitted.items() if values.ndim == 1} | {
        name: PIXEL_MAS * values for name, values in on_sky.items()
    }
    columns["ref_mjd"] = np.full(len(up), epochs.ref_mjd)
    table, more = build_catalog(frame, bands, fitted), table_of(columns, motion_columns(timed))
    table = pa.Table.from_arrays(
        [*table.columns, *more.columns], schema=pa.schema([*table.schema, *more.schema])
    )
    dates = {"epoch": np.array([epoch.number for epoch in epochs.epochs]), "mjd": epochs.mjds}
    dates |= {column.name: values for column, values in zip(CURVE_PLACE_COLUMNS, places, strict=True)}
    return with_light_curves(table, dates | flat_columns(curves, timed), curve_columns(timed))


def _on_sky(*values: Array) -> Array:
    """From x, y, their errors and the direction of north, the same towards the east and the north."""
    x, y, dx, dy, up = values
    shift = (x + 1j * y) / up
    errors = np.hypot(dx * up.imag, dy * up.real), np.hypot(dx * up.real, dy * up.imag)
    return np.array([(shift.imag, shift.real), errors])
