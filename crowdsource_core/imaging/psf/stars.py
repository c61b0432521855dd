"""Finding the bright stars of an image whose PSF is unknown, and measuring their width."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from crowdsource_core.arrays import Array, Image
from crowdsource_core.fit.steps.psf.stars import are_whole

from ..pixels.background import differences, filled, scatter, strips_of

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
    whole, known, peaks, tops = filled(light), np.isfinite(light), list[Peak](), _tops(light)
    for start in range(0, len(tops), _MOST_PEAKS):
        rows, columns = tops[start : start + _MOST_PEAKS].T
        for peak in filter(None, measure_peaks(whole, columns, rows)):
            is_plain = 2 * np.pi * peak.sigma**2 * peak.height >= _FEWEST_PHOTONS * photon
            if is_plain and known[round(peak.y), round(peak.x)] and len(peaks) < _MOST_PEAKS:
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
        pixels = np.array(np.divmod(np.flatnonzero(smooth > level), smooth.shape[1]))
        for step in sorted(product(range(-2, 3), repeat=2), key=np.linalg.norm):  # the nearest drop the most
            beside = (pixels + np.reshape(step, (2, 1))).clip(0, np.subtract(smooth.shape, 1)[:, None])
            pixels = pixels[:, smooth[*pixels] >= smooth[*beside]]
        return pixels

    smooth, known = filled(light, 1.0, everywhere=True), np.isfinite(light)
    tops, wanted = above(_LEAST_HEIGHT * scatter(smooth[known])), _MOST_PEAKS
    if tops.shape[1] < _FEW_PEAKS:
        # A galaxy or a cluster's glow may hide the stars, and lift its own knots above them.
        smooth = smooth - ndimage.median_filter(ndimage.median_filter(smooth, (1, _GLOW)), (_GLOW, 1))
        # Where stars cover the image, its scatter is theirs and not the noise's.
        spread, noise = scatter(smooth[known]), scatter(differences(strips_of(light), 2))
        tops, wanted = (
            above(np.clip(3 * _LEAST_HEIGHT * noise, spread, _LEAST_HEIGHT / 2 * spread)),
            _FEW_PEAKS,
        )
    return tops.T[np.argsort(-smooth[*tops], kind="stable")[: 5 * wanted]]


def measure_peak(image: Image, x: float, y: float, sigma: float = 1.5) -> Peak | None:
    return measure_peaks(image, np.array([x]), np.array([y]), sigma)[0]


def measure_peaks(image: Image, x: Array, y: Array, first_sigma: float = 1.5) -> list[Peak | None]:
    """The Gaussian that fits each peak best, by adaptive moments; None if too sharp or near the edge."""
    peaks: list[Peak | None] = [None] * len(x)
    left, x, y, sigma = np.arange(len(x)), x.astype(float), y.astype(float), np.full(len(x), first_sigma)
    for _ in range(30):
        across = np.maximum(sigma, _NARROWEST_WINDOW)
        radius, row, column = (3.5 * across + 1.5).astype(int), np.rint(y), np.rint(x)
        margin = np.min([row, column, image.shape[0] - 1 - row, image.shape[1] - 1 - column], axis=0)
        moments = np.full((6, len(left)), np.nan)
        for each in np.unique(radius[radius <= margin]).tolist():
            own = (radius == each) & (radius <= margin)
            moments[:, own] = _moments(image, x[own], y[own], across[own], each)
        (height, mx, my, xx, yy, xy), before = moments, sigma
        sigma = np.sqrt((xx + yy - mx**2 - my**2).clip(0))
        is_narrow = (sigma < across) & (across == _NARROWEST_WINDOW)
        sigma[is_narrow] /= np.sqrt(2 - (sigma / across)[is_narrow] ** 2)  # take the window's own part out
        x, y, is_sound = x + mx, y + my, (sigma > _NARROWEST) & (sigma < _WIDEST)
        is_settled = (abs(sigma / before - 1) < 0.003) & (np.hypot(mx, my) < 0.02)
        for i in np.flatnonzero(is_sound & is_settled):
            peaks[left[i]] = Peak(
                x[i], y[i], height[i], sigma[i], complex(xx[i] - yy[i], 2 * xy[i]) / (xx[i] + yy[i])
            )
        left, x, y, sigma = (each[is_sound & ~is_settled] for each in (left, x, y, sigma))
        if not len(left):
            break
    return peaks


def _moments(image: Image, x: Array, y: Array, sigma: Array, radius: int) -> Array:
    """The height, and the first and second moments, of the light above a plane under Gaussian windows."""

    def middles(values: Array, counts: Array | None = None) -> Array:
        ordered = np.sort(values.reshape(len(x), -1))
        return ordered[np.arange(len(x)), (ordered.shape[1] if counts is None else counts) // 2, None, None]

    rows, columns = (np.rint(along).astype(int)[:, None] + np.arange(-radius, radius + 1) for along in (y, x))
    cutouts = image[rows[:, :, None], columns[:, None]]
    dy, dx = (rows - y[:, None])[:, :, None], (columns - x[:, None])[:, None]
    down, across = (np.exp(-0.5 * (along / sigma[:, None, None]) ** 2) for along in (dy, dx))
    cutouts = cutouts - dx * middles(np.diff(cutouts)) - dy * middles(np.diff(cutouts, axis=1))
    is_rim = down * across < 0.011
    light = cutouts - middles(np.where(is_rim, cutouts, np.inf), is_rim.sum((1, 2)))
    powers = np.arange(3)
    sums = (down * dy**powers).swapaxes(1, 2) @ light @ (across.swapaxes(1, 2) * dx.swapaxes(1, 2) ** powers)
    total = np.where(sums[:, 0, 0] > 0, sums[:, 0, 0], np.nan)
    height = total / (down**2).sum((1, 2)) / (across**2).sum((1, 2))
    return np.array([height, *sums[:, [0, 1, 0, 2, 1], [1, 0, 2, 0, 1]].T / total])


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
