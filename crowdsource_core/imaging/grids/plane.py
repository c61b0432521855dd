"""The plane in which all the images' sources are kept, and each image's map to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from astropy.coordinates import ICRS
from astropy.wcs import WCS
from scipy.sparse.csgraph import connected_components

from crowdsource_core.arrays import Array
from crowdsource_core.errors import InputError

from ..pixels.astrometry import Astrometry
from ..pixels.reading import Band

_SAME_GRID = 0.2  # pixels


@dataclass(frozen=True)
class Grid:
    """An image's pixels. The plane is tangent to the sky, in arcseconds; or with no WCS, the pixels."""

    shape: tuple[int, ...]
    astrometry: Astrometry | None
    plane: Astrometry | None
    offset: complex = 0
    """How far along x and y its stars lie from where its WCS puts them."""

    @property
    def arcsec(self) -> float | None:
        return self.astrometry.pixel_arcsec if self.astrometry else None

    @property
    def scale(self) -> float:
        """The size of a pixel in the plane."""
        return self.arcsec or 1.0

    def to_plane(self, x: Array, y: Array) -> tuple[Array, Array]:
        x, y = x - self.offset.real, y - self.offset.imag
        return (
            self.plane.from_icrs(*self.astrometry.to_icrs(x, y)) if self.astrometry and self.plane else (x, y)
        )

    def to_pixels(self, u: Array, v: Array) -> tuple[Array, Array]:
        x, y = (
            self.astrometry.from_icrs(*self.plane.to_icrs(u, v)) if self.astrometry and self.plane else (u, v)
        )
        return x + self.offset.real, y + self.offset.imag

    def shifted(self, by: complex) -> "Grid":
        return replace(self, offset=self.offset + by)

    def contains(self, x: Array, y: Array) -> Array:
        return (x >= -0.5) & (x < self.shape[1] - 0.5) & (y >= -0.5) & (y < self.shape[0] - 0.5)

    def is_like(self, other: "Grid") -> bool:
        if self.shape != other.shape or not (self.astrometry and other.astrometry):
            return self.shape == other.shape
        return self.astrometry.pixels_from(other.astrometry, self.shape) <= _SAME_GRID

    def touches(self, other: "Grid") -> bool:
        y, x = (a.ravel() for a in np.meshgrid(*(np.linspace(0, side - 1, 33) for side in self.shape)))
        return bool(other.contains(*other.to_pixels(*self.to_plane(x, y))).any())


def grids_of(bands: Sequence[Band]) -> list[Grid]:
    """The grid of each image. One with no WCS shares that of the first image of its shape."""
    shapes = [band.pixels.shape for band in bands]
    placed = [band for band in bands if band.astrometry]
    found = [
        band.astrometry or next((each.astrometry for each in placed if each.pixels.shape == shape), None)
        for band, shape in zip(bands, shapes, strict=True)
    ]
    for band, astrometry in zip(bands, found, strict=True):
        other = next((each for each in placed or bands if each.pixels.shape != band.pixels.shape), None)
        if other and not astrometry:
            sizes = "{1}×{0} pixels against {3}×{2}".format(*band.pixels.shape, *other.pixels.shape)
            raise InputError(
                f"{band.name} and {other.name} are on different pixel grids ({sizes}), and {band.name} has no"
                " WCS to place it: give it one, or fit each alone"
            )
    plane = found[0] and _tangent_plane(found[0], shapes[0])
    grids = [Grid(shape, astrometry, plane) for shape, astrometry in zip(shapes, found, strict=True)]
    _check_overlap(grids, [band.name for band in bands])
    return grids


def _tangent_plane(astrometry: Astrometry, shape: tuple[int, ...]) -> Astrometry:
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crpix, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [1, 1], [-1 / 3600, 1 / 3600]
    wcs.wcs.crval = np.nan_to_num(astrometry.to_icrs(np.array([shape[1] / 2]), np.array([shape[0] / 2])))[
        :, 0
    ]
    return Astrometry(wcs, ICRS())


def _check_overlap(grids: Sequence[Grid], names: Sequence[str]) -> None:
    """Refuse images that no chain of overlaps links to the first."""
    overlap = np.zeros((len(grids), len(grids)), bool)
    for i, j in combinations(range(len(grids)), 2):
        if len(set(connected_components(overlap, directed=False)[1][[i, j]])) > 1:
            overlap[i, j] = (
                grids[i].is_like(grids[j]) or grids[i].touches(grids[j]) or grids[j].touches(grids[i])
            )
    part = connected_components(overlap, directed=False)[1]
    if part.any():
        apart, rest = (", ".join(np.array(names)[side]) for side in (part != 0, part == 0))
        raise InputError(f"{apart}: no overlap with {rest}; check their WCS, or fit each alone")
