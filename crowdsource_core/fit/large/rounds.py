"""One round of a large galaxy's fit: cut out its box, take away the stars in it, and take a few steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Image

from ..kernels.boxes import cut_boxes
from ..kernels.mesh import middle
from ..kernels.sampling import values_at
from ..model.large_galaxy import CELLS, LargeGalaxy, Start
from ..model.psf import Psf
from .cells import Cells, brighter_half, typical
from .fitting import Fitted, first_guess, fit_cells
from .foreground import foreground_light
from .profile import BinnedBox, add_light

MOST_ROUNDS = 7
_GIVEN_ERROR, _STAR_ERROR = 0.1, 0.2  # of the given light, and of the foreground stars
_OUTSHINES = 3  # times a star's flux: no error of its wings is so bright, so the star is a nucleus
_RADII_ACROSS = 10  # of a box
_STEPS, _SETTLED = 4, 0.1
_TURNS = np.exp(1j * np.pi * np.arange(32) / 32)
_SMALL = 4  # PSF sigmas


@dataclass(frozen=True)
class Field:
    """The whole images, which are 0 where they have no weight, and the light that is already explained."""

    image: Image
    weight: Image
    given: Image
    psf: Psf

    def give(self, galaxy: LargeGalaxy, scale: float = 1) -> None:
        if galaxy.flux.any():
            add_light(self.given, galaxy, self.psf, scale)


class Round(NamedTuple):
    fitted: Fitted
    grain: float
    """How much rougher than the sky its brighter half is on the scale of the PSF, as a share of its light."""
    is_settled: bool
    """Whether its flux, place and length have changed so little that the next round would do nothing."""
    is_in_glare: bool
    """Whether it could be an error of the given light, such as a star's halo."""


def small_guess(whole: Field, x: float, y: float) -> LargeGalaxy:
    """A start so small that the fit grows from its own summit, and is not drawn to another."""
    return first_guess(Start(x, y, _SMALL * whole.psf.width, False), len(whole.image))


def one_round(whole: Field, galaxy: LargeGalaxy) -> Round:
    """Improve the fit of a galaxy whose light is not part of what is given."""
    galaxy, psf = _boxed(galaxy, whole.image.shape[1:]), whole.psf
    pixels, weight, given = (
        cut_boxes(each, galaxy.corner[1:], galaxy.corner[:1], CELLS * galaxy.binning)[0]
        for each in (whole.image, whole.weight, whole.given)
    )
    light = np.zeros_like(pixels)
    if galaxy.flux.any():
        add_light(light, galaxy.moved(*-galaxy.corner), psf)
    left = pixels - given - light
    left -= typical(left[:, ::4, ::4], weight[:, ::4, ::4] > 0)[:, None, None]
    if not galaxy.flux.any():
        galaxy = replace(galaxy, band=_clearest_band(left, weight))
        if not galaxy.is_held:
            galaxy = _flattened(galaxy, np.where(weight[galaxy.band] > 0, left[galaxy.band], np.nan))
    band, binning, centre = galaxy.band, galaxy.binning, len(left[0]) // 2
    stars = foreground_light(left, weight, light, galaxy.moved(*-galaxy.corner), psf)
    # The pixels of a cell share these errors.
    weight /= 1 + weight * binning**2 * ((_GIVEN_ERROR * given) ** 2 + (_STAR_ERROR * stars) ** 2)
    fitted = fit_cells(
        psf.derived(BinnedBox.of, binning), Cells.binned(left - stars, weight, binning), galaxy, _STEPS
    )
    return Round(
        fitted,
        0.0 if galaxy.start.is_listed else _grain(left[band], weight[band], light[band], psf.width),
        _is_settled(galaxy, fitted.galaxy),
        given[band, centre, centre] > _GIVEN_ERROR * fitted.peak
        and _OUTSHINES * given[band].sum() > fitted.galaxy.flux[band].sum(),
    )


def _boxed(galaxy: LargeGalaxy, shape: Sequence[int]) -> LargeGalaxy:
    """The galaxy with a box about its centre. The image is at least a third of one across."""
    binning = max(int(np.ceil(min(_RADII_ACROSS * galaxy.extent, 3 * max(shape)) / CELLS)), 1)
    corner = np.rint(galaxy.geometry[:2]).astype(int) - CELLS * binning // 2
    return replace(galaxy, binning=binning, corner=corner)


def _clearest_band(left: Image, weight: Image) -> int:
    """The band in which the middle of a box stands highest above the noise."""
    inner = slice(2 * len(left[0]) // 5, 3 * len(left[0]) // 5)
    left, weight = left[:, inner, inner], weight[:, inner, inner]
    return int(np.argmax(typical(left, weight > 0) * np.sqrt(weight.sum((1, 2)))))


def _flattened(galaxy: LargeGalaxy, left: Image) -> LargeGalaxy:
    """A round guess with the ellipse of the light on two rings. A star lights only one side of a ring."""
    rings = np.multiply.outer([0.6 * galaxy.start.radius, galaxy.start.radius], _TURNS)
    centre = complex(*(galaxy.geometry[:2] - galaxy.corner))
    one, other = values_at(left, centre + rings), values_at(left, centre - rings)
    light = np.nan_to_num(np.minimum(one, other)).clip(0)
    moment = 0.9 * np.sum(light @ _TURNS**2) / (light.sum() + 1e-30)
    e, geometry = 2 * moment / (1 - abs(moment) ** 2), galaxy.geometry.copy()
    geometry[[3, 4, 7, 8]] = e.real, e.imag, 0.7 * e.real, 0.7 * e.imag
    return replace(galaxy, geometry=geometry)


def _is_settled(before: LargeGalaxy, after: LargeGalaxy) -> bool:
    moved = np.hypot(after.x - before.x, after.y - before.y) / after.radius
    grown = abs(after.flux[after.band].sum() / (before.flux[after.band].sum() + 1e-30) - 1)
    return bool(max(moved, grown, abs(np.log(after.extent / before.extent)) / 2) < _SETTLED)


def _grain(left: Image, weight: Image, light: Image, psf_width: float) -> float:
    if not light.any():
        return 0.0
    lag, left = max(round(1.2 * psf_width), 1), np.where(weight > 0, left, np.nan)
    bends = np.abs(left - sum(np.roll(left, step, axis) for step in (lag, -lag) for axis in (0, 1)) / 4)
    if not (inner := brighter_half(light) & (seen := np.isfinite(bends))).any():
        return 0.0
    of_sky = middle(bends[seen][::5]) / middle(light[inner])
    return float(np.sqrt(max(middle(bends[inner] / light[inner]) ** 2 - of_sky**2, 0)))
