"""The pixel grid of a tile, or of a cutout from one."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

TILE_PIXELS = 2048
PIXEL_ARCSEC = 2.75
PIXEL_RADIANS = np.radians(PIXEL_ARCSEC / 3600)
FULL_TILE_CRPIX = (TILE_PIXELS + 1) / 2
_TANGENT_PIXEL = (TILE_PIXELS - 1) / 2


def unit_vectors(ra: ArrayLike, dec: ArrayLike) -> NDArray[np.float64]:
    """Directions, along a last axis of length 3, of positions in degrees."""
    lon, lat = np.radians(ra), np.radians(dec)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


@dataclass(frozen=True)
class TileFrame:
    """A north-up gnomonic grid about (`ra`, `dec`); x is the column and y the row, from 0.

    A cutout has `shape` (rows, columns) and starts at pixel (`x0`, `y0`) of the full tile.
    """

    tile: str
    ra: float
    dec: float
    shape: tuple[int, int] = (TILE_PIXELS, TILE_PIXELS)
    x0: float = 0
    y0: float = 0
    band_shifts: tuple[tuple[str, float, float], ...] = ()
    """Each band whose image shows a source not at its x and y, but this much farther along them."""
    error: float = 0.015
    """Of the grid on the sky, in pixels along each axis: the scatter of all tiles' corrections to CRPIX."""

    def to_sky(self, x: ArrayLike, y: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """RA and Dec, in degrees, of pixel positions."""
        west, north, centre = self._axes()
        along = (np.asarray(x, float) + self.x0 - _TANGENT_PIXEL) * PIXEL_RADIANS
        up = (np.asarray(y, float) + self.y0 - _TANGENT_PIXEL) * PIXEL_RADIANS
        a, b, c = (centre[axis] + along * west[axis] + up * north[axis] for axis in range(3))
        # The second modulo turns the 360.0 that a tiny negative angle rounds to into 0.
        return np.degrees(np.arctan2(b, a)) % 360 % 360, np.degrees(np.arctan2(c, np.hypot(a, b)))

    def to_pixel(self, ra: ArrayLike, dec: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Pixel positions of sky positions; NaN on the far side of the sphere."""
        along, up, depth = np.moveaxis(unit_vectors(ra, dec) @ self._axes().T, -1, 0)
        scale = np.where(depth > 0, depth, np.nan) * PIXEL_RADIANS
        return along / scale + _TANGENT_PIXEL - self.x0, up / scale + _TANGENT_PIXEL - self.y0

    def contains(self, x: NDArray, y: NDArray) -> NDArray[np.bool_]:
        return (x >= -0.5) & (x < self.shape[1] - 0.5) & (y >= -0.5) & (y < self.shape[0] - 0.5)

    def _axes(self) -> NDArray[np.float64]:
        return unit_vectors([self.ra - 90, self.ra, self.ra], [0, self.dec + 90, self.dec])
