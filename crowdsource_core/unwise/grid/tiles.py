"""The 18,240 tiles of the sky: where they lie, which overlap, and which one owns a position."""

import re
from collections.abc import Iterator
from difflib import get_close_matches
from functools import cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from crowdsource_core.errors import InputError

from .frame import PIXEL_ARCSEC, PIXEL_RADIANS, TILE_PIXELS, TileFrame, unit_vectors

_RING_SPACING = 5452 / 3600
# The step in RA between the tiles of a ring, from the equator to either pole. None is exactly 360/count.
# fmt: off
_STEPS_TO_POLE = (
    1.512610757, 1.512610729, 1.512611695, 1.518986273, 1.518992968, 1.525423677, 1.531913573, 1.538460070,
    1.545064215, 1.551729390, 1.565215049, 1.572059275, 1.585907116, 1.600003148, 1.614355454, 1.628967614,
    1.651375926, 1.666675597, 1.690147287, 1.714289155, 1.739134722, 1.764714543, 1.799992682, 1.827413172,
    1.865278190, 1.894748807, 1.935493018, 1.978031160, 2.022485322, 2.080909993, 2.130176655, 2.181836767,
    2.249999832, 2.322569344, 2.384131976, 2.465780684, 2.553222224, 2.666632230, 2.769218208, 2.880004106,
    3.000050349, 3.157891362, 3.302820462, 3.495164027, 3.711317350, 3.955937463, 4.186175846, 4.500129766,
    4.865001901, 5.294292523, 5.806721254, 6.429017435, 7.200711721, 8.371425685, 9.729461518, 11.613164114,
    14.404378273, 19.986477289, 29.991071899, 60.092185655,
)
# fmt: on
_STEP = np.array(_STEPS_TO_POLE[:0:-1] + _STEPS_TO_POLE)
_COUNT = np.round(360 / _STEP).astype(int)
_FIRST = np.cumsum(_COUNT) - _COUNT
_EQUATOR = len(_STEP) // 2

# Tiles are numbered ring by ring from the south pole.
_RING = np.repeat(np.arange(len(_STEP)), _COUNT)
_RA = (np.arange(len(_RING)) - _FIRST[_RING]) * _STEP[_RING]
_DEC = (_RING - _EQUATOR) * _RING_SPACING
_SIN_RA, _COS_RA = np.sin(np.radians(_RA)), np.cos(np.radians(_RA))
_SIN_DEC, _COS_DEC = np.sin(np.radians(_DEC)), np.cos(np.radians(_DEC))

_HALF_SIDE = np.radians(TILE_PIXELS / 2 * PIXEL_ARCSEC / 3600)
_HALF_DIAGONAL_DEGREES = float(np.degrees(_HALF_SIDE * np.sqrt(2)))
_CHUNK = 16384  # positions at a time, so that the temporaries stay in cache


def tile_ids() -> list[str]:
    """Every tile's id, in alphabetical order.

    Example:
        >>> len(tile_ids())
        18240
    """
    return sorted(_numbers())


def tile_frame(tile: str) -> TileFrame:
    """The pixel grid of a full tile, given its id.

    Example:
        >>> [round(float(degrees), 1) for degrees in tile_frame("1497p015").to_sky(1023.5, 1023.5)]
        [149.7, 1.5]
    """
    number = _number(tile)
    return TileFrame(tile, float(_RA[number]), float(_DEC[number]))


def neighbours(tile: str) -> list[str]:
    """The ids of the other tiles that share some sky with a tile.

    Example:
        >>> "1512p015" in neighbours("1497p015")
        True
    """
    frame = tile_frame(tile)
    return [
        other.tile
        for other in map(tile_frame, tiles_around(tile))
        if not _is_beyond_an_edge(frame, other) and not _is_beyond_an_edge(other, frame)
    ]


def primary_tile(ra: ArrayLike, dec: ArrayLike) -> NDArray[np.str_]:
    """The id of the tile that owns each position, in degrees: that whose nearest edge it is farthest from.

    Example:
        >>> primary_tile([149.7, 151.2], [1.5, 1.5]).tolist()
        ['1497p015', '1512p015']
    """
    if not (np.isfinite(ra).all() and (np.abs(dec) <= 90).all()):
        raise InputError("positions need a finite RA and a Dec between -90 and 90 degrees")
    return _names()[_owners(ra, dec)]


