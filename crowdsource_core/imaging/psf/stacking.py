"""A PSF from a stack of stars."""

import numpy as np
from scipy import ndimage

from crowdsource_core.arrays import Array, Image
from crowdsource_core.fit.kernels.interpolation import LOBES, resample
from crowdsource_core.fit.kernels.mesh import MAD_TO_SIGMA, middle
from crowdsource_core.fit.model.psf import LARGEST_AREA, Psf, radii
from crowdsource_core.fit.steps.psf.stars import stacked

from ..pixels.background import filled, sample_of, scatter
from .stars import SIGMA_TO_FWHM, measure_peak, narrowness

RADIUS = 40
MOST_STARS = 150
_MOFFAT_BETA = 4.765  # that of atmospheric turbulence
_STEPS = 4
_PAD = LOBES + 2
_OUTSKIRTS = radii(RADIUS + _PAD) > RADIUS / 2
_WING_SLOPES = -np.geomspace(3, 16, 20)  # from that of diffraction to next to no wings
_LEAST_RING_SNR = 4
_CAUTION = 3  # a departure must have this many times the power of the noise
_GOOD_STAR = 0.02  # its noise, as a share of its peak
_NEIGHBOUR = 5  # sigma
_MOST_CONTRAST = 8  # of a diffraction spike over the round profile


def moffat(fwhm: float) -> Image:
    """A round guess, with unit sum."""
    core = fwhm / 2 / np.sqrt(2 ** (1 / _MOFFAT_BETA) - 1)
    stamp = (1 + (radii(RADIUS) / core) ** 2) ** -_MOFFAT_BETA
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


def without_neighbours(stars: Image, fwhm: float) -> Image:
    """Cutouts with NaN over the other stars in them. On a regular grid those would survive any stacking."""
    cleaned, distance = stars.copy(), radii(RADIUS + _PAD)
    for star in cleaned:
        smooth = filled(star - middle(star[np.isfinite(star)]), fwhm / 4, everywhere=True)
        level = _NEIGHBOUR * scatter(smooth[np.isfinite(star)])
        peaks = (smooth == ndimage.maximum_filter(smooth, 3)) & (smooth > level) & (distance > 2 * fwhm)
        # A knot in the star's own wings is no higher than they are, a little nearer in.
        for row, column in np.argwhere(peaks):
            inward = (
                np.array([row, column])
                - fwhm * (np.array([row, column]) - RADIUS - _PAD) / distance[row, column]
            )
            peaks[row, column] = smooth[row, column] > 2 * smooth[*np.rint(inward).astype(int)]
        if peaks.any():
            apart = ndimage.distance_transform_edt(~peaks)
            star[apart < np.minimum(2.5 * fwhm, distance / 1.5)] = np.nan
    return cleaned


