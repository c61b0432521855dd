"""From counts of artificial stars to the share that is found at each magnitude."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import isotonic_regression

from flows.products.maps.tallies import MAGNITUDE_EDGES

MAGNITUDES = (MAGNITUDE_EDGES[1:] + MAGNITUDE_EDGES[:-1]) / 2
_ENOUGH_STARS = 400  # they fix the 50% depth to about 0.06 mag
_FEWEST_STARS = 20
_MOST_COARSENINGS = 3


class Completeness(NamedTuple):
    """A pixel with too few stars shares the curve of the larger pixel around it."""

    curves: NDArray
    """(curves, MAGNITUDES). The last is NaN."""
    curve_of: NDArray
    """For each pixel."""

    @classmethod
    def of(cls, stars: NDArray, is_covered: NDArray) -> Self:
        curves: list[NDArray] = []
        curve_of, added = np.full(len(stars), -1, np.int32), stars[:, 0].sum(1)
        for coarsenings in range(_MOST_COARSENINGS + 1):
            size, least = 4**coarsenings, _FEWEST_STARS if coarsenings == _MOST_COARSENINGS else _ENOUGH_STARS
            waiting = (is_covered & (curve_of < 0)).reshape(-1, size)
            for parent in np.flatnonzero(waiting.any(1) & (added.reshape(-1, size).sum(1) >= least)):
                inside = slice(parent * size, (parent + 1) * size)
                curve_of[inside][waiting[parent]] = len(curves)
                curves.append(_falling_curve(*stars[inside].sum(0)))
        return cls(np.array([*curves, np.full(len(MAGNITUDES), np.nan)], np.float16), curve_of)

    def depth(self, share: float) -> NDArray:
        """For each pixel, the magnitude at which that share is found; NaN if no stars lie on both sides."""
        after = (self.curves >= share).sum(1)
        is_known = (after > 0) & (after < len(MAGNITUDES))
        after = after.clip(1, len(MAGNITUDES) - 1)
        high, low = (self.curves[np.arange(len(after)), each].astype(float) for each in (after - 1, after))
        step = (high - share) / np.where(is_known, high - low, np.nan)
        return (MAGNITUDES[after - 1] + step * (MAGNITUDES[1] - MAGNITUDES[0]))[self.curve_of]

    def chance(self, pixels: NDArray, magnitude: NDArray) -> NDArray:
        place = np.interp(magnitude, MAGNITUDES, np.arange(len(MAGNITUDES)))
        before = np.nan_to_num(place).astype(np.intp).clip(0, len(MAGNITUDES) - 2)
        high, low = (self.curves[self.curve_of[pixels], each].astype(float) for each in (before, before + 1))
        return high + (low - high) * (place - before)


def _falling_curve(added: NDArray, found: NDArray) -> NDArray:
    """The likeliest curve that never rises. A magnitude past the faintest stars it has reached zero."""
    tried = np.flatnonzero(added)
    shares = isotonic_regression(found[tried] / added[tried], weights=added[tried], increasing=False).x
    magnitudes = MAGNITUDES[tried]
    return np.interp(MAGNITUDES, np.append(magnitudes, magnitudes[-1] + 1), np.append(shares, 0))
