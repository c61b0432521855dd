"""What the tiles add to the pixels of the maps, gathered for one part of the sky at a time."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from cdshealpix import healpix_to_lonlat
from numpy.typing import NDArray

from crowdsource_core.arrays import Columns
from crowdsource_core.catalog.bands import leading_bands
from crowdsource_core.unwise.grid.frame import PIXEL_ARCSEC, TileFrame
from crowdsource_core.unwise.grid.tiles import is_primary
from flows.products.healpix import pixel_of, pixels_around, square_degrees, tiles_by_pixel
from flows.products.selection.artificial import ArtificialSources
from flows.products.selection.completeness import Places
from flows.store.conditions import read_conditions
from flows.store.run_folder import RunFolder
from flows.store.tile_tables import read_tile

log = logging.getLogger(__name__)

PERCENTS = 50, 90
_MOST_LEVELS = 9  # from a part of the sky to its pixels, of which it then has 262,144
_SAMPLES_ACROSS, _LEAST_LEVELS = 200, 2  # an image; and from a pixel to its samples, of which it then has 16
_THREADS = 2

Sums = dict[str, tuple[NDArray, NDArray]]
"""For each quantity, the pixels that it is added to, and the amounts."""


def tally(folder: RunFolder, bands: Sequence[str], order: int) -> Iterator[tuple[NDArray, Columns]]:
    """In nested order, the pixels that a part of the sky has data in, and their sums.

    `rows` counts sources, and `covered` is a share of the pixel. Each other name has a sum over that area,
    and the area that it holds for as `area_` and its name.
    """
    levels, sources = min(order, _MOST_LEVELS), ArtificialSources(folder, bands)
    parts = tiles_by_pixel(sorted(folder.tiles_with_tables()), order - levels)
    with ThreadPoolExecutor(_THREADS) as pool:
        for number, (part, tiles) in enumerate(parts.items(), 1):
            first = part * 4**levels
            total: Columns = defaultdict(partial(np.zeros, 4**levels))
            for sums in pool.map(partial(_of_tile, folder, bands, sources, order), tiles):
                for name, (pixels, amounts) in sums.items():
                    inside = pixels >> 2 * levels == part
                    np.add.at(total[name], pixels[inside] - first, amounts[inside])
            pixels = np.flatnonzero(total["covered"])
            blank = partial(np.zeros, len(pixels))
            yield first + pixels, defaultdict(blank, {name: values[pixels] for name, values in total.items()})
            if len(tiles) > 10 and not number % max(len(parts) // 12, 1):
                log.info("Mapped %d of %d parts of the sky", number, len(parts))


def _of_tile(
    folder: RunFolder, bands: Sequence[str], sources: ArtificialSources, order: int, tile: str
) -> Sums:
    frame, at, _ = read_conditions(folder, tile, bands)
    samples, x, y, share = _samples(frame, order)
    there, (pixels, pixel_index) = at(x, y), np.unique(samples, return_inverse=True)
    covered = there["covered"] * share

    def summed(amounts: NDArray) -> tuple[NDArray, NDArray]:
        return pixels, np.bincount(pixel_index, amounts, len(pixels))

    def mean(name: str, values: NDArray, area: NDArray) -> Sums:
        known = np.isfinite(values)
        return {name: summed(np.where(known, values, 0) * area), f"area_{name}": summed(known * area)}

    table = read_tile(folder, tile, ["ra", "dec", "primary"])
    own = table["primary"].to_numpy()
    of_rows = pixel_of(table["ra"].to_numpy()[own], table["dec"].to_numpy()[own], order)
    sums = {"covered": summed(covered), "rows": (of_rows, np.ones(len(of_rows)))}
    for index, band in enumerate(bands):
        places = Places(there["error"][:, index], there["glare"][:, index])
        clear = covered - (masked := there["masked"][:, index] * (covered > 0) * share)
        sums[f"masked_{band}"] = summed(masked)
        sums |= mean(f"frames_{band}", there["nm"][:, index], covered)
        sums |= mean(f"depth_{band}", places.limit(0), clear)
        has_stars = band in leading_bands(bands) and folder.stars(tile).exists()
        if has_stars and (completeness := sources.completeness(tile, band)):
            for percent in PERCENTS:
                sums |= mean(f"complete{percent}_{band}", completeness.depth(percent / 100, places), clear)
    return sums


def _samples(frame: TileFrame, order: int) -> tuple[NDArray, NDArray, NDArray, float]:
    """The centres of finer pixels in an image's primary part: their pixels, x and y, and the share of each.

    A pixel that is wholly covered then gets exactly 1.
    """
    spacing = max(max(frame.shape) / _SAMPLES_ACROSS, 2) * PIXEL_ARCSEC / 3600
    finer = max(round(np.log2(np.sqrt(square_degrees(order)) / spacing)), _LEAST_LEVELS)
    samples = pixels_around(frame, order + finer)
    ra, dec = (angle.deg for angle in healpix_to_lonlat(samples, order + finer, num_threads=1))
    x, y = frame.to_pixel(ra, dec)
    own = frame.contains(x, y)
    own[own] = is_primary(frame.tile, ra[own], dec[own])
    return samples[own] >> 2 * finer, x[own], y[own], 4.0**-finer
