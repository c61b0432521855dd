"""Following each candidate, strongest first, to a mover, a transient, a source that varies, or nothing."""

from dataclasses import dataclass

import numpy as np

from crowdsource_core.arrays import Array, Image
from crowdsource_core.fit.kernels.convolution import convolve_stamps
from crowdsource_core.fit.model.psf import envelope
from crowdsource_core.fit.model.sources import Sources

from .candidates import THRESHOLD, Candidate, Candidates
from .movers import Mover, fit_mover, fluxes_of, stamps_along
from .visits import Visits

_FEWEST_VISITS = 3
_SURE_MOVER, _SURE_CHANGE = 7.0, 6.0  # sigma; noise reaches each in under one tile of ten
_PRICE_OF_A_FLUX = 3.0  # in χ², for each visit and band in which a source is said to vary
_QUIET = 1.1  # χ² a visit below the median, where noise gives 0.5


@dataclass(frozen=True)
class Changes:
    movers: Sources
    motion: Array
    stands_alone: Array
    """Of each mover, as in `Mover`."""
    transients: Sources
    """With the flux that they add to the mean."""


def find_changes(visits: Visits, static: Image, given: Sources, motion: Array) -> Changes:
    """Find movers and transients. `static` is the deep image less its sky; the `given` have `motion`."""
    movers: list[Mover] = []
    transients = Sources.none(len(static))
    if len(visits) >= _FEWEST_VISITS:
        blank = _Blanker(visits)
        for x, y, known in zip(given.x, given.y, motion, strict=True):
            movers.append(fit_mover(visits, static, complex(x, y), known, move=False))
            blank.mover(movers[-1])
        candidates = Candidates(visits)
        for candidate in candidates.strongest_first():
            if (strength := candidates.strength(candidate)) < THRESHOLD:
                continue
            sigmas, is_sure = (
                visits.significance[..., candidate.row, candidate.column].astype(float),
                strength > _SURE_CHANGE,
            )
            if mover := _as_mover(
                visits, static, candidates, candidate, sigmas, _SURE_CHANGE if is_sure else _SURE_MOVER
            ):
                movers.append(mover)
                blank.mover(mover)
            elif is_sure:
                transients += _as_transient(visits, candidate)
                blank.at(
                    np.full(len(visits), complex(candidate.column, candidate.row)), np.abs(sigmas).max(0)
                )
    places = np.array([mover.place for mover in movers], complex)
    flux = np.reshape([mover.flux for mover in movers], (-1, len(static)))
    motion = np.reshape([mover.motion for mover in movers], (-1, 3))
    return Changes(
        Sources.at(places.real, places.imag, flux),
        motion,
        np.array([mover.stands_alone for mover in movers], bool),
        transients,
    )


def _as_mover(
    visits: Visits, static: Image, candidates: Candidates, candidate: Candidate, sigmas: Array, least: float
) -> Mover | None:
    """The candidate as a mover, if a track beats a source that stays and varies, and has `least` sigma."""
    of_variable = (sigmas**2 - _PRICE_OF_A_FLUX).clip(0).sum()
    rough, place, velocity = candidates.best_track(candidate)
    if rough < max(0.7 * of_variable, (0.85 * least) ** 2):
        return None
    mover = fit_mover(visits, static, place, np.array([velocity.real, velocity.imag, 0]))
    return mover if mover.gain > max(of_variable, least**2 * max(mover.unsteadiness, 1)) else None


def _as_transient(visits: Visits, candidate: Candidate) -> Sources:
    """The candidate as a transient; or none, if its place ever dims, or is bright in too many visits."""
    near = visits.significance[
        ..., candidate.row - 1 : candidate.row + 2, candidate.column - 1 : candidate.column + 2
    ]
    stamps = stamps_along(visits, np.full(len(visits), complex(candidate.column, candidate.row)))
    flux, weight = fluxes_of(stamps, stamps.difference)
    seen = weight > 1e-20
    level = np.array(
        [np.median(band[some]) if some.any() else 0 for band, some in zip(flux, seen, strict=True)]
    )
    excess = (flux - level[:, None]) * np.sqrt(weight)
    dimming = np.sum(excess.clip(None, 0) ** 2) / max(seen.sum(), 1)
    joint = np.linalg.norm((excess - 1).clip(0), axis=0)
    if dimming > _QUIET or joint.sum() ** 2 >= max(len(joint) / 3, 1.5) * (joint @ joint):
        return Sources.none(len(flux))
    is_on = np.linalg.norm(excess.clip(0), axis=0) > 3
    # The logarithm of a matched image is a parabola, nearly.
    peak = np.log(np.tensordot(excess * is_on, near, 2).clip(1e-9))
    dx, dy = (
        np.clip((line[2] - line[0]) / max(2 * (2 * line[1] - line[0] - line[2]), 1e-9), -1, 1)
        for line in (peak[1], peak[:, 1])
    )
    flux *= np.exp((dx**2 + dy**2) / (2 * visits.psf.width) ** 2)
    mean = ((flux - level[:, None]) * weight * is_on).sum(1) / weight.sum(1)
    return Sources.at(np.array([candidate.column + dx]), np.array([candidate.row + dy]), mean.clip(0)[None])


class _Blanker:
    """Takes what has been explained out of the significance, as far out as it may show."""

    def __init__(self, visits: Visits) -> None:
        matched = convolve_stamps(visits.psf.centre.mean(0), visits.psf.core.mean(0))
        self._visits, self._profile = visits, envelope(matched) / matched.max()

    def mover(self, mover: Mover) -> None:
        sigmas = (mover.flux[:, None] * self._visits.gains).max(0).clip(0, np.sqrt(max(mover.gain, 0)))
        self.at(mover.place + self._visits.dates.shifts(mover.motion), sigmas)

    def at(self, places: Array, sigmas: Array) -> None:
        reach = np.searchsorted(-self._profile, -1 / sigmas.clip(THRESHOLD)) - 1
        rows, columns = np.rint([places.imag, places.real]).astype(int)
        for visit, (row, column, side) in enumerate(zip(rows, columns, reach, strict=True)):
            down, across = (slice(max(at - side, 0), max(at + side + 1, 0)) for at in (row, column))
            self._visits.significance[:, visit, down, across] = 0