def is_primary(tile: str, ra: ArrayLike, dec: ArrayLike) -> NDArray[np.bool_]:
    """Whether each position, in degrees, belongs to a tile. Every position belongs to exactly one.

    Example:
        >>> is_primary("1497p015", [149.7, 151.2], [1.5, 1.5]).tolist()
        [True, False]
    """
    return _owners(ra, dec) == _number(tile)


def primary_depth(tile: str, ra: NDArray[np.float64], dec: NDArray[np.float64]) -> NDArray[np.float64]:
    """How many pixels inside the tile's primary region each position lies; negative outside it.

    Where two tiles are turned against each other, the true distance to their boundary is greater.
    """
    number, depth = _number(tile), np.empty(len(ra))
    for chunk in (slice(start, start + _CHUNK) for start in range(0, len(ra), _CHUNK)):
        tiles, offsets = map(np.array, zip(*_candidates(ra[chunk] % 360, dec[chunk]), strict=True))
        own, rival = (np.where(which, offsets, np.inf).min(0) for which in (tiles == number, tiles != number))
        depth[chunk] = (rival - own) / 2 / PIXEL_RADIANS
    return depth


def tiles_around(tile: str) -> list[str]:
    """Every neighbour of a tile, and perhaps a few more: much quicker than `neighbours`."""
    frame = tile_frame(tile)
    return [
        other for other in _centres_within(frame.ra, frame.dec, 2 * _HALF_DIAGONAL_DEGREES) if other != tile
    ]


def tiles_in_cone(ra: float, dec: float, radius: float) -> list[str]:
    """The ids of the tiles with any pixel within `radius` of a position, all in degrees.

    Example:
        >>> tiles_in_cone(149.7, 1.5, 0.1)
        ['1497p015']
    """
    if not (np.isfinite(ra) and abs(dec) <= 90 and radius >= 0):
        raise InputError(f"cone {ra:g} {dec:g} {radius:g}: Dec must be within ±90 and the radius at least 0")
    surely = set(_centres_within(ra, dec, radius))
    return [
        tile
        for tile in _centres_within(ra, dec, radius + _HALF_DIAGONAL_DEGREES)
        if tile in surely or _degrees_outside(tile_frame(tile), ra, dec) <= radius
    ]


@cache
def _numbers() -> dict[str, int]:
    return dict(zip(_names().tolist(), range(len(_RA)), strict=True))


@cache
def _names() -> NDArray[np.str_]:
    """The ids of all tiles, from their RA and Dec. Formatting them one by one would slow each start."""
    ra, dec = (np.abs(np.floor(10 * angle)).astype(np.uint32) for angle in (_RA, _DEC))
    letters = ord("0") + (10_000 * ra + dec)[:, None] // 10 ** np.arange(7, -1, -1, dtype=np.uint32) % 10
    letters[:, 4] = np.where(_DEC < 0, ord("m"), ord("p"))
    return letters.view("U8").ravel()


def _number(tile: str) -> int:
    if tile not in _numbers():
        nearest = _nearest_id(tile)
        hint = f"; did you mean {nearest}?" if nearest else " (such as 1497p015)"
        raise InputError(f"{tile!r} is not an unWISE tile id{hint}")
    return _numbers()[tile]


def _nearest_id(word: str) -> str | None:
    """The id one slip of the keys away, or else the tile at the place that the word names."""
    word = word.lower()
    named = re.fullmatch(r"(\d{4})([pm])(\d{3})", word)
    if named and int(named[1]) < 3600 and int(named[3]) <= 900:
        dec = int(named[3]) / 10 * (1 if named[2] == "p" else -1)
        there = str(primary_tile(int(named[1]) / 10, dec))
        slips = [name for name in _numbers() if sorted(name) == sorted(word) and _mismatches(name, word) == 2]
        return there if _mismatches(there, word) <= 1 or len(slips) != 1 else slips[0]
    return next(iter(get_close_matches(word, _numbers(), 1, 0.7)), None)


