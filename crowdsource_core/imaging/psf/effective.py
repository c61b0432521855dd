"""The effective PSF of undersampled stars: the light in a pixel at any distance from one.

Each star falls differently on the pixels, so together they show what no single one does. The PSF is a
prior plus small blobs, which stay near zero where the stars are too few. Each blob is summed over a pixel, so
that no light is lost wherever a star falls.
"""

import numpy as np
from scipy.special import ndtr

from crowdsource_core.arrays import Array, Image
from crowdsource_core.fit.kernels.interpolation import FINE, resample, resized, sampling_matrix
from crowdsource_core.fit.kernels.mesh import middle
from crowdsource_core.fit.model.psf import SHARP_RADIUS, Psf, radii

from ..pixels.background import scatter
from .bands import BandPsf
from .stars import SIGMA_TO_FWHM

_WORST_ALIASING = 1e-3  # of the peak; that of a Moffat profile 2.3 px wide
_REACH = SHARP_RADIUS + 2  # of the fine grid, in pixels
_STEPS = 5
_OFF_PROFILE, _OFF_GIVEN = 0.5, 0.1  # how far the PSF may lie from each kind of prior
_VARIATION = 0.02  # of a star about the PSF


def _in_pixel(distance: Array, sigma: Array | float) -> Array:
    """A Gaussian's light along one axis."""
    return ndtr((distance + 0.5) / sigma) - ndtr((distance - 0.5) / sigma)


# Along an axis: the fine grid, the places of the blobs, and each blob on that grid.
_POINTS = np.arange(-_REACH * FINE, _REACH * FINE + 1) / FINE
_KNOTS = np.arange(3 - 2 * SHARP_RADIUS, 2 * SHARP_RADIUS - 2) / 2
_BLOBS = _in_pixel(_POINTS[:, None] - _KNOTS, 0.25)
_KEPT = np.hypot(_KNOTS, _KNOTS[:, None]) <= _KNOTS.max()


def is_undersampled(stamp: Image) -> bool:
    return bool(Psf(stamp[None]).aliasing[0] > _WORST_ALIASING)


def sharp_part(fine: Image) -> Image:
    """The centre of a PSF at FINE points across a pixel. It fades so slowly that the rest is smooth."""
    return resized(fine, SHARP_RADIUS * FINE) * _fade(radii(SHARP_RADIUS * FINE) / FINE)


