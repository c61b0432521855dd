"""HEALPix pixels, in nested order, and the tiles that touch them."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from astropy.coordinates import Angle, Latitude, Longitude
from cdshealpix import cone_search, lonlat_to_healpix
from numpy.typing import NDArray

from crowdsource_core.unwise.grid.frame import PIXEL_ARCSEC, TileFrame
from crowdsource_core.unwise.grid.tiles import tile_frame


def square_degrees(order: int) -> float:
    return float(4 * np.pi * np.degrees(1) ** 2 / 12 / 4**order)


def pixel_of(ra: NDArray, dec: NDArray, order: int) -> NDArray[np.int64]:
    if not len(ra):
        return np.zeros(0, np.int64)
    return lonlat_to_healpix(Longitude(ra, "deg"), Latitude(dec, "deg"), order, num_threads=1).astype(
        np.int64
    )


def pixels_around(frame: TileFrame, order: int) -> NDArray[np.int64]:
    """The pixels that touch the circle through an image's corners."""
    height, width = frame.shape
    ra, dec = frame.to_sky((width - 1) / 2, (height - 1) / 2)
    radius = Angle(np.hypot(height, width) / 2 * PIXEL_ARCSEC / 3600, "deg")
    return cone_search(Longitude(ra, "deg"), Latitude(dec, "deg"), radius, order, flat=True)[0].astype(
        np.int64
    )


def tiles_by_pixel(tiles: Iterable[str], order: int) -> dict[int, list[str]]:
    """The tiles that may touch each pixel, in the order of the pixels. Pixels with none are left out."""
    touching = defaultdict(list)
    for tile in tiles:
        for pixel in pixels_around(tile_frame(tile), order).tolist():
            touching[pixel].append(tile)
    return dict(sorted(touching.items()))