def _mismatches(first: str, second: str) -> int:
    return sum(a != b for a, b in zip(first, second, strict=True))


def _owners(ra: ArrayLike, dec: ArrayLike) -> NDArray[np.intp]:
    """The number of the primary tile of each position, or -1 for NaN."""
    lon, lat = np.broadcast_arrays(np.asarray(ra, float), np.asarray(dec, float))
    shape, lon, lat = lon.shape, lon.ravel(), lat.ravel()
    owners = np.full(lon.size, -1, np.intp)
    known = np.flatnonzero(np.isfinite(lon + lat))
    for start in range(0, len(known), _CHUNK):
        chunk = known[start : start + _CHUNK]
        owners[chunk] = _best_of_four(lon[chunk] % 360, lat[chunk])
    return owners.reshape(shape)


def _best_of_four(ra: NDArray[np.float64], dec: NDArray[np.float64]) -> NDArray[np.intp]:
    owner, least_offset = np.zeros(len(ra), np.intp), np.full(len(ra), np.inf)
    for tile, offset in _candidates(ra, dec):
        owner = np.where(offset < least_offset, tile, owner)
        least_offset = np.minimum(offset, least_offset)
    return owner


def _candidates(ra: NDArray[np.float64], dec: NDArray[np.float64]) -> Iterator[tuple[NDArray, NDArray]]:
    """The four tiles that might own each position, and its distance from their centres along an axis.

    They are those on either side of it, in the rings above and below.
    """
    x, y, z = unit_vectors(ra, dec).T.copy()
    below = np.clip(np.floor(dec / _RING_SPACING).astype(int) + _EQUATOR, 0, len(_STEP) - 2)
    for ring in (below, below + 1):
        first, last = _FIRST[ring], _FIRST[ring] + _COUNT[ring] - 1
        west = np.minimum(first + (ra / _STEP[ring]).astype(int), last)
        sin_dec, cos_dec = _SIN_DEC[first], _COS_DEC[first]
        for tile in (west, np.where(west == last, first, west + 1)):
            sin_ra, cos_ra = _SIN_RA[tile], _COS_RA[tile]
            outward = x * cos_ra + y * sin_ra
            along, up = y * cos_ra - x * sin_ra, z * cos_dec - outward * sin_dec
            yield tile, np.maximum(np.abs(along), np.abs(up)) / (outward * cos_dec + z * sin_dec)


def _centres_within(ra: float, dec: float, radius: float) -> list[str]:
    x, y, z = unit_vectors(ra, dec)
    cosine = (x * _COS_RA + y * _SIN_RA) * _COS_DEC + z * _SIN_DEC
    inside = np.degrees(np.arccos(np.clip(cosine, -1, 1))) <= radius
    return sorted(_names()[inside].tolist())


def _corners(frame: TileFrame) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    low, high = -0.5, TILE_PIXELS - 0.5
    return frame.to_sky([low, high, high, low], [low, low, high, high])


def _is_beyond_an_edge(frame: TileFrame, other: TileFrame) -> bool:
    """Whether an edge of a tile has all of another beyond it, as one does if the two are apart."""
    corners = frame.to_pixel(*_corners(other))
    return any(axis.max() < -0.5 or axis.min() > TILE_PIXELS - 0.5 for axis in corners)


def _degrees_outside(frame: TileFrame, ra: float, dec: float) -> float:
    """The angle from a position to the nearest point of a tile, whose edges are great circles."""
    point, start = unit_vectors(ra, dec), unit_vectors(*_corners(frame))
    end = np.roll(start, -1, axis=0)
    outward = np.cross(start, end)
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    height = outward @ point
    if (height <= 0).all():
        return 0.0
    abreast = (np.cross(outward, start) @ point >= 0) & (np.cross(end, outward) @ point >= 0)
    to_corners = np.arccos(np.clip(start @ point, -1, 1))
    to_edges = np.arcsin(np.minimum(np.abs(height[abreast]), 1))
    return float(np.degrees(min([*to_corners, *to_edges])))
