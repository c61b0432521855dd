"""Fluxes at given positions, on the full-depth coadds or as light curves."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from crowdsource_core.arrays import Array, Columns
from crowdsource_core.catalog.bands import DEFAULT_BANDS, bands_with_epochs, leading_bands
from crowdsource_core.catalog.columns import (
    BAND_COLUMNS,
    EPOCH_ERROR,
    FORCED_COLUMNS,
    GALAXY_SHAPE,
    forced_columns,
)
from crowdsource_core.catalog.files import flat_columns, table_of
from crowdsource_core.catalog.flags import InfoFlag
from crowdsource_core.catalog.provenance import with_provenance
from crowdsource_core.errors import InputWarning
from crowdsource_core.fit import FitSettings
from crowdsource_core.io.positions import Positions, read_positions
from crowdsource_core.io.user_columns import with_user_columns

from .coadds.epochs import load_full_depth, open_epochs
from .coadds.files import Base, GivenBase, locate, root_of
from .coadds.reading import Coadds, load_coadds
from .coadds.visits import mean_mjd, mjd_ranges
from .grid.motions import PIXEL_MAS, YEAR_DAYS
from .grid.tiles import is_primary, tile_frame
from .light_curves import Measurement, at_date, measure_light_curves
from .provenance import tile_provenance
from .tile import find_sources, force_pixels

_SURROUNDINGS = 256  # pixels around the positions that are fitted too: beyond the reach of the PSF


def force_tile(
    positions: str | os.PathLike[str] | Any,
    base: GivenBase,
    tile: str,
    *,
    epochs: Literal["all"] | Sequence[int] | None = None,
    bands: Sequence[str] = DEFAULT_BANDS,
    settings: FitSettings | None = None,
    psf_dir: Path | None = None,
    threads: int = 1,
) -> pa.Table:
    """Measure a tile at given positions. Its other sources are found at full depth, and fitted alongside.

    Args:
        positions: A file, a SkyCoord, or any table with `ra` and `dec` in degrees. They follow its proper
            motions to the date of each coadd.
        base: The folder, archive or URL of the coadds.
        tile: A tile's id.
        epochs: "all", or the numbers of the epochs to measure; by default, the full-depth coadds.
        bands: The bands to fit together.
        settings: How to fit; by default `FitSettings()`.
        psf_dir: A folder of the official PSF models; by default the built-in ones are used.
        threads: How many subregions to fit at once.

    Returns:
        An Arrow table with a row for each position, or each position and epoch, in their order. Fluxes are in
        Vega nanomaggies.

    Example:
        >>> force_tile({"ra": [150.49], "dec": [2.26]}, "coadds", "1497p015")["row"].to_pylist()
        [0]
    """
    targets, base, settings = read_positions(positions), locate(base), settings or FitSettings()
    record = tile_provenance(settings, psf_dir, bands)
    if epochs is None:
        columns = [
            _all_columns(
                *_measure(targets, base, load_coadds(base, tile, bands), settings, psf_dir, threads), bands
            )
        ]
    else:
        timed, untimed = bands_with_epochs(bands), {}
        if len(timed) < len(bands):  # each epoch's row gets their full-depth values
            deep = open_epochs(base, tile, bands, epochs)[1]
            assert deep is not None
            untimed = _all_columns(*_measure(targets, root_of(base), deep, settings, psf_dir, threads), bands)
        own = settings.of_bands([bands.index(band) for band in timed], len(bands))
        measured = measure_light_curves(targets, base, tile, timed, epochs, own, psf_dir, threads)
        columns = [untimed | _all_columns(*each, timed) for each in measured]
    table = _table(columns, targets, tile, bands, has_epochs=epochs is not None)
    return with_provenance(_with_own_columns(table, targets), record)


def with_rows(table: pa.Table, rows: Array) -> pa.Table:
    """The table of some of the positions, numbered by their `rows` among all."""
    return table.set_column(0, table.field("row"), pa.array(rows.astype(np.int64)).take(table["row"]))


def unmeasured(
    targets: Positions, rows: Array, tile: str | None, bands: Sequence[str], *, has_epochs: bool
) -> pa.Table:
    """A blank row for each of some positions: those of a tile that failed, or those in no tile."""
    some = Positions(targets.ra[rows], targets.dec[rows])
    x, y = tile_frame(tile).to_pixel(some.ra, some.dec) if tile else np.full((2, len(rows)), np.nan)
    columns = _all_columns(-1, np.full((len(bands), 2), np.nan), rows[:0], {"x": x, "y": y}, bands)
    if tile:
        columns |= {f"flags_info_{band}": np.full(len(rows), InfoFlag.NO_DATA) for band in bands}
    return with_rows(_table([columns], some, tile, bands, has_epochs=has_epochs), rows)


def gathered(parts: Sequence[pa.Table], targets: Positions) -> pa.Table:
    """Tables with no ids, as one in the order of the positions."""
    table = pa.concat_tables(parts)
    table = table.take(np.argsort(table["row"].to_numpy(), kind="stable"))
    if targets.ids is None:
        return _with_own_columns(table, targets)
    field = pa.field(FORCED_COLUMNS[1].name, pa.string(), metadata=FORCED_COLUMNS[1].notes)
    table = table.add_column(1, field, pa.array(targets.ids, pa.string()).take(table["row"]))
    return _with_own_columns(table, targets)


def _with_own_columns(table: pa.Table, targets: Positions) -> pa.Table:
    return (
        table
        if targets.columns is None
        else with_user_columns(table, targets.columns, table["row"].to_numpy())
    )


def _around(coadds: Coadds, targets: Positions) -> Coadds | None:
    """The part of the coadds that matters to the targets; None if they all miss it."""
    frame = coadds.frame
    x, y = frame.to_pixel(targets.ra, targets.dec)
    if not (seen := frame.contains(x, y)).any():
        return None
    rows, columns = (
        slice(max(int(along[seen].min()) - _SURROUNDINGS, 0), int(along[seen].max()) + _SURROUNDINGS)
        for along in (y, x)
    )
    names = "image", "invvar", "n_m", "n_u", "mask"
    planes: dict[str, Any] = {
        name: np.ascontiguousarray(getattr(coadds, name)[..., rows, columns]) for name in names
    }
    part = replace(frame, shape=planes["mask"].shape, x0=frame.x0 + columns.start, y0=frame.y0 + rows.start)
    return replace(coadds, frame=part, **planes)


def _measure(
    targets: Positions,
    base: Base,
    coadds: Coadds,
    settings: FitSettings,
    psf_dir: Path | None,
    threads: int,
) -> Measurement:
    """Measure one set of coadds. If they are an epoch's, the neighbours come from the full-depth ones."""
    tile, bands = coadds.frame.tile, coadds.bands
    deep = None if root_of(base) == base else load_full_depth(root_of(base), tile, bands)
    for message in {message.rpartition("(")[2]: message for message in reversed(coadds.warnings)}.values():
        warnings.warn(message, InputWarning, stacklevel=3)
    mjd = _date_of(mjd_ranges(coadds), bands)
    if np.isnan(mjd) and targets.motions and np.any(targets.motions[:2]):
        undated = f"{base}: the coadds of {tile} have no MJDMIN and MJDMAX, so the positions do not move"
        warnings.warn(undated, InputWarning, stacklevel=3)
    motions, targets = targets.motions, at_date(targets, mjd)
    x, y = coadds.frame.to_pixel(targets.ra, targets.dec)
    rows, columns = np.flatnonzero(coadds.frame.contains(x, y)), {}
    if part := _around(coadds, targets):
        neighbours = None
        if deep and (known := _around(deep, targets)):
            shift = known.frame.x0 - part.frame.x0, known.frame.y0 - part.frame.y0
            neighbours = find_sources(known, settings, psf_dir, threads).moved(*shift)
        else:
            part = coadds  # whole, so that the subregions and the PSF are those of `fit_tile`
        pixels = np.column_stack(part.frame.to_pixel(targets.ra[rows], targets.dec[rows]))
        columns = force_pixels(part, pixels, neighbours, settings, psf_dir, threads)
        if motions:
            speed = np.hypot(motions.pmra, motions.pmdec)[rows] / PIXEL_MAS / YEAR_DAYS
            columns |= _streak_errors(columns, np.outer(speed, np.nan_to_num(np.diff(mjd_ranges(coadds)))))
    return Measurement(
        -1 if coadds.epoch is None else coadds.epoch, mjd_ranges(coadds), rows, columns | {"x": x, "y": y}
    )


