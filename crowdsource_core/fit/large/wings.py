"""The far wings of the PSF, as the image's own bright stars show them.

The round halo, and the spikes and ghosts upon it, each get a factor that changes with the distance. The flux
of a saturated star rests on those wings, so each star's is free too, and the faint stars set the scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.interpolation import resized
from ..kernels.mesh import MAD_TO_SIGMA, middle
from ..kernels.sampling import values_at
from ..model.psf import CENTRE_RADIUS, Psf, radii
from ..model.sources import Sources
from ..steps.psf.locus import FREEDOM

_KNOTS = np.array([8.0, 13, 20, 32, 50, 78, 115, 165])  # pixels; the first keeps its light
_SAMPLES, _MOST_STARS = 2000, 12
_PRIOR = 0.2  # the official WISE models are wrong by about this much
_PIXEL_ERROR = 0.03
_PLAIN = 20  # times the noise: where the wings' own error outweighs it
_FEWEST_PLAIN = 300


@dataclass(frozen=True)
class WingChange:
    """For each band and whole distance, a factor on the PSF and a light to add."""

    factor: Image
    added: Image
    error: float
    """The share by which the wings of single stars still differ from the model; 1 if too few show it."""

    def applied(self, psf: Psf) -> Psf:
        rings = _rings(psf.stamps.shape[-1] // 2)
        factor, added = (each.take(rings, 1, mode="clip") for each in (self.factor, self.added))
        return Psf(psf.stamps * factor + added, psf.stamp_size, psf.sharp, psf.around)


def has_far_wings(psf: Psf) -> bool:
    """Whether the stamps reach well beyond the centre that each subregion refines."""
    return psf.stamps.shape[-1] // 2 >= 2 * CENTRE_RADIUS


def fit_wing_change(left: Image, weight: Image, stars: Sources, psfs: Sequence[Psf]) -> WingChange | None:
    """`left` is the image without these stars, each of which has its own PSF."""
    if not len(stars) or not has_far_wings(psfs[0]):
        return None
    radius = psfs[0].stamps.shape[-1] // 2
    distance, rings = np.arange(int(1.5 * radius)), _rings(radius)
    hats = np.array([np.interp(distance, _KNOTS, each) for each in np.eye(len(_KNOTS))[1:]])
    factors, added, errors = np.ones((len(left), len(distance))), np.zeros((len(left), len(distance))), []
    for band, stamp in enumerate(psfs[0].stamps):
        halo = _round_halo(stamp, distance)
        pixels = _sampled_pixels(stamp, halo[rings])
        samples = [
            _samples_of(left[band], weight[band], stars[row], psfs[row[0]], band, pixels, halo, hats)
            for row in np.argsort(-stars.flux[:, band])[:_MOST_STARS, None]
        ]
        if samples := [star for star in samples if star.light.any() and len(star.left) > _SAMPLES / 10]:
            amounts, error = _solve(samples)
            of_halo, of_rest = amounts.reshape(2, -1) @ hats
            factors[band], added[band] = 1 + of_rest, halo * (of_halo - of_rest)
            errors.append(error)
    return WingChange(factors.astype(np.float32), added.astype(np.float32), min(errors, default=1.0))


@dataclass(frozen=True)
class _Star:
    """Samples of one star's surroundings."""

    left: Array
    variance: Array
    light: Array
    distance: Array
    design: Array
    """The halo's terms and the rest's; then the star's own: its flux, a plane, and rings of sky."""


