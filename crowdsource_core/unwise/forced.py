"""Fluxes at given positions, on the full-depth coadds or as light curves."""

import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from crowdsource_core import __version__
from crowdsource_core.arrays import Array, Columns
from crowdsource_core.catalog.columns import BAND_COLUMNS, GALAXY_SHAPE, forced_columns
from crowdsource_core.catalog.files import flat_columns, repeated_text, table_of, with_provenance
from crowdsource_core.catalog.flags import InfoFlag
from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.fit import FitSettings
from crowdsource_core.fit.model.sources import Sources
from crowdsource_core.io.positions import Positions, read_positions
from crowdsource_core.limits import check_row_count

from .coadds.epochs import each_epoch, load_full_depth, mjd_ranges
from .coadds.files import epoch_of, locate
from .coadds.reading import BANDS, Coadds, load_coadds
from .grid.frame import TileFrame
from .grid.tiles import is_primary
from .psf.models import psf_provenance
from .tile import find_sources, force_pixels

_SURROUNDINGS = 256  # pixels around the positions that are fitted too: beyond the reach of the PSF


def force_tile(
    positions: str | os.PathLike[str] | Any,
    base: str | os.PathLike[str],
    tile: str,
    *,
    epochs: Literal["all"] | Sequence[int] | None = None,
    bands: Sequence[str] = BANDS,
    settings: FitSettings | None = None,
    psf_dir: Path | None = None,
    threads: int = 1,
) -> pa.Table:
    """Measure a tile at the positions in a file, or in any table with `ra` and `dec` in degrees.

    There is a row for each position, in their order; with `epochs`, one for each position and epoch. The
    tile's other sources are found on the full-depth coadds, and fitted alongside.
    """
    targets, base, settings = _as_positions(positions), locate(base), settings or FitSettings()
    record = {"software_version": __version__, "psf": psf_provenance(psf_dir, bands), "fit": asdict(settings)}
    exposures, deep = _exposures(base, tile, bands, epochs)

    known = None
    if deep and (part := _around(deep, targets)):
        known = part.frame, find_sources(part, settings, psf_dir, threads)
    measured: list[Columns] = []
    said = set()
    for coadds in exposures:
        check_row_count("the light curves", len(targets.ra) * (len(measured) + 1))
        for message in coadds.warnings:
            if (cost := message.rpartition("(")[2]) not in said:
                warnings.warn(message, InputWarning, stacklevel=2)
                said.add(cost)
        measured.append(_measure(coadds, targets, known, settings, psf_dir, threads))
    return with_provenance(_table(measured, targets, tile, bands), record)


def _as_positions(positions: Any) -> Positions:
    if isinstance(positions, str | os.PathLike):
        return read_positions(positions)
    if isinstance(positions, Positions):
        return positions
    try:
        ra, dec = (_in_degrees(positions[name]) for name in ("ra", "dec"))
    except (KeyError, IndexError, TypeError, ValueError):
        raise InputError("the positions need the columns ra and dec, in degrees") from None
    if ra.ndim != 1 or ra.shape != dec.shape or (np.abs(dec) > 90).any() or np.isinf(ra).any():
        raise InputError("ra and dec must be lists of one length, in degrees")
    return Positions(ra, dec)


def _in_degrees(column: Any) -> Array:
    values = np.asarray(column, float)
    if hasattr(column, "filled"):
        values = np.where(column.mask, np.nan, values)
    unit = getattr(column, "unit", None)
    return np.atleast_1d(values * (1 if unit is None else unit.to("deg")))


def _exposures(
    base: str, tile: str, bands: Sequence[str], epochs: Any
) -> tuple[Iterable[Coadds], Coadds | None]:
    """The coadds to measure, and the full-depth ones if those are not they."""
    root = base if epoch_of(base) is None else base.rpartition("/")[0]
    if epochs is None:
        return [load_coadds(base, tile, bands)], None if root == base else load_full_depth(root, tile, bands)
    if (isinstance(epochs, str) and epochs != "all") or not len(epochs):
        raise InputError(f'epochs must be "all" or a list of numbers, not {epochs!r}')
    chosen = None if isinstance(epochs, str) else sorted(set(epochs))
    return each_epoch(root, tile, bands, chosen), load_full_depth(root, tile, bands)


def _on_image(frame: TileFrame, x: Array, y: Array) -> Array:
    return (x >= -0.5) & (x < frame.shape[1] - 0.5) & (y >= -0.5) & (y < frame.shape[0] - 0.5)


def _around(coadds: Coadds, targets: Positions) -> Coadds | None:
    """The part of the coadds that matters to the targets; None if they all miss it."""
    frame = coadds.frame
    x, y = frame.to_pixel(targets.ra, targets.dec)
    if not (seen := _on_image(frame, x, y)).any():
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
    coadds: Coadds,
    targets: Positions,
    known: tuple[TileFrame, Sources] | None,
    settings: FitSettings,
    psf_dir: Path | None,
    threads: int,
) -> Columns:
    count, shape = len(targets.ra), (len(targets.ra), len(coadds.bands))
    columns: Columns = {
        name: np.full(shape, np.nan if kind == "float32" else 0, kind) for name, kind, *_ in BAND_COLUMNS
    }
    columns["flags_info"][:] = InfoFlag.OFF_IMAGE | InfoFlag.NO_DATA
    columns |= {name: np.full(count, np.nan) for name in ("rchi2_joint", "snr_joint", *GALAXY_SHAPE)}
    columns["extended"] = np.zeros(count, bool)
    if part := _around(coadds, targets):
        neighbours = None
        if known:
            neighbours = known[1].moved(known[0].x0 - part.frame.x0, known[0].y0 - part.frame.y0)
        else:
            part = coadds  # whole, so that the subregions and the PSF are those of `fit_tile`
        pixels = np.column_stack(part.frame.to_pixel(targets.ra, targets.dec))
        seen = _on_image(part.frame, *pixels.T)
        fitted = force_pixels(part, pixels[seen], neighbours, settings, psf_dir, threads)
        for name, values in columns.items():
            values[seen] = fitted[name]

    first, last = mjd_ranges(coadds).T
    times = {"mjdmin": first, "mjdmax": last, "mjd": (first + last) / 2}
    columns = flat_columns(
        columns | {name: np.broadcast_to(mjd, shape) for name, mjd in times.items()}, coadds.bands
    )
    known = times["mjd"][np.isfinite(times["mjd"])]
    columns["x"], columns["y"] = coadds.frame.to_pixel(targets.ra, targets.dec)
    columns["mjd"] = np.full(count, known.mean() if known.size else np.nan)
    columns["epoch"] = np.full(count, -1 if coadds.epoch is None else coadds.epoch)
    return columns


def _table(measured: Sequence[Columns], targets: Positions, tile: str, bands: Sequence[str]) -> pa.Table:
    """Each position's epochs stand together."""
    columns = {name: np.stack([epoch[name] for epoch in measured], 1).ravel() for name in measured[0]}
    rows = columns["row"] = np.arange(len(targets.ra)).repeat(len(measured))
    columns["ra"], columns["dec"] = targets.ra[rows], targets.dec[rows]
    columns["primary"] = is_primary(tile, columns["ra"], columns["dec"])
    columns["coadd_id"] = repeated_text(tile, len(rows))
    if targets.ids is not None:
        columns["id"] = pa.array(targets.ids, pa.string()).take(rows)
    return table_of(columns, forced_columns(bands, has_ids=targets.ids is not None))
