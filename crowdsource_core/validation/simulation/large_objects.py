"""The large objects of the imaginary sky: spirals with a star in front, very bright stars, and a trail."""

import zlib

import numpy as np
from numpy.typing import NDArray

from crowdsource_core.catalog.magnitudes import to_flux
from crowdsource_core.unwise.grid.frame import PIXEL_ARCSEC, TileFrame

_SPIRALS, _BRIGHT_STARS = 40, 30  # a square degree, which is many times what the sky has
_ARMS, _WINDING = 0.3, 4
_KNOTS, _KNOT_SHARE = 10, 0.002  # each, of the disc's light
_TRAIL = 40  # nanomaggies for each pixel along it

Columns = dict[str, NDArray]


def with_large_objects(cell: Columns, area: float, rng: np.random.Generator) -> Columns:
    """Put them in the places of some of a cell's ordinary sources. `area` is in square degrees."""
    cell = {name: values.copy() for name, values in cell.items()} | {"kind": cell["kind"].astype("U8")}
    free = rng.permutation(np.flatnonzero(cell["kind"] == "point"))
    spirals, stars = rng.poisson(np.multiply([_SPIRALS, _BRIGHT_STARS], area))
    galaxy, front, bright = np.split(free, np.cumsum([spirals, spirals, stars]))[:3]
    w1 = rng.uniform(8, 11.5, spirals)
    radius = 12 * 10 ** (-0.17 * (w1 - 8)) * rng.lognormal(0, 0.2, spirals)
    cell["kind"][galaxy], cell["half_light_radius"][galaxy] = "galaxy", radius
    cell["axis_ratio"][galaxy], cell["bulge_share"][galaxy] = rng.uniform([0.3, 0], [1, 0.4], (spirals, 2)).T
    step = (4 + radius) * PIXEL_ARCSEC / 3600 * np.exp(2j * np.pi * rng.random(spirals))
    cell["ra"][front] = cell["ra"][galaxy] + step.real / np.cos(np.radians(cell["dec"][galaxy]))
    cell["dec"][front] = (cell["dec"][galaxy] + step.imag).clip(-90, 90)
    for rows, magnitude in ((galaxy, w1), (front, w1 + 3), (bright, rng.uniform(3, 8, stars))):
        cell["flux_w1"][rows] = cell["flux_w2"][rows] = to_flux(magnitude)
    return cell


def spiral_shares(offsets: NDArray, share: NDArray) -> NDArray:
    """The shares of a disc's points once it has two arms and some knots. `offsets` are as seen face-on."""
    share = share * (1 + _ARMS * np.cos(2 * np.angle(offsets) - _WINDING * np.log(np.abs(offsets))))
    share[share.cumsum().searchsorted((np.arange(_KNOTS) + 0.6) / _KNOTS * share.sum())] += _KNOT_SHARE
    return share / share.sum()


def trail_as_points(frame: TileFrame, margin: int, seed: int) -> tuple[NDArray, NDArray, NDArray]:
    """The x, y and flux of a satellite's trail across a frame. Each tile has its own."""
    rng, (rows, columns) = np.random.default_rng([seed, zlib.crc32(frame.tile.encode()), 4]), frame.shape
    along = np.arange(-(reach := rows + columns + margin), reach, 0.5) * np.exp(1j * np.pi * rng.random())
    places = along + complex(*rng.uniform(0.3, 0.7, 2) * (columns, rows))
    return places.real, places.imag, np.full(len(places), _TRAIL / 2)
