"""The selection function."""

import os
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike, NDArray

from crowdsource_core.catalog.bands import BLUE, leading_bands
from crowdsource_core.errors import InputError
from crowdsource_core.fit.user_arrays import filled
from crowdsource_core.unwise.grid.tiles import primary_tile
from flows.products.selection.artificial import ArtificialSources, Cut
from flows.products.selection.completeness import Places
from flows.store.conditions import read_conditions, warn_of_early_tiles
from flows.store.run_folder import RunFolder


def detection_chance(
    run: str | os.PathLike[str],
    ra: ArrayLike,
    dec: ArrayLike,
    magnitude: ArrayLike,
    band: str = BLUE,
    *,
    cut: Cut | None = None,
    among: Cut | None = None,
) -> NDArray[np.float64]:
    """The chance that a source at a place has a row in a run's catalog, and that the row passes a cut.

    It allows for the depth, the glare of bright stars and the flags at that place.

    Args:
        run: A run folder with artificial sources.
        ra, dec, magnitude: Degrees and total Vega magnitudes, as numbers or arrays that broadcast together.
        band: That of the magnitudes.
        cut: A function such as `is_clean`, which says which rows of a tile's table to keep.
        among: A function that chooses the kind of source, from a table of the artificial sources' true
            `mag_*`, `radius` and `ordinary_colour`. By default they are points of ordinary colour.

    Returns:
        Chances from 0 to 1; NaN where the run has no image, or too few artificial sources of that
        kind and magnitude to tell.

    Example:
        >>> detection_chance("run", 150.49, 2.26, [15, 23]).round().tolist()
        [1.0, 0.0]
    """
    folder, band = RunFolder(run), band.lower()
    if band not in (bands := folder.plan()["settings"]["bands"]):
        raise InputError(f"{folder.path}: has no band {band!r}, only {' and '.join(bands)}")
    if band not in (tested := leading_bands(bands)):
        raise InputError(
            f"{folder.path}: artificial stars test only {' and '.join(tested)}; see the map depth_{band}"
        )
    if not all(each is None or callable(each) for each in (cut, among)):
        raise InputError("cut and among must be functions of a table, such as flows.is_clean")
    try:
        given = np.broadcast_arrays(_plain(ra, u.deg), _plain(dec, u.deg), _plain(magnitude, u.mag))
    except (TypeError, ValueError) as error:
        raise InputError(f"ra, dec and magnitude must be numbers, or arrays of one shape ({error})") from None
    (ra, dec, magnitude), done = (each.ravel() for each in given), folder.tiles_with_tables()
    if not any(folder.stars(tile).exists() for tile in done):
        remedy = folder.command("rerun", "--artificial-stars")
        raise InputError(f"{folder.path}: has no artificial stars; {remedy} adds them")
    known, chance, early = np.flatnonzero(np.isfinite(ra + dec + magnitude)), np.full(ra.shape, np.nan), 0
    owners, sources = primary_tile(ra[known], dec[known]), ArtificialSources(folder, bands, among)
    order = np.argsort(owners)
    tiles, starts = np.unique(owners[order], return_index=True)
    for tile, rows in zip(tiles.tolist(), np.split(known[order], starts)[1:], strict=True):
        if tile not in done:
            continue
        conditions = read_conditions(folder, tile, bands)
        x, y = conditions.frame.to_pixel(ra[rows], dec[rows])
        if not (inside := conditions.frame.contains(x, y)).any():
            continue
        rows, there, early = (
            rows[inside],
            conditions.at(x[inside], y[inside]),
            early + (not conditions.is_exact),
        )
        groups = (
            sources.under_cut(tile, band, cut, there) if cut else [(..., sources.completeness(tile, band))]
        )
        for group, completeness in groups:
            if completeness:
                places = Places(*(there[name][group, bands.index(band)] for name in Places._fields))
                chance[rows[group]] = completeness.chance(magnitude[rows[group]], places)
    warn_of_early_tiles(folder, early)
    return chance.reshape(given[0].shape)[()]


def _plain(values: Any, unit: u.Unit) -> NDArray[np.float64]:
    """Numbers in that unit, with NaN for masked ones."""
    return filled(values, np.nan).astype(float) * (getattr(values, "unit", None) or unit).to(unit)
