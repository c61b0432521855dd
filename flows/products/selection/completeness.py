"""The share of sources that pass, fitted to artificial ones: a smooth curve about the local limit.

Glare counts as a further error of the flux, by a factor that the sources near bright stars set. Under a cut,
they also set how abruptly it acts. A cut may turn on the magnitude itself too, so it gets a second curve of
that, which is flat but for a few steps.
"""

import math
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.special import expit

from crowdsource_core.catalog.magnitudes import to_magnitude
from crowdsource_core.catalog.tables import LIMIT_SIGMAS

_BELOW_LIMIT = np.arange(-6, 2.01, 0.25)  # the knots of the first curve
_MAGNITUDES = np.arange(6, 21.01, 0.25)  # and of the second
# The priors of the log odds: the first curve's bend at a knot, and the cost of a step in the second.
_BEND, _STEP_COST, _SMALLEST_STEP = 0.4, 3.0, 0.02
_USUAL_SLOPE, _LOOSELY = -2.5, 30.0
_FALL_BEYOND = 5.0  # of the log odds, for each magnitude beyond the last knot
# In pixels. The area of a PSF is the middle one: there the glare under a source equals its flux.
_GLARE_AREAS = 16 * 2.0 ** np.arange(-4, 5)
_FAINTEST, _BEYOND = 10, 0.25  # sources; and magnitudes past the brightest or the faintest one
_ABRUPTNESS = 1, 2, 4
_STEPS, _LONGEST_STEP, _SETTLED = 40, 3.0, 0.02


class Places(NamedTuple):
    """The error of a faint point's flux, and the glare, in one band."""

    error: NDArray
    glare: NDArray

    def limit(self, glare_area: float) -> NDArray:
        flux = np.hypot(LIMIT_SIGMAS * self.error.astype(float), glare_area * np.nan_to_num(self.glare))
        return to_magnitude(flux.clip(max=1e30))

    def below_limit(self, magnitude: NDArray, glare_area: float, abruptness: float) -> NDArray:
        """With an `abruptness` of 1, this is the magnitude less the `limit`."""
        of_glare = magnitude - to_magnitude(
            (glare_area * np.nan_to_num(self.glare).astype(float)).clip(1e-30)
        )
        scale = 0.8 * np.log(10)
        return np.logaddexp(scale * (magnitude - self.limit(0)), scale * abruptness * of_glare) / scale


class Completeness(NamedTuple):
    terms: NDArray
    """The log odds at the knots of the first curve, and of any second."""
    glare_area: float
    abruptness: float
    span: tuple[float, float]
    """The magnitudes between which it holds."""

    @classmethod
    def of(cls, magnitude: NDArray, places: Places, passed: NDArray, *, is_cut: bool) -> Self:
        """Fit it to some artificial sources."""

        def fitted(area: int, abrupt: int, start: NDArray) -> tuple[float, NDArray]:
            below = places.below_limit(magnitude, _GLARE_AREAS[area], _ABRUPTNESS[abrupt])
            cost, terms = _newton(_design(below, magnitude if is_cut else None), passed, start)
            return cost + (area - middle) ** 2 / 8, terms  # with no glare to tell, the middle area wins

        # A brighter source is always found, but may fail a cut; a fainter one is lost if the faintest were.
        is_open = passed[np.argsort(magnitude)[-_FAINTEST:]].mean() < 0.5
        span = (
            magnitude.min() - _BEYOND if is_cut else -np.inf,
            np.inf if is_open else magnitude.max() + _BEYOND,
        )
        grid = set(product(range(len(_GLARE_AREAS)), range(len(_ABRUPTNESS) if is_cut else 1)))
        best = (middle := len(_GLARE_AREAS) // 2), 0
        fits = {best: fitted(*best, np.zeros(len(_BELOW_LIMIT) + is_cut * len(_MAGNITUDES)))}
        while untried := sorted(each for each in grid - fits.keys() if math.dist(each, best) == 1):
            fits |= {each: fitted(*each, fits[best][1]) for each in untried}
            best = min(fits, key=lambda each: fits[each][0])
        return cls(fits[best][1], _GLARE_AREAS[best[0]], _ABRUPTNESS[best[1]], span)

    def chance(self, magnitude: NDArray, places: Places) -> NDArray:
        below = places.below_limit(magnitude, self.glare_area, self.abruptness)
        odds = _design(below, magnitude if len(self.terms) > len(_BELOW_LIMIT) else None) @ self.terms
        chance = expit(odds - _FALL_BEYOND * (below - _BELOW_LIMIT[-1]).clip(0))
        return np.where((magnitude >= self.span[0]) & (magnitude <= self.span[1]), chance, np.nan)

    def depth(self, share: float, places: Places) -> NDArray:
        """The faintest magnitude at which that share is found, with no cut; NaN if it never is."""
        odds, wanted = self.terms, np.log(share / (1 - share))
        last = np.flatnonzero(odds >= wanted).max(initial=-1)
        if last in (-1, len(odds) - 1):
            return np.full(len(places.error), np.nan)
        rising = [last + 1, last]
        return places.limit(self.glare_area) + np.interp(wanted, odds[rising], _BELOW_LIMIT[rising])


def _design(below: NDArray, magnitude: NDArray | None) -> sparse.csr_array:
    """What gives the log odds from the terms. Each curve is straight between its knots, and flat beyond."""
    curves = [(below, _BELOW_LIMIT), (magnitude, _MAGNITUDES)]
    return sparse.hstack(
        [
            BSpline.design_matrix(values.clip(knots[0], knots[-1]), np.pad(knots, 1, "edge"), 1)
            for values, knots in curves
            if values is not None
        ],
        format="csr",
    )


def _newton(design: sparse.csr_array, passed: NDArray, terms: NDArray) -> tuple[float, NDArray]:
    """The least cost of a logistic regression under the priors, and its terms."""
    first, unit = len(_BELOW_LIMIT), np.eye(len(terms))
    bends, steps = np.diff(unit[:first], 2, axis=0) / _BEND, np.diff(unit[first:], axis=0)
    usual = np.pad(_USUAL_SLOPE * _BELOW_LIMIT, (0, len(terms) - first))
    smooth = bends.T @ bends + unit / _LOOSELY**2
    for _ in range(_STEPS):
        share, heights = expit(design @ terms), np.hypot(steps @ terms, _SMALLEST_STEP)
        flat = steps.T * (_STEP_COST / heights) @ steps
        slope = design.T @ (passed - share) - smooth @ (terms - usual) - flat @ terms
        curvature = (design.T @ design.multiply((share * (1 - share))[:, None])).toarray() + smooth + flat
        change = np.linalg.solve(curvature, slope)
        terms = terms + change / max(np.abs(change).max() / _LONGEST_STEP, 1)
        if slope @ change < _SETTLED**2:
            break
    odds, heights = design @ terms, np.hypot(steps @ terms, _SMALLEST_STEP)
    priors = (terms - usual) @ smooth @ (terms - usual) / 2 + _STEP_COST * heights.sum()
    return float(np.sum(np.logaddexp(0, odds) - passed * odds) + priors), terms