def summed(stars: Image, offsets: Array, photon: float) -> tuple[Image, Array]:
    """Cutouts of few photons as one centred star, since a robust stack of them would hold only zeros.

    It gains the noise of one photon, so that the median of its outskirts is near their mean.
    """
    side = stars.shape[-1]
    total = np.sum(
        [
            resample(np.nan_to_num(star), dx, dy, side, side)
            for star, (dx, dy) in zip(stars, offsets, strict=True)
        ],
        axis=0,
    )
    flux = np.nansum(stars[:, radii(side // 2) < _PAD], axis=1).clip(photon)
    seen = np.tensordot(flux / flux.sum(), np.isfinite(stars), 1)
    dither = np.random.default_rng(0).normal(0, photon, total.shape)
    return (np.where(seen > 0.2, total / seen.clip(0.2), np.nan) + dither)[None].astype(np.float32), np.zeros(
        (1, 2)
    )


def placed(psf: Image, offset: Array, radius: int = RADIUS + _PAD) -> Image:
    """The PSF on the pixels of a cutout whose star lies at `offset`."""
    side, start = 2 * radius + 1, len(psf) // 2 - radius
    return resample(np.ascontiguousarray(psf, np.float32), start - offset[0], start - offset[1], side, side)


def stack_psf(stars: Image, offsets: Array, psf: Image, fwhm: float, *, recentre: bool = True) -> Image:
    """Improve a PSF with cutouts of stars. Neighbours are outliers, and the far wings are round."""
    stars, offsets = _dithered(stars), offsets.copy()
    for _ in range(_STEPS):
        residuals, noise = np.empty((len(stars), *psf.shape), np.float32), np.empty(len(stars))
        for i, star in enumerate(stars):
            residuals[i], noise[i] = _residual(star, offsets[i], psf, fwhm)
        if not np.isfinite(noise).any():
            break
        residuals, noise = residuals[np.isfinite(noise)], noise[np.isfinite(noise)]
        # Or the brightest star would outvote the rest. It may outvote those that are mostly noise.
        best = np.sort(noise)[:4]
        noise = np.maximum(noise, best[best <= max(_GOOD_STAR * psf.max(), best[0])][-1])
        stack = stacked(residuals.reshape(len(noise), -1), psf.ravel(), noise)
        # `_regularised` measures the correlation of the pixels for itself.
        change, variance = stack.mean.reshape(psf.shape), stack.variance.reshape(psf.shape) / 2
        # Faint neighbours raise a mean above the median sky.
        change -= np.median(change[radii(RADIUS) > RADIUS / 2])
        better = _regularised(_centred(psf + change, fwhm) if recentre else psf + change, variance, fwhm)
        if Psf(better[None]).area[0] > LARGEST_AREA:  # these were no stars
            break
        psf = better
    return psf


def _dithered(stars: Image) -> Image:
    """Where most of the sky is clipped to one value, its median lies below its mean and would leave wings."""
    sky = sample_of(stars[:, _OUTSKIRTS])
    low, middling, high = np.quantile(sky, [0.2, 0.5, 0.8]) if sky.size else (0, 0, 0)
    if middling - low >= (high - middling) / 4:
        return stars
    return stars + np.random.default_rng(0).normal(0, high - low, stars.shape).astype(np.float32)


def _residual(star: Image, offset: Array, psf: Image, fwhm: float) -> tuple[Image, float]:
    """A star's residual for unit flux, centred, and the scatter around it. It corrects `offset`."""
    reach, known = min(int(max(fwhm, 2)) + 1, RADIUS), np.isfinite(star)
    middle_part = (slice(RADIUS + _PAD - reach, RADIUS + _PAD + reach + 1),) * 2
    core, outskirts = (radii(reach) < max(fwhm, 2)) & known[middle_part], known & _OUTSKIRTS
    model, pixels = placed(psf, offset), star[middle_part][core]
    flux = np.sum(pixels * model[middle_part][core]) / np.sum(model[middle_part][core] ** 2 + 1e-30)
    around = (star - flux * model)[outskirts if np.count_nonzero(outskirts) > 50 else known]
    sky = middle(around)
    for _ in range(2):
        near = placed(psf, offset, reach + 1)
        slopes = (near[1:-1, 2:] - near[1:-1, :-2]) / 2, (near[2:, 1:-1] - near[:-2, 1:-1]) / 2
        flux, *shift = np.linalg.lstsq(np.array([near[1:-1, 1:-1], *slopes])[:, core].T, pixels - sky)[0]
        if not flux > 0:
            return np.zeros_like(psf), np.nan
        offset[:] = (offset - np.clip(np.divide(shift, flux), -0.5, 0.5)).clip(-2, 2)
    model, star = placed(psf, offset), star - sky
    flux = np.sum((pixels - sky) * model[middle_part][core]) / np.sum(model[middle_part][core] ** 2)
    left = np.where(known, star / flux - model, 0).astype(np.float32)
    centred = resample(left, _PAD + offset[0], _PAD + offset[1], *psf.shape)
    row, column = np.rint(_PAD + offset[::-1]).astype(int)
    centred[~known[row : row + len(psf), column : column + len(psf)]] = np.nan
    return centred, MAD_TO_SIGMA * middle(np.abs(around - sky)) / flux + 1e-6 * psf.max()


def _regularised(psf: Array, variance: Array, fwhm: float) -> Image:
    """A round profile, plus the departures from it that stand above the noise."""
    distance = radii(RADIUS)
    ring = np.rint(distance).astype(int)
    count, weight = np.bincount(ring.ravel()), 1 / variance

    def ring_sum(values: Array) -> Array:
        return np.bincount(ring.ravel(), values.ravel())

    means, radius = ring_sum(psf * weight) / ring_sum(weight), ring_sum(distance) / count
    outskirts = (distance > RADIUS / 2) & (distance < RADIUS) & (weight > 1e-3 * weight.max())
    errors = _correlation(psf * np.sqrt(weight), outskirts, fwhm) / np.sqrt(ring_sum(weight))
    profile = _with_far_wings(radius, means, errors, fwhm)
    round_psf = np.exp(np.interp(distance, radius, np.log(np.maximum(profile, 1e-9 * psf.max()))))

    departure = psf - round_psf - np.interp(distance, radius, means - profile)
    broad = ndimage.gaussian_filter(departure, fwhm / SIGMA_TO_FWHM)
    smooth = round_psf
    # Confusion hides broad departures, and white noise fine ones. The outskirts show how much of each.
    for part in (broad, departure - broad):
        power = ndimage.gaussian_filter(part**2, fwhm)
        keep = 1 - _CAUTION * (np.median(power[outskirts]) if outskirts.any() else 0) / (power + 1e-30)
        smooth = smooth + part * keep.clip(0, 1)
    smooth = np.where(distance > 3 * fwhm, np.minimum(smooth, round_psf * _MOST_CONTRAST), smooth)
    smooth = np.maximum(smooth, round_psf / _MOST_CONTRAST * (distance > 2 * fwhm))
    if (peak := measure_peak(psf, RADIUS, RADIUS, fwhm / SIGMA_TO_FWHM)) and narrowness(peak.ellipticity) < 1:
        # Rings say nothing of a trailed star, so it is the stack itself, where that is above the noise.
        blurred = ndimage.gaussian_filter(psf, 1.5)
        labels, _ = ndimage.label(blurred > 2 * scatter(blurred[outskirts]))
        smooth = psf * ndimage.gaussian_filter(
            1.0 * ndimage.binary_dilation(labels == labels[RADIUS, RADIUS], iterations=2), 1
        )
    smooth *= ((RADIUS + 1 - distance) / 8).clip(0, 1)
    return (smooth / smooth.sum()).astype(np.float32)


def _correlation(pulls: Array, outskirts: Array, fwhm: float) -> float:
    """How much noisier a mean of many pixels is than if they were independent, as confusion makes it."""
    sigma = fwhm / SIGMA_TO_FWHM
    if outskirts.sum() < 100:
        return 1.0
    broad = ndimage.gaussian_filter(pulls * outskirts, sigma) * np.sqrt(4 * np.pi) * sigma
    fine, broad = (scatter(a[outskirts] - np.median(a[outskirts])) for a in (pulls, broad))
    return float(np.clip(broad / (fine + 1e-30), 1, fwhm))


def _with_far_wings(radius: Array, means: Array, errors: Array, fwhm: float) -> Array:
    """The means of the rings, continued by a power law from where they sink into the noise."""
    lost = ((means < _LEAST_RING_SNR * errors) & (radius > fwhm)) | (radius > RADIUS / 2)
    last = max(int(lost.argmax()) - 1, 1)
    edge = max(means[last], 1e-6 * means[0])
    wings = edge * (radius[last + 1 :] / radius[last]) ** _WING_SLOPES[:, None]
    misfits = (((wings - means[last + 1 :]) / errors[last + 1 :])[:, : RADIUS - last] ** 2).sum(1)
    return np.append(means[: last + 1], np.average(wings, 0, np.exp((misfits.min() - misfits) / 2)))


def _centred(psf: Array, fwhm: float) -> Image:
    """The PSF, shifted so that the centre of the light in its core is on its middle pixel."""
    window = np.exp(-0.5 * (radii(RADIUS) / (fwhm / SIGMA_TO_FWHM)) ** 2)
    y, x = np.ogrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1]
    dx, dy = (np.clip(2 * np.sum(psf * window * along) / np.sum(psf * window), -1, 1) for along in (x, y))
    return resample(psf.astype(np.float32), dx, dy, *psf.shape).copy()
