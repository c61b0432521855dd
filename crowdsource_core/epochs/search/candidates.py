"""Where to look: places that brighten for a while, and the track through each that gathers most light."""

from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image
from crowdsource_core.fit.kernels.simd import kernel
from crowdsource_core.fit.model.data import MARGIN
from crowdsource_core.fit.steps.peaks import local_maxima

from .visits import Visits

THRESHOLD = 4.0
"""Sigma. Noise gives a few hundred candidates in a subregion."""
_WINDOWS = 1, 3, 8  # visits
_FAST, _FASTEST = 1.5, 4.0
"""Pixels a year. Barnard's star makes 3.8, and such a source is sought only if it shows in a single visit."""
_STEP = 0.5  # pixels of spread between one trial track and the next


class Candidate(NamedTuple):
    row: int
    column: int
    window: int


class Candidates:
    """A *window* is a run of visits whose significance is summed."""

    def __init__(self, visits: Visits) -> None:
        self._visits, count = visits, len(visits)
        spans = [
            (start, length)
            for length in _WINDOWS
            if length <= max(count / 2, 1)
            for start in sorted({*range(0, count - length, (length + 1) // 2), count - length})
        ]
        inside = np.array([(np.arange(count) - start) // length == 0 for start, length in spans])
        gains = visits.gains[:, None] * inside
        shares = (gains**2).sum(2, keepdims=True)
        # The visits' mean has been taken out, which lowers the noise of a long window.
        variance = shares * (1 - shares / (visits.gains**2).sum(1)[:, None, None]) / (1 - 1 / count)
        self._sums = np.where(gains > 0, gains / np.sqrt(variance.clip(0.3 * shares)), 0).astype(np.float32)
        self._years = inside @ visits.dates.years / inside.sum(1)
        self._is_single = inside.sum(1) == 1
        self._velocities, self._noise = _trial_velocities(visits)
        self._speeds = np.abs(self._velocities)

    def strongest_first(self) -> list[Candidate]:
        significance = self._visits.significance
        best, window = np.empty((2, *significance.shape[2:]), np.float32)
        for top in range(0, len(best), 16):  # in strips, which stay in the processor's cache
            strip = significance[:, :, top : top + 16]
            sums = (self._sums @ strip.reshape(*strip.shape[:2], -1)).clip(0)
            squares = np.einsum("bwp,bwp->wp", sums, sums).reshape(-1, *strip.shape[2:])
            best[top : top + 16], window[top : top + 16] = squares.max(0), squares.argmax(0)
        x, y = local_maxima(best / np.float32(THRESHOLD**2), MARGIN, *(side - MARGIN for side in best.shape))
        row, column = np.rint([y, x]).astype(np.intp)
        order = np.argsort(-best[row, column], kind="stable")
        return list(map(Candidate, row[order], column[order], window[row, column][order].astype(np.intp)))

    def strength(self, candidate: Candidate) -> float:
        """A candidate's significance now, which falls once a stronger one has led to the same source."""
        sums = (
            self._sums[:, candidate.window] * self._visits.significance[..., candidate.row, candidate.column]
        ).sum(1)
        return float(np.linalg.norm(sums.clip(0)))

    def best_track(self, candidate: Candidate) -> tuple[float, complex, complex]:
        """The Δχ² of the best trial track, its place at the date of the positions, and its velocity."""
        visits, then = self._visits, self._years[candidate.window]
        shows_alone = self._is_single[candidate.window] and self.strength(candidate) > THRESHOLD + 1
        count = np.searchsorted(self._speeds, _FASTEST if shows_alone else _FAST)
        if not count:
            return 0.0, 0j, 0j
        place, years = complex(candidate.column, candidate.row), visits.dates.years - then
        scores = _sum_along(visits.significance, visits.gains, place, self._velocities[:count], years)
        scores = ((scores / self._noise[:count]).clip(0) ** 2).sum(1)
        velocity = self._velocities[scores.argmax()]
        return scores.max(), place - velocity * then, velocity


def _trial_velocities(visits: Visits) -> tuple[Array, Array]:
    """The slowest first, and the noise of each one's sum in each band."""
    years = visits.dates.years
    step = _STEP / max(years.std(), _STEP / _FASTEST)
    along = np.arange(-int(_FASTEST / step), int(_FASTEST / step) + 1)
    grid = (along + 1j * along[:, None]).ravel()
    squares, which = np.unique(np.rint(np.abs(grid) ** 2), return_inverse=True)
    overlap = np.exp(
        -squares[:, None, None] * (step * (years - years[:, None]) / (2 * visits.psf.width)) ** 2
    )
    depth = visits.gains**2
    static = np.einsum("bv,svw,bw->sb", depth, overlap, depth, optimize=True) / depth.sum(1)
    noise = np.sqrt((depth.sum(1) - static).clip(0.2 * depth.sum(1)) / (1 - 1 / len(years)))
    order = np.argsort(which, kind="stable")[1:]
    return step * grid[order], noise[which[order]]


@kernel
def _sum_along(significance: Image, gains: Array, place: complex, velocities: Array, years: Array) -> Array:
    bands, visits, height, width = significance.shape
    sums = np.zeros((len(velocities), bands))
    for visit in range(visits):
        for trial in range(len(velocities)):
            there = place + velocities[trial] * years[visit]
            row, column = int(there.imag + 0.5), int(there.real + 0.5)
            if 0 <= row < height and 0 <= column < width:
                for band in range(bands):
                    sums[trial, band] += gains[band, visit] * significance[band, visit, row, column]
    return sums
