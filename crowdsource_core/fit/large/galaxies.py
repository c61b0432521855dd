"""The large galaxies of an image: each candidate is fitted, and kept if it is no star, cloud or cluster."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.boxes import cut_boxes
from ..kernels.mesh import middle
from ..kernels.sampling import DIRECTIONS, values_at
from ..model.large_galaxy import BODY, CELLS, LargeGalaxy
from ..model.psf import Psf
from .cells import Cells, brighter_half, typical
from .fitting import Fitted, first_guess, fit_cells
from .foreground import foreground_light
from .profile import BinnedBox, add_light
from .search import broad_peaks, listed_galaxies

_RADII_ACROSS = 10  # of a box
_MOST_ROUNDS, _HELD_ROUNDS, _SETTLED = 7, 2, 0.1
_GIVEN_ERROR, _STAR_ERROR = 0.1, 0.2  # of the given light, and of the foreground stars
_LEAST_SEEN = 0.6  # of its outline
# Each of one that no mask lists, and of one that it does. The radii are in PSF sigmas.
_LEAST_RADIUS, _LEAST_SIGNIFICANCE = (2.0, 1.3), (18, 4)
_LEAST_HELD = 0.6  # PSF sigmas, of a known one: a smaller is one of a beam's sources, and is fitted with them
# A cloud has no cusp. Simulated ones reach a bulge of 0.04 and a contrast of 60.
_LEAST_BULGE, _LEAST_CONTRAST = 0.08, 80
# The real galaxies of the tests reach 0.23 and 0.06, and the cluster M2 has a grain of 0.12.
_MOST_MISFIT, _MOST_GRAIN = 0.3, 0.09
_MOST_EXCESS = 0.15  # of its flux


@dataclass(frozen=True)
class Field:
    """The whole images, which are 0 where they have no weight, and the light that is already explained."""

    image: Image
    weight: Image
    given: Image
    psf: Psf
    band: int
    """The deepest."""
    boxes: dict[int, BinnedBox] = field(default_factory=dict, repr=False)


def measure_known_galaxies(whole: Field, known: Sequence[LargeGalaxy]) -> tuple[LargeGalaxy, ...]:
    """Fit the fluxes of the galaxies that are large here too, and add their light to what is given."""
    found, (bands, *shape) = list[LargeGalaxy](), whole.image.shape
    for galaxy in known:
        galaxy = _boxed(galaxy, shape)
        is_seen = values_at(whole.weight[whole.band], galaxy.ellipse(np.append(DIRECTIONS, 0))) > 0
        if is_seen.any() and galaxy.extent > _LEAST_HELD * whole.psf.width:
            galaxy = replace(galaxy, flux=np.zeros((bands, 2)))
            for _ in range(_HELD_ROUNDS):
                galaxy = _one_round(whole, galaxy)[0].galaxy
            add_light(whole.given, galaxy, whole.psf.stamps)
            found.append(_with_overflow(whole, galaxy))
    return tuple(found)


def find_large_galaxies(
    whole: Field, mask: Array | None, known: Sequence[LargeGalaxy]
) -> tuple[LargeGalaxy, ...]:
    """Fit the candidates in turn, and add each galaxy's light to what is given, as that of the `known` is."""
    band, stamps, found = whole.band, whole.psf.stamps, list(known)
    left = np.where(whole.weight[band] > 0, whole.image[band] - whole.given[band], np.nan)
    for start in [*listed_galaxies(mask), *broad_peaks(left, whole.psf, band)]:
        is_new = all(galaxy.distance(start.x, start.y) > 1 for galaxy in found)
        if is_new and (galaxy := _fitted(whole, first_guess(start, len(stamps)))):
            add_light(whole.given, galaxy, stamps)
            found.append(galaxy)
    for number, galaxy in enumerate(found):  # each was fitted with those after it still there
        if any(_overlap(galaxy, later) for later in found[number + 1 :]):
            add_light(whole.given, galaxy, stamps, -1)
            found[number] = _fitted(whole, galaxy) or galaxy
            add_light(whole.given, found[number], stamps)
    return tuple(found)


def _overlap(first: LargeGalaxy, second: LargeGalaxy) -> bool:
    return bool(np.hypot(first.x - second.x, first.y - second.y) < 2 * (first.extent + second.extent))


def _fitted(whole: Field, galaxy: LargeGalaxy) -> LargeGalaxy | None:
    """Find the foreground stars and fit the galaxy, in turn. A hopeless candidate is given up early."""
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        before = _boxed(galaxy, whole.image.shape[1:])
        fitted, grain = _one_round(whole, before)
        galaxy = fitted.galaxy
        is_last = not rounds_left or _is_settled(before, galaxy)
        if not _is_galaxy(whole, fitted, grain, 1 if is_last else 0.6):
            return None
        if is_last:
            break
    return _with_overflow(whole, galaxy)