def _sampled_pixels(stamp: Image, halo: Array) -> Array:
    """The flat indices of some of a stamp's pixels, most densely near its centre and on its spikes."""
    rings, contrast = _rings(len(stamp) // 2), np.abs(stamp / (halo + 1e-30) - 1).clip(0, 5)
    total = ((rings > 4) * (rings < len(stamp) // 2) * (1 + 2 * contrast) / (rings + 10.0) ** 1.5).cumsum()
    return np.unique(total.searchsorted((np.arange(_SAMPLES) + 0.5) / _SAMPLES * total[-1]))


def _samples_of(
    left: Image, weight: Image, star: Sources, psf: Psf, band: int, pixels: Array, halo: Array, hats: Array
) -> _Star:
    side, place, flux = psf.stamps.shape[-1], complex(star.x[0], star.y[0]), star.flux[0, band]
    offsets = np.array([1j, 1]) @ (np.array(np.divmod(pixels, side)) - side // 2)
    trust = values_at(weight, np.round(place) + offsets)
    pixels, offsets, trust = (each[trust > 0] for each in (pixels, offsets, trust))
    middle_of_stamp = side // 2 * (1 + 1j) + place - np.round(place)
    light = flux * psf.placed(band, middle_of_stamp.real, middle_of_stamp.imag, side, side).take(pixels)
    ring = _rings(side // 2).take(pixels)
    shares, of_halo = hats[:, ring], flux * halo[ring]
    plane = np.ones(len(ring)), 2 * offsets.real / side, 2 * offsets.imag / side
    design = np.vstack([shares * of_halo, shares * (light - of_halo), light, *plane, shares])
    return _Star(values_at(left, np.round(place) + offsets), 1 / trust, light, ring, design)


def _solve(stars: list[_Star]) -> tuple[Array, float]:
    """The terms that the stars share, and the error that is left."""
    shared = 2 * (len(_KNOTS) - 1)
    amounts, residuals = np.zeros(shared), [star.left - middle(star.left) for star in stars]
    for round_ in range(3):
        normal, gradient, followed = np.eye(shared) / _PRIOR**2, np.zeros(shared), []
        for star, residual in zip(stars, residuals, strict=True):
            outer = star.light < middle(star.light)
            scatter = (MAD_TO_SIGMA * middle(np.abs(residual[outer]))) ** 2 if outer.any() else 0
            variance = (
                np.maximum(star.variance, scatter) + ((_PIXEL_ERROR if round_ else _PRIOR) * star.light) ** 2
            )
            weighted = star.design * ((FREEDOM + 1) / (FREEDOM * variance + residual**2))
            products = weighted @ np.vstack([star.design, star.left]).T
            # Clouds can mimic a halo, so the sky of each ring may differ by as much as the pixels scatter.
            prior = np.r_[_PRIOR**-2, [1e-6 / middle(variance)] * 3, [4 / middle(variance)] * (shared // 2)]
            own = np.linalg.solve(
                products[shared:, shared:-1] + np.diag(prior),
                np.delete(products[shared:], np.s_[shared:-1], 1),
            )
            reduced = np.delete(products[:shared], np.s_[shared:-1], 1) - products[:shared, shared:-1] @ own
            normal, gradient = normal + reduced[:, :-1], gradient + reduced[:, -1]
            followed.append(own)
        amounts = np.linalg.solve(normal, gradient).clip(-1, 3)
        residuals = [
            star.left - np.r_[amounts, own @ np.r_[-amounts, 1]] @ star.design
            for star, own in zip(stars, followed, strict=True)
        ]
    shares = np.concatenate(
        [
            (residual / star.light)[
                (star.light > _PLAIN * MAD_TO_SIGMA * middle(np.abs(residual))) & (star.distance > _KNOTS[0])
            ]
            for star, residual in zip(stars, residuals, strict=True)
        ]
    )
    return amounts, MAD_TO_SIGMA * float(middle(np.abs(shares))) if len(shares) >= _FEWEST_PLAIN else 1.0


def _round_halo(stamp: Image, distance: Array) -> Array:
    """The stamp's median at each distance; 0 beyond its sides."""
    radius, places = len(stamp) // 2, distance[:, None] * np.exp(2j * np.pi * np.arange(61) / 61)
    padded = resized(stamp, len(distance))
    return middle(padded[*np.rint([places.imag, places.real]).astype(int) + len(distance)].T) * (
        distance <= radius
    )


@cache
def _rings(radius: int) -> Array:
    return np.rint(radii(radius)).astype(np.intp)
