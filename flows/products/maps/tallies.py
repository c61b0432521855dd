"""What each tile adds to the HEALPix pixels that it owns."""

import logging
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from astropy.coordinates import Angle, Latitude, Longitude
from cdshealpix import cone_search, healpix_to_lonlat, lonlat_to_healpix
from numpy.typing import NDArray

from crowdsource_core.catalog.bands import leading_bands
from crowdsource_core.catalog.magnitudes import to_magnitude
from crowdsource_core.catalog.provenance import provenance_of
from crowdsource_core.errors import InputError
from crowdsource_core.unwise.footprint import Footprint, cells_of
from crowdsource_core.unwise.grid.frame import PIXEL_ARCSEC, TileFrame
from crowdsource_core.unwise.grid.tiles import is_primary
from flows.store.run_folder import RunFolder
from flows.store.tile_tables import frame_of, read_checked, read_tile

log = logging.getLogger(__name__)

ORDER = 8
PIXELS = 12 * 4**ORDER
SQUARE_DEGREES = 4 * np.pi * np.degrees(1) ** 2 / PIXELS
MAGNITUDE_EDGES = np.arange(6, 22.01, 0.25)
_SAMPLES_ACROSS = 100  # a full tile; so a pixel's coverage is good to about a per cent at an edge
_BATCH, _THREADS = 500, 2

Sums = dict[str, tuple[NDArray, NDArray]]
"""For each quantity, the pixels that it is added to, and the amounts."""


@dataclass(frozen=True)
class Tallies:
    sums: dict[str, NDArray]
    """`covered` (in pixels), `rows`, and for each band `masked`, `measured`, `error` and `frames`."""
    stars: dict[str, NDArray]
    """For each band, of any unmasked artificial stars: (pixels, those added and those found, magnitudes)."""


def tally(folder: RunFolder, tiles: Sequence[str], bands: Sequence[str]) -> Tallies:
    names = [f"{name}_{band}" for name in ("masked", "measured", "error", "frames") for band in bands]
    total = Tallies({name: np.zeros(PIXELS) for name in ("covered", "rows", *names)}, {})
    with ThreadPoolExecutor(_THREADS) as pool:
        for start in range(0, len(tiles), _BATCH):
            if start and not start % (4 * _BATCH):
                log.info("Read %d of %d tiles", start, len(tiles))
            for sums, stars in pool.map(
                lambda tile: _of_tile(folder, tile, bands), tiles[start : start + _BATCH]
            ):
                for name, (pixels, amounts) in sums.items():
                    np.add.at(total.sums[name], pixels, amounts)
                if stars is not None:
                    _add_stars(total.stars, stars, leading_bands(bands))
    return total


def pixel_of(ra: NDArray, dec: NDArray) -> NDArray:
    if not len(ra):
        return np.zeros(0, np.intp)
    return lonlat_to_healpix(Longitude(ra, "deg"), Latitude(dec, "deg"), ORDER, num_threads=1).astype(np.intp)


def _of_tile(folder: RunFolder, tile: str, bands: Sequence[str]) -> tuple[Sums, pa.Table | None]:
    by_band = [f"{name}_{band}" for name in ("dflux_total", "nm", "flags_unwise") for band in bands]
    table = read_tile(folder, tile, ["ra", "dec", "primary", *by_band])
    frame = frame_of(
        tile, table if provenance_of(table.schema) else read_tile(folder, tile, ["x", "y", "ra", "dec"])
    )
    rows = {name: table[name].to_numpy()[table["primary"].to_numpy()] for name in ("ra", "dec", *by_band)}
    stars = read_checked(folder, folder.stars(tile)) if folder.stars(tile).exists() else None
    return _of_rows(rows, bands) | _of_area(frame, _footprint(folder, tile, table, bands), bands), stars


def _of_rows(rows: dict[str, NDArray], bands: Sequence[str]) -> Sums:
    pixels = pixel_of(rows["ra"], rows["dec"])
    sums: Sums = {"rows": (pixels, np.ones(len(pixels)))}
    for band in bands:
        error = rows[f"dflux_total_{band}"]
        order = np.lexsort((error, pixels))
        order = order[np.isfinite(error[order])]
        cells, first, count = np.unique(pixels[order], return_index=True, return_counts=True)
        # Where tiles meet, the pixel gets the mean of their medians.
        sums[f"error_{band}"] = cells, error[order[first + count // 2]] * count.astype(float)
        sums[f"measured_{band}"] = cells, count.astype(float)
        sums[f"frames_{band}"] = pixels, rows[f"nm_{band}"].astype(float)
    return sums


def _of_area(frame: TileFrame, footprint: Footprint, bands: Sequence[str]) -> Sums:
    """Sum a tile's area in each pixel, by the centres of finer ones. One wholly covered gets exactly 1."""
    height, width = frame.shape
    spacing = max(max(frame.shape) / _SAMPLES_ACROSS, 2) * PIXEL_ARCSEC / 3600
    finer = max(round(np.log2(np.sqrt(SQUARE_DEGREES) / spacing)), 0)
    ra, dec = frame.to_sky((width - 1) / 2, (height - 1) / 2)
    radius = Angle(np.hypot(height, width) / 2 * PIXEL_ARCSEC / 3600, "deg")
    samples = cone_search(Longitude(ra, "deg"), Latitude(dec, "deg"), radius, ORDER + finer, flat=True)[0]
    ra, dec = (angle.deg for angle in healpix_to_lonlat(samples, ORDER + finer, num_threads=1))
    x, y = frame.to_pixel(ra, dec)
    own = frame.contains(x, y) & is_primary(frame.tile, ra, dec)
    pixels, cells = (
        (samples[own] >> 2 * finer).astype(np.intp),
        cells_of(x[own], y[own], footprint.covered.shape),
    )
    shares = {"covered": footprint.covered} | {
        f"masked_{band}": each for band, each in zip(bands, footprint.masked, strict=True)
    }
    return {name: (pixels, share[cells] / 4**finer) for name, share in shares.items()}


def _footprint(folder: RunFolder, tile: str, table: pa.Table, bands: Sequence[str]) -> Footprint:
    """A tile's footprint. If its release kept none, the image counts as covered, and flags give its mask."""
    try:
        return Footprint.load(folder.footprint(tile))
    except FileNotFoundError:
        flagged = [np.count_nonzero(table[f"flags_unwise_{band}"].to_numpy()) for band in bands]
        return Footprint(np.ones((1, 1)), np.reshape(flagged, (-1, 1, 1)) / max(len(table), 1))
    except ValueError as error:
        raise InputError(folder.describe_damage(folder.footprint(tile), str(error))) from None


def _add_stars(counts: dict[str, NDArray], stars: pa.Table, bands: Sequence[str]) -> None:
    own, bins = stars["primary"].to_numpy(), len(MAGNITUDE_EDGES) - 1
    pixels = pixel_of(stars["ra"].to_numpy()[own], stars["dec"].to_numpy()[own])
    for band in bands:
        if band not in counts:
            counts[band] = np.zeros((PIXELS, 2, bins), np.uint16)
        magnitude, found = (
            to_magnitude(stars[f"flux_{band}"].to_numpy()[own]),
            stars[f"found_{band}"].to_numpy()[own],
        )
        clear = ~stars[f"masked_{band}"].to_numpy()[own]
        column = (np.searchsorted(MAGNITUDE_EDGES, magnitude) - 1).clip(0, bins - 1)
        np.add.at(counts[band][:, 0], (pixels, column), clear.astype(np.uint16))
        np.add.at(counts[band][:, 1], (pixels, column), (clear & found).astype(np.uint16))
