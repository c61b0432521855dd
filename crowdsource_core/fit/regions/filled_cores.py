"""Saturated cores that a pipeline has filled in smoothly, and far too low.

Outside its rim such a core has the round profile of a star that would have saturated. A compact galaxy can
have that too, but it peaks at its centre, and a filled core does not.
"""

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.pairs import is_outranked
from ..kernels.sampling import DIRECTIONS, medians, values_at
from ..model.psf import Psf

_RADII = np.arange(0, 16, 0.25)  # PSF sigmas
_RIM = np.array([2.5, 3.5, 4.5])  # PSF sigmas: where filling ends
_BROAD = 0.1  # of the peak, at the first of those: a star has 0.04
_NARROWEST = 1.75  # PSF sigmas to half of the top's height: a star has 1.2
_STEEP = 0.2  # of the top, at twice its radius
_LUMP = 4  # times the top: anything higher is a star
_ROUND = (
    0.35  # the lower quartile of the rim over the upper: blends in M2 have under 0.3, and its cores over 0.4
)
_NEIGHBOURS = (np.arange(-1, 2)[:, None] + 1j * np.arange(-1, 2)).ravel()
_MOST = 2000


def filled_cores(image: Image, bright: Array, sky: float, psf: Psf, ceiling: float) -> Array:
    """The rows and columns of such cores, among those of the `bright` pixels. `psf` has one band."""
    places, height = bright[1] + 1j * bright[0], image[*bright] - sky
    for step in (1, -1, 1j, -1j):
        is_peak = height >= values_at(image, places + step) - sky
        places, height = places[is_peak], height[is_peak]
    rim, around = (medians(_rings(image, places, radius * psf.width)) for radius in (_RIM[0], 8))
    # Stars must be able to outshine it.
    is_broad = (rim - around > _BROAD * (height + sky - around)) & (height < ceiling / 2)
    places = places[is_broad][np.argsort((around - rim)[is_broad])[:_MOST]]
    places, rim = _centres(image, places, psf.width)
    apart = np.full(len(rim), _RIM[0] * psf.width)
    places = places[~is_outranked(places.real.copy(), places.imag.copy(), rim, apart)]
    found = [np.empty((2, 0), np.intp)]
    for place, radius in zip(places, _top_radii(image, places, psf, ceiling), strict=True):
        if radius:
            reach = int(radius) + 1
            offsets = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
            pixels = offsets[:, np.hypot(*offsets) <= radius] + [[round(place.imag)], [round(place.real)]]
            found.append(pixels.clip(0, np.array(image.shape)[:, None] - 1))
    return np.hstack(found)


def _rings(image: Image, places: Array | complex, radius: Array | float) -> Array:
    return values_at(image, np.add.outer(places, np.multiply.outer(radius, DIRECTIONS)))


def _centres(image: Image, places: Array, width: float) -> tuple[Array, Array]:
    """The point near each place about which the faint side of the rim is brightest, and that brightness.

    Neighbours only add light, and the lumps of the top lie within the rim, so neither moves that point.
    """
    for step in (width, width, width, width / 2, width / 4):
        tried = places[:, None] + step * _NEIGHBOURS
        faint_side = np.sort(_rings(image, tried, _RIM * width))[..., : len(DIRECTIONS) // 4]
        rim = np.log(np.nan_to_num(faint_side).clip(1e-3)).mean((-2, -1))
        places = tried[np.arange(len(tried)), rim.argmax(1)]
    return places, rim.max(1)


def _top_radii(image: Image, places: Array, psf: Psf, ceiling: float) -> Array:
    """The distance at which each filled core falls to half of its height; 0 for anything else."""
    distance, stamp, each = _RADII * psf.width, psf.stamps[0], np.arange(len(places))
    star = medians(_rings(stamp, len(stamp) // 2 * (1 + 1j), distance)) / stamp.max()
    rings = _rings(image, places, distance)
    rings -= medians(medians(rings, 0.25), 0.1)[:, None, None]  # farther out, a crowd may be brighter
    low, profile, high = (medians(rings, share) for share in (0.25, 0.5, 0.75))
    top = medians(profile[:, _RADII <= 1])
    half = np.argmax(profile < top[:, None] / 2, 1).clip(max=len(_RADII) // 2 - 1)
    is_round = low[each, half + 2] > _ROUND * high[each, half + 2]
    is_mesa = (_RADII[half] >= _NARROWEST) & (profile[each, 2 * half] < _STEEP * top)
    brightest = np.where(_RADII[half, None] >= _RADII, medians(rings, 1), 0)
    centre, lump = brightest[:, _RADII <= 0.5].max(1), brightest[:, _RADII > 1].max(1)
    is_lumpy = (lump > centre) & (lump < _LUMP * top)
    # Beyond its rim are the wings of a star that would have saturated.
    wings = (half[:, None] * [1.25, 1.5, 1.75]).astype(int)
    peak = medians(low[each[:, None], wings] / star[wings].clip(1e-30))
    return distance[half] * (is_round & is_mesa & is_lumpy & (peak > ceiling))
