"""What the coadds show at some places of one tile. They are read once for all the places."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from astropy.table import Table

from crowdsource_core.arrays import Array, Box, Columns, Image
from crowdsource_core.catalog.columns import GALAXY_SHAPE
from crowdsource_core.errors import InputError
from crowdsource_core.unwise.coadds.epochs import open_epochs
from crowdsource_core.unwise.coadds.reading import Coadds, load_coadds
from crowdsource_core.unwise.coadds.stacking import Stack, overlap
from crowdsource_core.unwise.coadds.visits import mean_mjd, mjd_ranges
from crowdsource_core.unwise.grid.frame import PIXEL_ARCSEC, TileFrame
from crowdsource_core.unwise.grid.motions import PIXEL_MAS, YEAR_DAYS, north
from crowdsource_core.unwise.images import TileImages, prepare_tile
from crowdsource_core.unwise.redrawing import redraw
from flows.products.histories import track
from flows.products.show.catalogs import Catalog, Place
from flows.store.recipe import Recipe

_ARCMIN_RANGE = 0.2, 20.0
_AROUND_TRACK, _STREAK_STEP = 6, 1.2  # pixels


@dataclass(frozen=True)
class Stamps:
    """A source's surroundings in each epoch, as (epochs, bands, side, side)."""

    image: Image
    weight: Image
    mjds: Array


@dataclass(frozen=True)
class Evidence:
    place: Place
    pixel: complex
    bands: tuple[str, ...]
    table: Table
    """The rows of the tile."""
    nearest: Table | None
    model: Image
    residual: Image
    """These two are in units of each band's noise."""
    origin: tuple[int, int]
    stamps: Stamps | None


def check_side(arcmin: float) -> None:
    if not _ARCMIN_RANGE[0] <= arcmin <= _ARCMIN_RANGE[1]:
        raise InputError("the picture's side must be from {:g} to {:g} arcminutes".format(*_ARCMIN_RANGE))


def gather_evidence(catalog: Catalog, places: Sequence[Place], arcmin: float) -> Iterator[Evidence]:
    recipe, (frame, table) = catalog.recipe, catalog.rows(places[0].tile)
    pixels = [complex(*frame.to_pixel(each.ra, each.dec)) for each in places]
    rows = table["x"].value + 1j * table["y"].value
    nearest = [table[[np.abs(rows - pixel).argmin()]] if len(table) else None for pixel in pixels]
    windows = [_window(frame, row) for row in nearest if row is not None and "lightcurve_mjd" in row.colnames]
    deep, stamps = _read(recipe, frame.tile, windows)
    if max(abs(deep.frame.x0 - frame.x0), abs(deep.frame.y0 - frame.y0)) > 0.5:
        raise InputError(f"{recipe.coadds}: its coadds of {frame.tile} are no longer those that were fitted")
    images, reach = prepare_tile(deep), round(arcmin * 30 / PIXEL_ARCSEC)
    for index, (place, pixel, row) in enumerate(zip(places, pixels, nearest, strict=True)):
        middle = np.clip(np.rint([pixel.imag, pixel.real]).astype(int), 0, np.subtract(deep.frame.shape, 1))
        down, across = (
            slice(max(at - reach, 0), min(at + reach + 1, side))
            for at, side in zip(middle.tolist(), deep.frame.shape, strict=True)
        )
        model, residual = _redrawn(recipe, images, table, (down, across))
        origin, own = (across.start, down.start), stamps[index] if stamps else None
        yield Evidence(place, pixel, recipe.bands, table, row, model, residual, origin, own)


def _window(frame: TileFrame, row: Table) -> TileFrame:
    """The pixels around a row's whole track."""
    source = row[0]
    travel = np.abs(np.nan_to_num(track(source, source["lightcurve_mjd"]))).max(initial=0) / PIXEL_MAS
    reach = _AROUND_TRACK + min(round(travel), 50)
    x0, y0 = (start + round(source[axis]) - reach for start, axis in ((frame.x0, "x"), (frame.y0, "y")))
    return replace(frame, shape=(2 * reach + 1, 2 * reach + 1), x0=x0, y0=y0)


def _read(recipe: Recipe, tile: str, windows: Sequence[TileFrame]) -> tuple[Coadds, list[Stamps]]:
    if not recipe.epochs:
        return load_coadds(recipe.coadds, tile, recipe.bands), []
    (epochs, deep), stack = open_epochs(recipe.coadds, tile, recipe.bands, recipe.epochs), Stack()
    cuts, mjds = [], []
    for coadds in epochs:
        if deep is None:
            stack.add(coadds)
        cuts.append([_cut(coadds, window) for window in windows])
        mjds.append(mean_mjd(mjd_ranges(coadds)))
    planes = (np.stack(each, 1) for each in zip(*cuts, strict=True))
    return deep or stack.coadds(), [Stamps(image, weight, np.array(mjds)) for image, weight in planes]


def _cut(coadds: Coadds, window: TileFrame) -> Image:
    planes = np.zeros((2, len(coadds.bands), *window.shape), np.float32)
    there, here = overlap(coadds.frame, window)
    planes[..., *here] = coadds.image[:, *there], coadds.invvar[:, *there]
    return np.where(np.isfinite(planes).all(0), planes, 0)


def _with_streaks(rows: Columns, table: Table, frame: TileFrame) -> Columns:
    """In the full depth a fast mover is a streak, which is drawn as a row of points."""
    mjds, (x, y) = table["lightcurve_mjd"].value, (rows["x"], rows["y"])
    first, last = np.fmin.reduce(mjds, axis=None), np.fmax.reduce(mjds, axis=None)
    speed = np.hypot(table["pmra"].value, table["pmdec"].value)
    is_sure = speed > 5 * np.hypot(table["dpmra"].value, table["dpmdec"].value)
    steps = np.nan_to_num(speed * is_sure * (last - first) / YEAR_DAYS / PIXEL_MAS / _STREAK_STEP)
    counts = np.ceil(steps + 0.3).astype(int).clip(1, 50)
    rows = {name: np.repeat(values, counts, axis=0) for name, values in rows.items()}
    for row, end in zip(np.flatnonzero(counts > 1), counts.cumsum()[counts > 1], strict=True):
        own, dates = slice(end - counts[row], end), np.linspace(first, last, counts[row])
        shift = track(table[row], dates) * north(frame, x[row], y[row]) / PIXEL_MAS
        rows["x"][own], rows["y"][own] = x[row] + shift.real, y[row] + shift.imag
        rows["flux_model"][own] /= counts[row]
    return rows


def _redrawn(recipe: Recipe, images: TileImages, table: Table, view: Box) -> tuple[Image, Image]:
    rows = {name: table[name].value for name in ("x", "y", "extended", *GALAXY_SHAPE)}
    rows["flux_model"] = np.column_stack([table[f"flux_model_{band}"].value for band in recipe.bands])
    if "lightcurve_mjd" in table.colnames:
        rows = _with_streaks(rows, table, images.frame)
    model, sky = redraw(images, rows, view, recipe.fit, recipe.psf_dir)
    data, weight = images.image[:, *view], images.weight[:, *view]
    scale = np.sqrt([np.median(band[band > 0]) if band.any() else 0 for band in weight])[:, None, None]
    return model * scale, (np.where(weight > 0, data, np.nan) - model - sky) * scale