def aliased(sharp: Image, offset: Array, radius: int) -> Image:
    """What interpolation of whole pixels lacks, in a cutout whose star lies at `offset`."""
    across, down = sampling_matrix(FINE * (np.arange(-radius, radius + 1) - offset[:, None]), len(sharp) // 2)
    start = SHARP_RADIUS - radius - offset
    return down @ sharp @ across.T - resample(sharp[::FINE, ::FINE].copy(), *start, len(down), len(down))


def fit_effective(
    cutouts: Image, offsets: Array, stamp: Image, fwhm: float, given: Image | None = None
) -> tuple[BandPsf, Array]:
    """A PSF with the wings of `stamp` and a centre fitted to the stars, brightest first; and their fluxes.

    It corrects `offsets`. The prior is the `given` sharp part, or else a round profile.
    """
    fade = _fade(radii(len(stamp) // 2))
    rest, light = stamp * (1 - fade), np.sum(stamp * fade)
    up = sampling_matrix(_POINTS, len(stamp) // 2)
    prior = _profile(fwhm) if given is None else resized(given, _REACH * FINE)
    stars, amounts = _Stars(cutouts, offsets), np.zeros(_KEPT.shape)
    for step in range(_STEPS + 1):
        sharp = prior + _BLOBS @ amounts @ _BLOBS.T
        scale = light / sharp[::FINE, ::FINE].sum()
        stars.fit(scale * sharp + up @ rest @ up.T)
        if step == 0:  # a given PSF that the stars belie is held no more firmly than a guess
            freedom = np.clip(stars.misfit() / _VARIATION * _OFF_PROFILE, _OFF_GIVEN, _OFF_PROFILE)
            covariance = _covariance(prior * (_OFF_PROFILE if given is None else freedom), fwhm)
        if step < _STEPS:
            normal, gradient = stars.equations(scale)
            gradient += normal @ amounts[_KEPT]
            amounts[_KEPT] = np.linalg.solve(np.eye(len(normal)) + covariance @ normal, covariance @ gradient)
    sharp = resized(scale * sharp, SHARP_RADIUS * FINE).astype(np.float32)
    return BandPsf(rest + resized(sharp[::FINE, ::FINE], len(stamp) // 2), sharp), stars.flux[:, 0]


class _Stars:
    """The central pixels of each, in a row."""

    def __init__(self, cutouts: Image, offsets: Array) -> None:
        data = resized(cutouts, SHARP_RADIUS - 1).reshape(len(cutouts), -1).astype(float)
        self._data, self._known, self._offsets = np.nan_to_num(data), np.isfinite(data), offsets
        noise = np.array([scatter(cutout - middle(cutout[np.isfinite(cutout)])) for cutout in cutouts])
        self._floor = (noise**2 + 1e-10 * (self._data**2).max(1) + 1e-30)[:, None]

    def fit(self, psf: Array) -> None:
        """Fit each star's flux, place and sky, under a PSF on the fine grid."""
        planes = np.array([psf, *(-FINE * np.array(np.gradient(psf)[::-1])), np.full_like(psf, psf.max())])
        self._weight = self._known / (self._floor + (_VARIATION * self._data) ** 2)
        for _ in range(3):
            self._offsets[:] = (self._offsets + self._solve(planes).clip(-0.4, 0.4)).clip(-1.5, 1.5)
            # Galaxies and close pairs are wrong all over, and a faint neighbour in a few pixels.
            light, squares = self._own[:, 0].clip(0), self._known * self._left**2
            variance = self._floor + (_VARIATION * self.flux) ** 2 * light * psf.max()
            misfit = np.sum(squares / variance * light, axis=1, keepdims=True)
            self._weight = self._known / (
                variance * np.maximum(misfit / (middle(misfit) + 1e-30), 1) + squares / 4
            )
        self._solve(planes)

    def misfit(self) -> float:
        """How far the brightest lie from the PSF, as a share of their peaks."""
        light = self._known * self._own[:, 0].clip(0)
        spread = np.sqrt(np.sum(light * self._left**2, axis=1) / light.sum(1))
        return float(np.median((spread / (self.flux[:, 0] * light.max(1)))[: len(light) // 4 + 1]))

    def equations(self, scale: float) -> tuple[Array, Array]:
        """The normal equations of the blobs, with each star's own terms free."""
        (rows, columns), root = np.nonzero(_KEPT), np.sqrt(self._weight)
        across, down = self._sampling @ _BLOBS
        design = (down[:, :, None, rows] * across[:, None, :, columns]).reshape(len(root), -1, len(rows))
        design -= self._own.swapaxes(1, 2) @ (self._solver @ design)
        design = (design * (scale * self.flux * root)[..., None]).reshape(-1, len(rows))
        return design.T @ design, design.T @ (self._left * root).ravel()

    def _solve(self, planes: Array) -> Array:
        """Solve for each star's parameters, and return its steps in x and y."""
        points = np.arange(1 - SHARP_RADIUS, SHARP_RADIUS) - self._offsets.T[..., None]
        across, down = self._sampling = sampling_matrix(FINE * points, _REACH * FINE)
        own = self._own = (down[:, None] @ planes @ across[:, None].swapaxes(2, 3)).reshape(len(down), 4, -1)
        weighted = own * self._weight[:, None]
        self._solver = np.linalg.pinv(weighted @ own.swapaxes(1, 2), hermitian=True) @ weighted
        terms = (self._solver @ self._data[..., None])[..., 0]
        self.flux, self._left = terms[:, :1].clip(1e-30), self._data - (terms[:, None] @ own)[:, 0]
        return terms[:, 1:3] / self.flux


def _fade(distance: Array) -> Array:
    return np.sin(np.pi / 2 * (2 - 2 * distance / SHARP_RADIUS).clip(0, 1)) ** 2


def _profile(fwhm: float) -> Array:
    """Three Gaussians, which give a core and wings and can be summed over a pixel exactly."""
    sigma = np.sqrt(max((fwhm / SIGMA_TO_FWHM) ** 2 - 1 / 12, 0.1))
    lines = _in_pixel(_POINTS[:, None], sigma * np.array([0.85, 1.7, 3.4]))
    return (lines * [0.7, 0.22, 0.08]) @ lines.T * _fade(radii(_REACH * FINE) / FINE)


def _covariance(departure: Array, fwhm: float) -> Array:
    """The covariance of the blobs, which go together over about the width of the core."""
    places, at_knots = (_KNOTS + 1j * _KNOTS[:, None])[_KEPT], np.searchsorted(_POINTS, _KNOTS)
    size, apart = np.abs(departure[np.ix_(at_knots, at_knots)][_KEPT]) / 4, np.abs(places - places[:, None])
    sigma = fwhm / SIGMA_TO_FWHM
    covariance = np.outer(size, size) * (np.exp(-((apart / sigma) ** 2) / 2) + 0.05 * (apart == 0))
    # As in a stack, a position is the centre of the light in the core, so the blobs may not move that.
    window = np.exp(-((_POINTS / sigma) ** 2) / 2)
    moment = np.outer(window @ _BLOBS, (window * _POINTS) @ _BLOBS)
    for shift in (moment[_KEPT], moment.T[_KEPT]):
        covariance -= np.outer(covariance @ shift, covariance @ shift) / (shift @ covariance @ shift)
    return covariance
