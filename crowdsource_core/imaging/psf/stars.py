"""Finding the bright stars of an image whose PSF is unknown, and measuring their width."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from crowdsource_core.arrays import Array, Image
from crowdsource_core.fit.kernels.mesh import middle
from crowdsource_core.fit.steps.psf.stars import are_whole

from ..pixels.background import differences, filled, scatter

SIGMA_TO_FWHM = 2.3548
_FEW_PEAKS, _MOST_PEAKS, _FEWEST_TRAILS = 20, 400, 4
_LEAST_HEIGHT = 10  # times the scatter of the smoothed image
_FEWEST_PHOTONS = 60
_GLOW = 21  # pixels; what is smooth over these is no star
_NARROWEST, _WIDEST = 0.4, 20  # sigma in pixels; a hot pixel measures less
_NARROWEST_WINDOW = 0.8  # a narrower one would see only how a star falls on the pixels
_MOST_ELLIPTICAL = 0.4  # an axis ratio a little over 2, if the stars are round
_LOCUS_WIDTH = 0.12  # in the logarithm of the width


class Peak(NamedTuple):
    x: float
    y: float
    height: float
    sigma: float
    ellipticity: complex
    """e₁ + i·e₂, of its light under a round window."""


class Stars(NamedTuple):
    """Brightest first."""

    x: Array
    y: Array
    height: Array
    sigma: Array
    narrowness: Array
    """The width across a trailed star, over `sigma`; else 1."""

    @classmethod
    def none(cls) -> "Stars":
        return cls(*np.empty((5, 0)))

    def take(self, rows: Array | slice) -> "Stars":
        return Stars(*(column[rows] for column in self))

    @property
    def fwhm(self) -> float:
        return float(SIGMA_TO_FWHM * np.median(self.sigma))

    def contrast(self, noise: float) -> float:
        """Their peaks, in quadrature, over the scatter of the pixels around them."""
        return float(np.linalg.norm(self.height) / (noise + 1e-30))


def find_stars(light: Image, fwhm: float | None = None, photon: float = 0.0) -> Stars:
    """The bright peaks of a sky-subtracted image that share one width: `fwhm`, or else the commonest.

    If the image counts few photons, a chance clump of them is no star.
    """
    whole, known, peaks = filled(light), np.isfinite(light), []
    for row, column in _tops(light):
        peak = measure_peak(whole, column, row)
        is_plain = peak and 2 * np.pi * peak.sigma**2 * peak.height >= _FEWEST_PHOTONS * photon
        if peak and is_plain and known[round(peak.y), round(peak.x)]:
            peaks.append(peak)
        if len(peaks) == _MOST_PEAKS:
            break
    usual = _usual_ellipticity(peaks)
    peaks = [peak for peak in peaks if abs(peak.ellipticity - usual) < _MOST_ELLIPTICAL]
    stars = Stars(*np.array([(*peak[:4], narrowness(usual)) for peak in peaks]).reshape(-1, 5).T)
    stars = stars.take(are_whole(np.array([_seen_share(peak, known) for peak in peaks])))
    stars = stars.take(
        np.sort(np.unique(np.round(stars.x / 2) + 1j * np.round(stars.y / 2), return_index=True)[1])
    )
    return stars.take(_stellar_locus(stars, fwhm)) if len(stars.x) else stars


def narrowness(ellipticity: complex) -> float:
    """The least width of a trailed star over its measured one; or 1 if it is about round."""
    e = min(abs(ellipticity), 0.95)
    return float(np.sqrt((1 - e) / (1 + e))) if e > _MOST_ELLIPTICAL / 2 else 1.0


def _usual_ellipticity(peaks: list[Peak]) -> complex:
    """That which the bright peaks share if the stars are trailed; else 0. Galaxies point every way."""
    apart = {
        (round(peak.x / peak.sigma / 3), round(peak.y / peak.sigma / 3)): peak.ellipticity for peak in peaks
    }
    shapes = np.array(list(apart.values())[:_FEW_PEAKS], complex)
    if len(shapes) < _FEWEST_TRAILS:
        return 0
    usual = complex(np.median(shapes.real), np.median(shapes.imag))
    return usual if np.median(np.abs(shapes - usual)) < abs(usual) / 2 and narrowness(usual) < 1 else 0


def _tops(light: Image) -> Array:
    """The row and column of each bright maximum, highest first."""

    def above(level: float) -> Array:
        return (smooth == ndimage.maximum_filter(smooth, 5)) & (smooth > level)

    smooth, known = filled(light, 1.0, everywhere=True), np.isfinite(light)
    tops, wanted = above(_LEAST_HEIGHT * scatter(smooth[known])), _MOST_PEAKS
    if tops.sum() < _FEW_PEAKS:
        # A galaxy or a cluster's glow may hide the stars, and lift its own knots above them.
        smooth = smooth - ndimage.median_filter(ndimage.median_filter(smooth, (1, _GLOW)), (_GLOW, 1))
        # Where stars cover the image, its scatter is theirs and not the noise's.
        spread, noise = scatter(smooth[known]), scatter(differences(light, 2))
        tops, wanted = (
            above(np.clip(3 * _LEAST_HEIGHT * noise, spread, _LEAST_HEIGHT / 2 * spread)),
            _FEW_PEAKS,
        )
    return np.argwhere(tops)[np.argsort(-smooth[tops], kind="stable")[: 5 * wanted]]


def measure_peak(image: Image, x: float, y: float, sigma: float = 1.5) -> Peak | None:
    """The Gaussian that fits a peak best, by adaptive moments; None if it is too sharp or near the edge."""
    for _ in range(30):
        across = max(sigma, _NARROWEST_WINDOW)
        radius, row, column = int(3.5 * across + 1.5), round(y), round(x)
        if not (radius <= row < image.shape[0] - radius and radius <= column < image.shape[1] - radius):
            return None
        cutout = image[row - radius : row + radius + 1, column - radius : column + radius + 1]
        dy, dx = (
            np.arange(-radius, radius + 1)[:, None] + row - y,
            np.arange(-radius, radius + 1) + column - x,
        )
        window = np.exp(-(dx**2 + dy**2) / (2 * across**2))
        cutout = cutout - dx * middle(np.diff(cutout).ravel()) - dy * middle(np.diff(cutout, axis=0).ravel())
        light = window * (cutout - middle(cutout[window < 0.011]))
        if (total := light.sum()) <= 0:
            return None
        mx, my, xx, yy, xy = ((light * term).sum() / total for term in (dx, dy, dx**2, dy**2, dx * dy))
        before, sigma = sigma, np.sqrt(max(xx + yy - mx**2 - my**2, 0))
        if sigma < across == _NARROWEST_WINDOW:  # take the window's own part out
            sigma /= np.sqrt(2 - (sigma / across) ** 2)
        x, y = x + mx, y + my
        if not _NARROWEST < sigma < _WIDEST:
            return None
        if abs(sigma / before - 1) < 0.003 and np.hypot(mx, my) < 0.02:
            return Peak(x, y, total / (window**2).sum(), sigma, complex(xx - yy, 2 * xy) / (xx + yy))
    return None


def _seen_share(peak: Peak, known: Array) -> float:
    """The share of a star's core that has data."""
    row, column, reach = round(peak.y), round(peak.x), round(peak.sigma)
    return known[row - reach : row + reach + 1, column - reach : column + reach + 1].mean()


def _stellar_locus(stars: Stars, fwhm: float | None) -> Array:
    """Which peaks share the stars' width. Bright ones count for more: faint ones are noisy, or galaxies."""
    size = np.log(stars.sigma)
    alike = np.exp(-0.5 * ((size[:, None] - size) / (_LOCUS_WIDTH / 2)) ** 2)
    votes = alike @ (1 / (np.arange(len(size)) + 10))
    if fwhm is not None:
        votes *= np.abs(size - np.log(fwhm / SIGMA_TO_FWHM)) < 0.4
    if not votes.any():
        return np.zeros(len(size), bool)
    # Blends, galaxies and saturation only ever widen, so take the narrowest width that is well attested.
    attested = size[votes > 0.6 * votes.max()].min()
    centre = size[np.argmax(votes * (size < attested + _LOCUS_WIDTH))]
    return np.abs(size - centre) < _LOCUS_WIDTH
