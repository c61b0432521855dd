"""Grids of PSFs across a detector, as WebbPSF and photutils write them, or in STScI's standard format."""

import re
from typing import NamedTuple

import numpy as np
from astropy.io.fits import Header

from crowdsource_core.arrays import Array
from crowdsource_core.errors import InputError
from crowdsource_core.io.fits_image import FitsImage
from crowdsource_core.io.headers import number

from ..pixels.reading import Band


class _Camera(NamedTuple):
    """One whose standard grid lays its chips side by side."""

    side: tuple[int, int]
    """Of a chip, along x and y."""
    keyword: str
    chips: tuple[tuple[str, ...], ...]
    """The values of that keyword in an image's header, by the grid's rows of chips from the bottom."""


_CAMERAS = (
    _Camera((4096, 2048), "CCDCHIP", (("2",), ("1",))),  # ACS/WFC and WFC3/UVIS
    _Camera((800, 800), "DETECTOR", (("3", "4"), ("2", "1"))),  # WFPC2
    _Camera(
        (2048, 2048), "DETECTOR", (("NRCA1", "NRCA3", "NRCB4", "NRCB2"), ("NRCA2", "NRCA4", "NRCB3", "NRCB1"))
    ),
)
_SORTED_SINCE = 1, 3  # WebbPSF has since stored its planes by y and then x, whatever order its cards have
_WIDEST_SEAM = 50  # pixels between the nodes of two chips; WFPC2's first are so far in


def is_grid(file: FitsImage) -> bool:
    return len(file.pixels) > 1 and ("DET_YX0" in file.header or "NXPSFS" in file.header)


def grid_on_image(file: FitsImage, band: Band) -> tuple[Array, Array]:
    """The planes that belong to an image's chip, and the x and y of each in that image's pixels."""
    places = _places(file)
    own = np.arange(len(places))
    if "DET_YX0" in file.header:
        version = tuple(map(int, re.findall(r"\d+", str(file.header.get("VERSION")))[:2]))
        places = places[np.lexsort(places.T)] if version >= _SORTED_SINCE else places
    else:
        own, corner = _chip(file, places, band)
        places = places[own] - corner
    if not len(np.unique(places, axis=0)) == len(own) == np.prod([len(np.unique(each)) for each in places.T]):
        raise InputError(f"{file.name}: its PSFs do not lie on a rectangular grid")
    return own, places - _subarray_start(band.header)


def bilinear(places: Array, x: float, y: float) -> Array:
    """The share of each plane at a place. Beyond the grid, the PSF is that at its edge."""
    weights = np.ones(len(places))
    for along, here in zip(places.T, (x, y), strict=True):
        nodes = np.unique(along)
        weights *= [np.interp(here, nodes, nodes == node) for node in along]
    return weights


def _places(file: FitsImage) -> Array:
    """The x and y of each plane, from 0."""
    header, count = file.header, len(file.pixels)
    try:
        if "DET_YX0" in header:
            texts = (str(header[f"DET_YX{i}"]) for i in range(count))
            places = [re.findall(r"(?<![\w.])-?\d+\.?\d*", text)[::-1] for text in texts]
        else:
            xs, ys = _nodes(header, "IPSFX", header["NXPSFS"]), _nodes(header, "JPSFY", header["NYPSFS"])
            places = [[x, y] for y in ys for x in xs]
        return np.array(places, float).reshape(count, 2)
    except (KeyError, ValueError, TypeError):
        raise InputError(f"{file.name}: its header does not place each of its {count} PSFs") from None


def _nodes(header: Header, prefix: str, count: int) -> list[float]:
    """The grid's nodes on one axis. A card has one, as IPSFX01 does, or a chip's, as IPSFXA5 does."""
    keywords = sorted(keyword for keyword in header if keyword.startswith(prefix))
    return [float(word) - 1 for keyword in keywords for word in str(header[keyword]).split()][:count]


def _chip(file: FitsImage, places: Array, band: Band) -> tuple[Array, Array]:
    """The planes of the image's chip, and where that chip starts in a standard grid."""
    planes = np.arange(len(places)).reshape(file.header["NYPSFS"], file.header["NXPSFS"])
    nodes = places[planes[0], 0], places[planes[:, 0], 1]
    for camera in _CAMERAS:
        counts = len(camera.chips[0]), len(camera.chips)
        if not all(map(_has_seams, nodes, counts, camera.side)):
            continue
        stated = str(band.header.get(camera.keyword)).strip().upper()
        for row, names in enumerate(camera.chips):
            if stated in names:
                own = np.hsplit(np.vsplit(planes, counts[1])[row], counts[0])[column := names.index(stated)]
                return own.ravel(), np.multiply(camera.side, (column, row))
        choices = ", ".join(sorted(name for names in camera.chips for name in names))
        raise InputError(
            f"{file.name}: it has the PSFs of {np.prod(counts)} chips, but {band.name} does not say which"
            f" it is from (its {camera.keyword} must be one of {choices})"
        )
    return planes.ravel(), np.zeros(2)


def _has_seams(nodes: Array, chips: int, side: int) -> bool:
    """Whether the nodes along an axis are those of so many chips: two of them meet at each seam."""
    if len(nodes) % chips or abs(nodes[-1] - chips * side) > _WIDEST_SEAM:
        return False
    by_chip = nodes.reshape(chips, -1)
    return bool((by_chip[1:, 0] - by_chip[:-1, -1] <= _WIDEST_SEAM).all())


def _subarray_start(header: Header) -> Array:
    """The detector's pixel at which an image starts, by JWST's cards or by those of HST and IRAF."""
    stated = [
        (number(header.get(f"SUBSTRT{axis}")) - 1, -number(header.get(f"LTV{axis}"))) for axis in (1, 2)
    ]
    return np.array([next((start for start in each if np.isfinite(start)), 0) for each in stated])
