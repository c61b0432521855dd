"""From counts of artificial stars to the share that is found at each magnitude."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from flows.products.maps.tallies import MAGNITUDE_EDGES

MAGNITUDES = (MAGNITUDE_EDGES[1:] + MAGNITUDE_EDGES[:-1]) / 2
_ENOUGH_STARS = 400  # they fix the 50% depth to about 0.06 mag
_FEWEST_STARS = 20
_MOST_COARSENINGS = 3
_PRIOR = np.array([0.0, -2.5, 0.0]), np.array([10.0, 2.0, 1.0])  # mean and sigma of a curve's three terms
_BATCH = 4096


class Completeness(NamedTuple):
    """A pixel with too few stars shares the curve of the larger pixel around it."""

    curves: NDArray
    """(curves, MAGNITUDES). The last is NaN."""
    curve_of: NDArray
    """For each pixel."""

    @classmethod
    def of(cls, stars: NDArray, is_covered: NDArray) -> Self:
        counts: list[NDArray] = []
        curve_of, added = np.full(len(stars), -1, np.int32), stars[:, 0].sum(1)
        for coarsenings in range(_MOST_COARSENINGS + 1):
            size, least = 4**coarsenings, _FEWEST_STARS if coarsenings == _MOST_COARSENINGS else _ENOUGH_STARS
            waiting = (is_covered & (curve_of < 0)).reshape(-1, size)
            for parent in np.flatnonzero(waiting.any(1) & (added.reshape(-1, size).sum(1) >= least)):
                inside = slice(parent * size, (parent + 1) * size)
                curve_of[inside][waiting[parent]] = len(counts)
                counts.append(stars[inside].sum(0, np.float32))
        curves = [
            _fitted_curves(np.array(counts[start : start + _BATCH]))
            for start in range(0, len(counts), _BATCH)
        ]
        return cls(np.vstack([*curves, np.full(len(MAGNITUDES), np.nan, np.float16)]), curve_of)

    def depth(self, share: float) -> NDArray:
        """For each pixel, the magnitude at which that share is found; NaN if it never is."""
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


def _fitted_curves(counts: NDArray) -> NDArray:
    """Logistic curves with a bend: blending makes the bright side less steep than noise makes the faint."""
    added, found = counts.swapaxes(0, 1)
    mixed = found * (added - found) / added.clip(1) + 1e-6 * added
    offset = MAGNITUDES - (mixed @ MAGNITUDES / mixed.sum(1))[:, None]
    design = np.dstack([np.ones_like(offset), offset, np.hypot(offset, 1) - 1])
    (mean, sigma), terms = _PRIOR, np.zeros((len(counts), 3))
    for _ in range(12):  # Newton's steps
        share = expit(np.einsum("nmk,nk->nm", design, terms))
        slope = np.einsum("nmk,nm->nk", design, found - added * share) - (terms - mean) / sigma**2
        bend = design.swapaxes(1, 2) * (added * share * (1 - share))[:, None] @ design + np.diag(sigma**-2)
        terms += np.linalg.solve(bend, slope[..., None])[..., 0]
    share = expit(np.einsum("nmk,nk->nm", design, terms))
    # Beyond the stars the bend could turn a curve back.
    brighter = np.maximum.accumulate(np.where(offset < 0, share, 0)[:, ::-1], axis=1)[:, ::-1]
    return np.minimum.accumulate(np.where(offset < 0, brighter, share), axis=1).astype(np.float16)
