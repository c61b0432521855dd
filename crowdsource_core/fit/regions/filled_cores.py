"""Saturated cores that a pipeline has filled in smoothly: round, flat tops with steep sides and wings.

A galaxy peaks at its centre and falls more slowly, and a blend of stars is seldom so round and flat.
"""

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.pairs import is_outranked
from ..kernels.sampling import DIRECTIONS, medians, values_at
from ..model.psf import Psf

_NARROWEST = 2.4  # PSF sigmas to half of the top's height: twice a star's
_RADII = np.arange(0, 24, 0.25)  # PSF sigmas
_FLAT, _STEEP = 0.85, 0.15  # of the top, at 0.6 and at 2 of its radii; an exponential disc has 0.7 and 0.2


def filled_cores(image: Image, bright: Array, sky: float, psf: Psf, ceiling: float) -> Array:
    """The rows and columns of such cores, among those of the `bright` pixels. `psf` has one band."""
    places, height = bright[1] + 1j * bright[0], image[*bright] - sky
    rim = np.full(len(places), np.inf)
    for direction in DIRECTIONS[[0, 8, 4, 12, 2, 10, 6, 14]]:
        rim = np.fmin(rim, values_at(image, places + _NARROWEST * psf.width * direction) - sky)
        is_broad = (rim > 0.4 * height) & (height < ceiling / 2)  # stars must be able to outshine it
        places, height, rim = places[is_broad], height[is_broad], rim[is_broad]
    is_steep = (
        medians(values_at(image, places[:, None] + 12 * psf.width * DIRECTIONS[::2])) - sky < height / 3
    )
    places, rim = places[is_steep], rim[is_steep]
    places, rim = (each[np.argsort(-rim)[:5000]] for each in (places, rim))
    places = places[
        ~is_outranked(places.real.copy(), places.imag.copy(), rim, np.full(len(rim), 4 * psf.width))
    ]
    found = [np.empty((2, 0), np.intp)]
    for place in places:
        if radius := _top_radius(image, place, psf, ceiling):
            reach = int(radius) + 1
            offsets = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
            pixels = offsets[:, np.hypot(*offsets) <= radius] + [[round(place.imag)], [round(place.real)]]
            found.append(pixels.clip(0, np.array(image.shape)[:, None] - 1))
    return np.hstack(found)


def _top_radius(image: Image, place: complex, psf: Psf, ceiling: float) -> float:
    """The distance at which a filled core falls to half of its height; 0 for anything else."""
    distance, stamp = _RADII * psf.width, psf.stamps[0]
    rings = values_at(image, place + distance[:, None] * DIRECTIONS)
    profile = medians(rings)
    sky, top = medians(profile[(_RADII > 9) & (_RADII < 16)]), medians(profile[_RADII <= 2])
    rings, profile = (rings - sky) / (top - sky + 1e-30), (profile - sky) / (top - sky + 1e-30)
    if not _NARROWEST <= _RADII[half := int(np.argmax(profile < 0.5))] < _RADII[-1] / 2:
        return 0.0
    is_round = medians(rings[half], 0.25) > 0.25 * medians(rings[half], 0.75)
    is_mesa = _FLAT < medians(rings[round(0.6 * half)], 0.85) < 3 and profile[2 * half] < _STEEP
    # Just beyond its rim are the wings of a star that would have saturated.
    outside = round(1.2 * half)
    wings = medians(values_at(stamp, len(stamp) // 2 * (1 + 1j) + distance[outside] * DIRECTIONS))
    would_saturate = profile[outside] * (top - sky) * stamp.max() > ceiling * wings
    return float(distance[half]) if is_round and is_mesa and would_saturate else 0.0
