"""The large galaxies of an image: each candidate is fitted in turn, alone or else as a blend."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array

from ..kernels.sampling import DIRECTIONS, values_at
from ..model.large_galaxy import BODY, LargeGalaxy, Start
from .acceptance import is_galaxy, is_hopeful, is_irregular_galaxy, is_large_and_smooth
from .blends import fit_as_several
from .fitting import first_guess
from .rounds import MOST_ROUNDS, Field, Round, one_round, small_guess
from .search import broad_peaks, listed_galaxies

_WIDER = 3  # times the size that other bands gave
_STARK, _SHOWN = 80, 3  # a contrast that leaves no room for a wider disc; and sigma
_ROUGH = 0.15  # few single galaxies are rougher, so one that is may be a blend
_WHOLE = 0.85  # of a candidate's flux: a second fit with less has found only its centre
_LEAST_DOUBTFUL = 3.5  # PSF sigmas: a subregion does well with a smaller candidate that has failed
_LEAST_SEEN = 0.6  # of its outline
_LEAST_HELD = 0.6  # PSF sigmas, of a known one: a smaller is one of a beam's sources, and is fitted with them


def measure_known_galaxies(whole: Field, known: Sequence[LargeGalaxy]) -> tuple[LargeGalaxy, ...]:
    """Fit the fluxes of the galaxies that are large here too, and add their light to what is given."""
    found = list[LargeGalaxy]()
    for galaxy in known:
        places = galaxy.ellipse(np.append(DIRECTIONS, 0))
        is_seen = any((values_at(weight, places) > 0).any() for weight in whole.weight)
        if is_seen and galaxy.extent > _LEAST_HELD * whole.psf.width:
            galaxy = _measured(whole, replace(galaxy, flux=np.zeros((len(whole.image), 2))))
            whole.give(galaxy)
            found.append(_with_overflow(whole, galaxy))
    return tuple(found)


def _measured(whole: Field, galaxy: LargeGalaxy) -> LargeGalaxy:
    """A known galaxy at about its own size; or far wider, as a disc of dust is, if that fits better."""
    own = _fitted(whole, galaxy, is_known=True).fitted
    if own.contrast > _STARK or own.significance < _SHOWN:
        return own.galaxy
    wide = _fitted(whole, galaxy.in_wider_disc(_WIDER), is_known=True).fitted
    of_disc, of_bulge = wide.galaxy.flux.sum(0)
    return (wide if of_disc > of_bulge and wide.significance > own.significance + 1 else own).galaxy


def find_large_galaxies(
    whole: Field, mask: Array | None, known: Sequence[LargeGalaxy]
) -> tuple[LargeGalaxy, ...]:
    """Fit the candidates in turn, and add each galaxy's light to what is given, as that of the `known` is."""
    found, doubtful, narrowest = list(known), list[Round](), _LEAST_DOUBTFUL * whole.psf.width
    for start in [*listed_galaxies(mask), *broad_peaks(whole.image - whole.given, whole.weight, whole.psf)]:
        if _is_new(start, found):
            candidate = _fitted(whole, first_guess(start, len(whole.image)))
            if is_galaxy(whole, candidate):
                found += _galaxies_of(whole, candidate)
            elif is_large_and_smooth(whole, candidate) and candidate.fitted.galaxy.radius > narrowest:
                doubtful.append(candidate)
    for candidate in sorted(doubtful, key=lambda each: -each.fitted.galaxy.flux.sum()):
        if _is_new((galaxy := candidate.fitted.galaxy).start, found):
            again = _fitted(whole, small_guess(whole, galaxy.x, galaxy.y))
            is_stale = any(_overlap(galaxy, other) for other in found)
            is_whole = again.fitted.galaxy.flux.sum() > _WHOLE * galaxy.flux.sum()
            found += _galaxies_of(
                whole, again if is_stale or (is_whole and is_galaxy(whole, again)) else candidate
            )
    for number, galaxy in enumerate(found):  # each was fitted with those after it still there
        if any(_overlap(galaxy, later) for later in found[number + 1 :]):
            whole.give(galaxy, -1)
            if is_galaxy(whole, again := _fitted(whole, galaxy)):
                found[number] = replace(again.fitted.galaxy, is_irregular=False)
            whole.give(found[number])
    return tuple(_with_overflow(whole, galaxy) for galaxy in found)


def _galaxies_of(whole: Field, candidate: Round) -> list[LargeGalaxy]:
    """What a fitted candidate is: one galaxy, several, or none. Their light is added to what is given."""
    galaxy = candidate.fitted.galaxy
    is_regular = is_galaxy(whole, candidate)
    if (not is_regular or galaxy.roughness > _ROUGH) and (several := fit_as_several(whole, candidate)):
        return several
    if not (is_regular or is_irregular_galaxy(whole, candidate)):
        return []
    whole.give(galaxy)
    return [replace(galaxy, is_irregular=not is_regular)]


def _is_new(start: Start, found: Sequence[LargeGalaxy]) -> bool:
    return all(galaxy.distance(start.x, start.y) > 1 for galaxy in found)


def _overlap(first: LargeGalaxy, second: LargeGalaxy) -> bool:
    return bool(np.hypot(first.x - second.x, first.y - second.y) < 2 * (first.extent + second.extent))


def _fitted(whole: Field, galaxy: LargeGalaxy, *, is_known: bool = False) -> Round:
    """The last of a candidate's rounds. A hopeless one is given up early."""
    for number in range(MOST_ROUNDS):
        last = one_round(whole, galaxy)
        is_judged = galaxy.start.is_listed or number > 1  # a cloud shows its misfit late
        if (last.is_settled and is_judged) or (number > 2 if is_known else not is_hopeful(whole, last)):
            break
        galaxy = last.fitted.galaxy
    return last


def _with_overflow(whole: Field, galaxy: LargeGalaxy) -> LargeGalaxy:
    seen = values_at(whole.weight[galaxy.band], galaxy.ellipse(BODY * DIRECTIONS)) > 0
    return replace(galaxy, overflows=bool(seen.mean() < _LEAST_SEEN))