def _with_overflow(whole: Field, galaxy: LargeGalaxy) -> LargeGalaxy:
    seen = values_at(whole.weight[whole.band], galaxy.ellipse(BODY * DIRECTIONS)) > 0
    return replace(galaxy, overflows=bool(seen.mean() < _LEAST_SEEN))


def _is_settled(before: LargeGalaxy, after: LargeGalaxy) -> bool:
    """Whether a round has changed its flux, place and length so little that the next would do nothing."""
    moved = np.hypot(after.x - before.x, after.y - before.y) / after.radius
    grown = abs(after.flux.sum() - before.flux.sum()) / (before.flux.sum() + 1e-30)
    return bool(max(moved, grown, abs(np.log(after.extent / before.extent)) / 2) < _SETTLED)


def _boxed(galaxy: LargeGalaxy, shape: Sequence[int]) -> LargeGalaxy:
    """The galaxy with a box about its centre. The image is at least a third of one across."""
    binning = max(int(np.ceil(min(_RADII_ACROSS * galaxy.extent, 3 * max(shape)) / CELLS)), 1)
    corner = np.rint(galaxy.geometry[:2]).astype(int) - CELLS * binning // 2
    return replace(galaxy, binning=binning, corner=corner)


def _one_round(whole: Field, galaxy: LargeGalaxy) -> tuple[Fitted, float]:
    """A better fit, and the galaxy's `_grain`."""
    band, psf, binning = whole.band, whole.psf, galaxy.binning
    pixels, weight, given = (
        cut_boxes(each, galaxy.corner[1:], galaxy.corner[:1], CELLS * binning)[0]
        for each in (whole.image, whole.weight, whole.given)
    )
    local, light = galaxy.moved(*-galaxy.corner), np.zeros_like(pixels)
    if galaxy.flux.any():
        add_light(light, local, psf.stamps)
    left = pixels - given - light
    left -= typical(left[:, ::4, ::4], weight[:, ::4, ::4] > 0).astype(np.float32)[:, None, None]
    stars = foreground_light(left, weight, light, local, psf, band)
    # The pixels of a cell share these errors.
    weight /= 1 + weight * binning**2 * ((_GIVEN_ERROR * given) ** 2 + (_STAR_ERROR * stars) ** 2)
    if binning not in whole.boxes:
        whole.boxes[binning] = BinnedBox.of(psf.stamps, binning)
    fitted = fit_cells(whole.boxes[binning], Cells.binned(left - stars, weight, binning), galaxy, 4)
    return fitted, 0.0 if galaxy.start.is_listed else _grain(left[band], weight[band], light[band], psf.width)


def _grain(left: Image, weight: Image, light: Image, psf_width: float) -> float:
    """How much rougher than the sky its brighter half is on the scale of the PSF, as a share of its light."""
    lag, left = max(round(1.2 * psf_width), 1), np.where(weight > 0, left, np.nan)
    bends = np.abs(left - sum(np.roll(left, step, axis) for step in (lag, -lag) for axis in (0, 1)) / 4)
    if not (inner := brighter_half(light) & (seen := np.isfinite(bends))).any():
        return 0.0
    of_sky = middle(bends[seen][::5]) / middle(light[inner])
    return float(np.sqrt(max(middle(bends[inner] / light[inner]) ** 2 - of_sky**2, 0)))


def _is_galaxy(whole: Field, fitted: Fitted, grain: float, leeway: float) -> bool:
    """Whether it is on the image, wide and sure; and, if no mask lists it, unlike anything else."""
    galaxy, (rows, columns), is_listed = fitted.galaxy, whole.image.shape[1:], fitted.galaxy.start.is_listed
    is_regular = leeway**2 * max(fitted.misfit / _MOST_MISFIT, grain / _MOST_GRAIN) < 1
    margin = 0 if is_listed else 2 * whole.psf.width  # light that rises to the edge need have no peak
    return (
        margin <= galaxy.x <= columns - 1 - margin
        and margin <= galaxy.y <= rows - 1 - margin
        and (galaxy.extent if is_listed else galaxy.radius)
        > leeway * _LEAST_RADIUS[is_listed] * whole.psf.width
        and fitted.significance > leeway * _LEAST_SIGNIFICANCE[is_listed]
        and (is_listed or (is_regular and (leeway < 1 or _stands_alone(whole, fitted))))
    )


def _stands_alone(whole: Field, fitted: Fitted) -> bool:
    """Whether a finished fit is no cloud, no spike in the glare of a star, and no part of a larger thing."""
    galaxy, band = fitted.galaxy, whole.band
    flux = galaxy.flux[band].sum()
    return bool(
        (galaxy.bulge_flux[band] > _LEAST_BULGE * flux or fitted.contrast > _LEAST_CONTRAST)
        and flux > 3 * np.asarray(galaxy.error)[band]  # a corner shows too little to tell
        and whole.given[band, round(galaxy.y), round(galaxy.x)] < _GIVEN_ERROR * fitted.peak
        and abs(fitted.excess[band]) < _MOST_EXCESS * flux
    )
