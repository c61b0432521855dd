"""How far one image lies from where its WCS puts it, as its stars show."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from crowdsource_core.arrays import Array

ENOUGH_TO_MATCH = 10
"""So many bright stars in each of two images must show their offset, if they are of one field."""
_FARTHER = 5  # times the usual reach, if that shows no offset
_MOST_STARS = 200
_FEWEST = 4
_AGREEMENT = 0.3  # of the FWHM
_OVER_CHANCE = 5  # times the pairs that would agree by chance
_SURE = 2.5  # sigma


class Offset(NamedTuple):
    shift: complex = 0
    """Along x and y, in pixels."""
    error: float = np.inf
    stars: int = 0

    @property
    def if_sure(self) -> complex:
        return self.shift if abs(self.shift) > _SURE * self.error else 0


def measure_offset(
    seen: Array, expected: Array, fwhm: float, reach: float, *, is_ranked: bool = True
) -> Offset:
    """The shift on which most stars agree. The places are x + iy, and brightest first if `is_ranked`."""
    seen = seen[:_MOST_STARS]
    offset = _agreed(seen, expected := expected[: 4 * len(seen)] if is_ranked else expected, fwhm, reach)
    return _agreed(seen, expected, fwhm, _FARTHER * reach) if is_ranked and not offset.stars else offset


def _agreed(seen: Array, expected: Array, fwhm: float, reach: float) -> Offset:
    near = KDTree(np.column_stack([expected.real, expected.imag])).query_ball_point(
        np.column_stack([seen.real, seen.imag]), reach
    )
    shifts = np.concatenate([[], *(star - expected[rows] for star, rows in zip(seen, near, strict=True))])
    if len(shifts) < _FEWEST:
        return Offset()
    points, radius = np.column_stack([shifts.real, shifts.imag]), _AGREEMENT * fwhm
    votes = KDTree(points).query_ball_point(points, radius, return_length=True)
    agreeing = shifts[np.abs(shifts - shifts[votes.argmax()]) < radius]
    agreeing = shifts[np.abs(shifts - agreeing.mean()) < radius]
    if len(agreeing) < _FEWEST + _OVER_CHANCE * (len(shifts) - len(agreeing)) * (radius / reach) ** 2:
        return Offset()
    shift = complex(np.median(agreeing.real), np.median(agreeing.imag))
    # Of points in a plane, the median distance is 1.18 sigma; and a median is 1.25 times as unsure as a mean.
    return Offset(
        shift, float(1.06 * np.median(np.abs(agreeing - shift)) / np.sqrt(len(agreeing) - 2)), len(agreeing)
    )


def search_radius(fwhm: float, pixel_arcsec: float | None) -> float:
    """The largest offset that is sought, in pixels: three widths of a star, or 5″."""
    return max(3 * fwhm, 5 / pixel_arcsec if pixel_arcsec else 0)
