"""The large galaxies of an image: each candidate is fitted, and kept if it is no star, cloud or cluster."""

from dataclasses import dataclass, field, replace

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.boxes import cut_boxes
from ..kernels.mesh import middle
from ..model.large_galaxy import CELLS, LargeGalaxy
from ..model.psf import Psf
from .fitting import Cells, Fitted, brighter_half, first_guess, fit_cells
from .foreground import foreground_light
from .profile import BinnedBox, add_light
from .search import broad_peaks, listed_galaxies

DEBUG=False
_RADII_ACROSS = 10  # of a box
_ROUNDS = 3
_MOST_MISFIT, _MOST_GRAIN = 0.3, 0.09
_GIVEN_ERROR, _STAR_ERROR = 0.1, 0.2  # of the light of bright stars and other galaxies; and of the foreground
_LEAST_RADIUS, _LEAST_LISTED_RADIUS = 2.0, 1.3  # PSF sigmas


def find_large_galaxies(image: Image, weight: Image, mask: Array | None, psf: Psf, band: int, given: Image) -> tuple[LargeGalaxy, ...]:
    """Fit the candidates in turn. `given` is the light of the saturated stars, and gains each galaxy's."""
    field, found = _Field(image, weight, given, psf, band), list[LargeGalaxy]()
    left = np.where(weight[band] > 0, image[band] - given[band], np.nan)
    for start in [*listed_galaxies(mask), *broad_peaks(left, psf, band)]:
        if any(galaxy.distance(start.x, start.y) < 1 for galaxy in found):
            continue
        if galaxy := field.fit(first_guess(start, len(given)), _ROUNDS):
            add_light(given, galaxy, psf.stamps)
            found.append(galaxy)
    galaxies=found
    for number, galaxy in enumerate(found):  # each was fitted without those after it
        if any(_overlap(galaxy, later) for later in galaxies[number + 1 :]):
            add_light(given, galaxy, psf.stamps, -1)
            galaxies[number] = field.fit(galaxy, 1) or galaxy
            add_light(given, galaxies[number], psf.stamps)
    return tuple(galaxies)


def _overlap(first: LargeGalaxy, second: LargeGalaxy) -> bool:
    return bool(np.hypot(first.x - second.x, first.y - second.y) < 3 * (first.extent + second.extent))


def _grain(left: Image, weight: Image, light: Image, psf_width: float) -> float:
    """How far a galaxy's brighter half is rougher on the scale of the PSF than the sky, as a share of its light."""
    lag, left = round(1.2 * psf_width), np.where(weight > 0, left, np.nan)
    bends = np.abs(left - (np.roll(left, lag, 0) + np.roll(left, -lag, 0) + np.roll(left, lag, 1) + np.roll(left, -lag, 1)) / 4)
    inner, seen = brighter_half(light), np.isfinite(bends)
    if not (inner & seen).any():
        return 0.0
    of_sky = middle(bends[seen][::5]) / middle(light[inner & seen])
    return float(np.sqrt(max(middle(bends[inner & seen] / light[inner & seen]) ** 2 - of_sky**2, 0)))


@dataclass(frozen=True)
class _Field:
    image: Image
    weight: Image
    given: Image
    psf: Psf
    band: int
    """The deepest."""
    _boxes: dict[int, BinnedBox] = field(default_factory=dict)

    def fit(self, galaxy: LargeGalaxy, rounds: int) -> LargeGalaxy | None:
        """Find the foreground stars and fit the galaxy, in turn."""
        for round_ in range(rounds):
            galaxy = self._boxed(galaxy)
            pixels, weight, given = (
                cut_boxes(each, galaxy.corner[1:], galaxy.corner[:1], CELLS * galaxy.binning)[0]
                for each in (self.image, self.weight, self.given)
            )
            local, light = galaxy.moved(*-galaxy.corner), np.zeros_like(pixels)
            if galaxy.flux.any():
                add_light(light, local, self.psf.stamps)
            left = pixels - given - light
            for image, seen in zip(left, weight[:, ::4, ::4] > 0, strict=True):
                image -= middle(image[::4, ::4][seen]) if seen.any() else 0
            stars = foreground_light(left, weight, light, local, self.psf, self.band)
            weight /= 1 + weight * galaxy.binning**2 * ((_GIVEN_ERROR * given) ** 2 + (_STAR_ERROR * stars) ** 2)
            if galaxy.binning not in self._boxes:
                self._boxes[galaxy.binning] = BinnedBox.of(self.psf.stamps, galaxy.binning)
            cells = Cells.binned(left - stars, weight, galaxy.binning)
            fitted = fit_cells(self._boxes[galaxy.binning], cells, galaxy, 3)
            galaxy = fitted.galaxy
            grain = _grain(left[self.band], weight[self.band], light[self.band], self.psf.width)
            ok = self._is_galaxy(fitted, grain, round_ + 1 == rounds)
            start=galaxy.start
            if DEBUG and (not ok or round_+1==rounds or DEBUG>1):
                print(f"  {'ok' if ok else '--'}{round_} L{start.is_listed:d} {start.x:.0f},{start.y:.0f} r0 {start.radius:.1f} -> {galaxy.x:.1f},{galaxy.y:.1f} r {galaxy.radius/self.psf.width:.1f}s b{galaxy.binning} F {galaxy.flux[self.band].round()} err {galaxy.error[self.band]/galaxy.flux[self.band].sum():.2f} sig {fitted.significance:.1f} mis {fitted.misfit:.2f} rough {galaxy.roughness:.2f} grain {grain:.3f} stars {np.minimum(stars,light)[self.band][brighter_half(light[self.band])].sum()/light[self.band][brighter_half(light[self.band])].sum():.2f}")
            if not ok:
                return None
        return galaxy

    def _boxed(self, galaxy: LargeGalaxy) -> LargeGalaxy:
        """The galaxy with a box about its centre. The image is at least a third of one across."""
        binning = min(_RADII_ACROSS * galaxy.extent, 3 * max(self.image.shape[1:])) / CELLS
        binning = max(int(np.ceil(binning)), 1)
        return replace(galaxy, binning=binning, corner=np.rint(galaxy.geometry[:2]).astype(int) - CELLS * binning // 2)

    def _is_galaxy(self, fitted: Fitted, grain: float, is_final: bool) -> bool:
        galaxy, (rows, columns), leeway = fitted.galaxy, self.image.shape[1:], 1 if is_final else 0.6
        if not (0 <= galaxy.x <= columns - 1 and 0 <= galaxy.y <= rows - 1):
            return False
        if galaxy.start.is_listed:
            return galaxy.extent > leeway * _LEAST_LISTED_RADIUS * self.psf.width and fitted.significance > 2 * leeway
        return galaxy.radius > leeway * _LEAST_RADIUS * self.psf.width and fitted.significance > 12 * leeway and fitted.misfit * leeway**2 < _MOST_MISFIT and grain * leeway**2 < _MOST_GRAIN
