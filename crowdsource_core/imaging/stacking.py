"""A PSF from a stack of stars."""

import numpy as np
from scipy import ndimage

from crowdsource_core.fit.arrays import Array, Image
from crowdsource_core.fit.interpolation import LOBES, resample, resized
from crowdsource_core.fit.mesh import MAD_TO_SIGMA
from crowdsource_core.fit.psf import radii

from .stars import SIGMA_TO_FWHM

RADIUS = 40
MOST_STARS = 150
_MOFFAT_BETA = 3.0
_STEPS = 5
_PAD = LOBES + 2
_WING_SLOPE = -3.0  # of diffraction, beyond the radius where the stars can still tell
_LEAST_RING_SNR = 4
_CAUTION = 3  # a departure must have this many times the power of the noise
_VARIATION = 0.03  # of one star's light from the next, at a pixel


def moffat(fwhm: float, radius: int = RADIUS) -> Image:
    """A round guess, with unit sum."""
    core = fwhm / 2 / np.sqrt(2 ** (1 / _MOFFAT_BETA) - 1)
    stamp = (1 + (radii(radius) / core) ** 2) ** -_MOFFAT_BETA
    return (stamp / stamp.sum()).astype(np.float32)


def cutouts(image: Image, x: Array, y: Array) -> tuple[Image, Array]:
    """The pixels around each position, NaN off the image, and its offset (x, y) from their centre."""
    offsets = np.arange(-RADIUS - _PAD, RADIUS + _PAD + 1)
    rows, columns = (np.rint(along).astype(int)[:, None] + offsets for along in (y, x))
    pixels = image[rows.clip(0, image.shape[0] - 1)[:, :, None], columns.clip(0, image.shape[1] - 1)[:, None]]
    inside = ((rows >= 0) & (rows < image.shape[0]))[:, :, None] & (
        (columns >= 0) & (columns < image.shape[1])
    )[:, None]
    return np.where(inside, pixels, np.nan), np.stack([x - np.rint(x), y - np.rint(y)], 1)


def placed(psf: Image, offset: Array) -> Image:
    """The PSF on the pixels of a cutout whose star lies at `offset`."""
    side = 2 * (RADIUS + _PAD) + 1
    start = len(psf) // 2 - RADIUS - _PAD
    return resample(np.ascontiguousarray(psf, np.float32), start - offset[0], start - offset[1], side, side)


def stack_psf(stars: Image, offsets: Array, psf: Image, fwhm: float) -> Image:
    """Improve a PSF with cutouts of stars. Neighbours are outliers, and the far wings are round."""
    offsets = offsets.copy()
    for _ in range(_STEPS):
        residuals, noise = np.empty((len(stars), *psf.shape), np.float32), np.empty(len(stars))
        for i, star in enumerate(stars):
            residuals[i], noise[i] = _residual(star, offsets[i], psf, fwhm)
        if not np.isfinite(noise).any():
            break
        change, variance = _robust_mean(residuals[np.isfinite(noise)], noise[np.isfinite(noise)], psf, fwhm)
        change -= np.median(
            change[radii(RADIUS) > RADIUS / 2]
        )  # neighbours raise a mean above the median sky
        psf = _centred(_regularised(psf + change, variance, fwhm), fwhm)
    return psf


def _residual(star: Image, offset: Array, psf: Image, fwhm: float) -> tuple[Image, float]:
    """A star's residual for unit flux, centred, and the scatter around it. It corrects `offset`."""
    distance = radii(RADIUS + _PAD)
    core, outskirts = (distance < max(fwhm, 2)) & np.isfinite(star), distance > RADIUS / 2
    model, known = placed(psf, offset), np.isfinite(star)
    flux = np.sum(star[core] * model[core]) / np.sum(model[core] ** 2 + 1e-30)
    around = (
        (star - flux * model)[known & outskirts]
        if (known & outskirts).sum() > 50
        else (star - flux * model)[known]
    )
    star = star - np.median(around)
    for _ in range(2):
        design = np.stack([model, *np.gradient(model)[::-1]])[:, core].T
        flux, *shift = np.linalg.lstsq(design, star[core])[0]
        if not flux > 0:
            return np.zeros_like(psf), np.nan
        offset[:] = (offset - np.clip(np.divide(shift, flux), -0.5, 0.5)).clip(-2, 2)
        model = placed(psf, offset)
    flux = np.sum(star[core] * model[core]) / np.sum(model[core] ** 2)
    left = np.nan_to_num(star / flux - model).astype(np.float32)
    centred = resample(left, _PAD + offset[0], _PAD + offset[1], *psf.shape)
    row, column = np.rint(_PAD + offset[::-1]).astype(int)
    centred[~known[row : row + len(psf), column : column + len(psf)]] = np.nan
    return centred, MAD_TO_SIGMA * np.median(np.abs(around - np.median(around))) / flux + 1e-6 * psf.max()