def _streak_errors(columns: Columns, length: Array) -> Columns:
    """The errors and flags of movers that are streaks of so many pixels, of which a point misses some light.

    A streak longer than a star is wide may have been fitted as several neighbours, which then take its light.
    """
    from scipy.special import erf

    half = (length / (4 * columns["fwhm"] / 2.355)).clip(1e-3)
    missed = columns["flux"] * (half / (np.sqrt(np.pi) / 2 * erf(half)) - 1)
    flags = columns["flags_info"] | (length > columns["fwhm"]) * np.int16(InfoFlag.POOR_FIT)
    return {name: np.hypot(columns[name], missed) for name in ("dflux_total", "dflux_model")} | {
        "flags_info": flags
    }


def _date_of(ranges: Array, bands: Sequence[str]) -> float:
    """That of the bands which give the places."""
    return mean_mjd(ranges[np.isin(bands, leading_bands(bands))])


def _all_columns(epoch: int, mjds: Array, rows: Array, fitted: Columns, bands: Sequence[str]) -> Columns:
    """A measurement's columns, with blanks for the positions that are off the image."""
    count, shape = len(fitted["x"]), (len(fitted["x"]), len(bands))
    columns: Columns = {
        name: np.full(shape, np.nan if kind == "float32" else 0, kind)
        for name, kind, *_ in (*BAND_COLUMNS, EPOCH_ERROR)
    }
    columns["flags_info"][:] = InfoFlag.OFF_IMAGE | InfoFlag.NO_DATA
    columns |= {
        name: np.full(count, np.nan) for name in ("rchi2_joint", "snr_joint", "p_extended", *GALAXY_SHAPE)
    }
    columns["extended"] = np.zeros(count, bool)
    for name in columns.keys() & fitted.keys():
        columns[name][rows] = fitted[name]
    times = {"mjdmin": mjds[:, 0], "mjdmax": mjds[:, 1], "mjd": mjds.mean(1)}
    columns = flat_columns(
        columns | {name: np.broadcast_to(mjd, shape) for name, mjd in times.items()}, bands
    )
    return columns | {
        "x": fitted["x"],
        "y": fitted["y"],
        "mjd": np.full(count, _date_of(mjds, bands)),
        "epoch": np.full(count, epoch),
    }


def _table(
    measured: Sequence[Columns],
    targets: Positions,
    tile: str | None,
    bands: Sequence[str],
    *,
    has_epochs: bool,
) -> pa.Table:
    """The table of some measurements, in which each position's epochs stand together."""
    columns = {name: np.stack([epoch[name] for epoch in measured], 1).ravel() for name in measured[0]}
    rows = columns["row"] = np.arange(len(targets.ra)).repeat(len(measured))
    columns["ra"], columns["dec"] = targets.ra[rows], targets.dec[rows]
    columns["primary"] = (
        is_primary(tile, columns["ra"], columns["dec"]) if tile else np.zeros(len(rows), bool)
    )
    columns["coadd_id"] = pa.repeat(tile or "", len(rows))
    if targets.ids is not None:
        columns["id"] = pa.array(targets.ids, pa.string()).take(rows)
    return table_of(columns, forced_columns(bands, has_ids=targets.ids is not None, has_epochs=has_epochs))