def _robust_mean(residuals: Image, noise: Array, psf: Image, fwhm: float) -> tuple[Array, Array]:
    known, values = np.isfinite(residuals), np.nan_to_num(residuals)
    noise = np.maximum(noise, np.sort(noise)[:4][-1])  # or the brightest star would outvote the rest
    variance = noise[:, None, None] ** 2 + (_VARIATION * psf) ** 2
    mean = _weighted_median(values, known / np.sqrt(variance))
    # Galaxies and close pairs are wrong all over the core, and count for that much less.
    core = radii(RADIUS) < 1.5 * fwhm
    misfit = np.mean((known * (values - mean) ** 2 / variance)[:, core], axis=1)
    variance *= np.maximum(misfit / max(np.median(misfit), 1), 1)[:, None, None]
    for _ in range(3):
        weight = known / (variance + (values - mean) ** 2 / 4)
        total = weight.sum(0) + 1e-30
        mean = (weight * values).sum(0) / total
    return mean, 1.5 / total


def _weighted_median(values: Array, weight: Array) -> Array:
    order = np.argsort(values, axis=0)
    below = np.take_along_axis(weight, order, 0).cumsum(0)
    return np.take_along_axis(values, np.take_along_axis(order, (below < below[-1] / 2).sum(0)[None], 0), 0)[
        0
    ]


def _regularised(psf: Array, variance: Array, fwhm: float) -> Image:
    """A round profile, plus the departures from it that stand above the noise."""
    distance = radii(RADIUS)
    ring = np.rint(distance).astype(int)
    count, weight = np.bincount(ring.ravel()), 1 / variance

    def ring_sum(values: Array) -> Array:
        return np.bincount(ring.ravel(), values.ravel())

    means, middle = ring_sum(psf * weight) / ring_sum(weight), ring_sum(distance) / count
    # Confusion is correlated over the area of a star.
    errors = fwhm / np.sqrt(ring_sum(weight))
    lost = (means < _LEAST_RING_SNR * errors) | (np.arange(len(means)) > RADIUS / 2)
    last = max(int(np.argmax(lost & (middle > fwhm))) - 1, 1)
    edge = max(means[last], 1e-6 * psf.max())
    profile = np.where(
        np.arange(len(means)) > last, edge * (np.maximum(middle, 1) / middle[last]) ** _WING_SLOPE, means
    )
    round_psf = np.exp(np.interp(distance, middle, np.log(np.maximum(profile, 1e-9 * psf.max()))))

    departure = psf - round_psf - np.interp(distance, middle, means - profile)
    broad = ndimage.gaussian_filter(departure, fwhm / SIGMA_TO_FWHM)
    smooth, outskirts = round_psf, (distance > RADIUS / 2) & (distance < RADIUS)
    # Confusion hides broad departures, and white noise fine ones. The outskirts show how much of each.
    for part in (broad, departure - broad):
        power = ndimage.gaussian_filter(part**2, fwhm)
        keep = 1 - _CAUTION * np.median(power[outskirts]) / (power + 1e-30)
        smooth = smooth + part * keep.clip(0, 1)
    smooth = np.where(distance > 2 * fwhm, np.maximum(smooth, round_psf / 4), smooth)
    smooth *= ((RADIUS + 1 - distance) / 8).clip(0, 1)
    return (smooth / smooth.sum()).astype(np.float32)


def _centred(psf: Image, fwhm: float) -> Image:
    """A position is the centre of the light in the core."""
    window = np.exp(-0.5 * (radii(RADIUS) / (fwhm / SIGMA_TO_FWHM)) ** 2)
    y, x = np.ogrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1]
    dx, dy = (np.clip(2 * np.sum(psf * window * along) / np.sum(psf * window), -1, 1) for along in (x, y))
    return resample(np.ascontiguousarray(resized(psf, RADIUS)), dx, dy, *psf.shape).copy()
