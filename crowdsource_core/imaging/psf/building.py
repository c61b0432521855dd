"""What the stars of an image add to its PSF: all of it if none is given, and else what the pixels hide."""

import numpy as np

from crowdsource_core.arrays import Image
from crowdsource_core.fit import FitResult

from ..pixels.background import scatter
from .bands import BandPsf
from .effective import aliased, fit_effective, is_undersampled
from .given import ENOUGH_STARS
from .stacking import MOST_STARS, cutouts, moffat, placed, stack_psf, summed, without_neighbours
from .stars import SIGMA_TO_FWHM, Stars, find_stars

_EVEN_CONTRAST = 50  # here a stack's flux scale is about as good as that of a profile with the wrong wings
_PLENTY, _FAINTEST = 60, 0.2  # stars; and a share of the tenth brightest
_MOFFAT_AS_MEASURED = 1.06  # the FWHM of the Gaussian that fits it, over its own


def first_psf(
    light: Image, fwhm: float, given: BandPsf | None, refine: bool, photon: float = 0.0
) -> tuple[Stars, BandPsf]:
    """The stars of an image less its sky, and a first PSF from them."""
    if given and (given.elsewhere or not refine or not is_undersampled(given.stamp)):
        return Stars.none(), given
    stars = _worth_stacking(find_stars(light, fwhm, photon).take(slice(MOST_STARS)), photon)
    if len(stars.x) < (ENOUGH_STARS if given else 1):
        return Stars.none(), given or BandPsf(moffat(fwhm))
    pixels, offsets = cutouts(light, stars.x, stars.y)
    pixels = without_neighbours(pixels, stars.fwhm)
    if photon:
        return stars, given or BandPsf(
            stack_psf(*summed(pixels, offsets, photon), moffat(stars.fwhm), stars.fwhm)
        )
    if given:
        return stars, fit_effective(pixels, offsets, given.stamp, stars.fwhm, given.sharp)[0]
    stamp = _towards_profile(stack_psf(pixels, offsets, moffat(stars.fwhm), stars.fwhm), stars, light)
    if not is_undersampled(stamp):
        return stars, BandPsf(stamp)
    psf, fluxes = fit_effective(pixels, offsets, moffat(stars.fwhm), stars.fwhm)
    assert psf.sharp is not None
    missed = np.array(
        [
            flux * aliased(psf.sharp, at, pixels.shape[1] // 2)
            for flux, at in zip(fluxes, offsets, strict=True)
        ]
    )
    stamp = stack_psf(pixels - missed.astype(np.float32), offsets, psf.stamp, stars.fwhm, recentre=False)
    return stars, fit_effective(pixels, offsets, _towards_profile(stamp, stars, light), stars.fwhm)[0]


def _worth_stacking(stars: Stars, photon: float) -> Stars:
    """Stars far fainter than the first few add nothing to a stack, unless it is a plain sum of photons."""
    if photon or len(stars.x) <= _PLENTY:
        return stars
    return stars.take(slice(max(_PLENTY, np.count_nonzero(stars.height > _FAINTEST * stars.height[9]))))


def improved_psf(
    stars: Stars,
    psf: BandPsf,
    given: BandPsf | None,
    fwhm: float,
    fitted: FitResult,
    band: int,
    residual: Image,
    photon: float,
) -> BandPsf:
    """Build the PSF again from each star's residual plus its own model, and any rows that crowd its core."""
    if not len(stars.x):
        return psf
    assert fitted.psf is not None and fitted.psf_centres is not None
    pixels, offsets = cutouts(residual, stars.x, stars.y)
    missed = np.zeros_like(pixels)  # a stack interpolates, so it is given the stars without this
    x, y, flux = fitted.columns["x"], fitted.columns["y"], np.nan_to_num(fitted.columns["flux"][:, band])
    for star, (own_x, own_y) in enumerate(zip(stars.x, stars.y, strict=True)):
        used = fitted.psf[np.hypot(*(fitted.psf_centres - (own_x, own_y)).T).argmin(), band]
        for row in np.flatnonzero(np.hypot(x - own_x, y - own_y) < fwhm):
            at = np.array([x[row] - round(own_x), y[row] - round(own_y)])
            pixels[star] += flux[row] * placed(used, at)
            if psf.sharp is not None:
                missed[star] += flux[row] * aliased(psf.sharp, at, pixels.shape[1] // 2)
    if photon:
        return given or BandPsf(stack_psf(*summed(pixels, offsets, photon), psf.stamp, fwhm))
    if not (prior := given):
        stamp = stack_psf(pixels, offsets, psf.stamp, fwhm, recentre=psf.sharp is None)
        prior = BandPsf(_towards_profile(stamp, stars, residual))
    if psf.sharp is None:
        return prior
    return fit_effective(pixels + missed, offsets, prior.stamp, fwhm, prior.sharp)[0]


def _towards_profile(stack: Image, stars: Stars, around: Image) -> Image:
    """Blend a stack with a profile of the stars' width, the more as they sink into what is `around`."""
    trust = 1 / (1 + (_EVEN_CONTRAST / stars.contrast(scatter(around))) ** 2)
    width = SIGMA_TO_FWHM * np.average(stars.sigma, weights=stars.height**2)
    return (trust * stack + (1 - trust) * moffat(width / _MOFFAT_AS_MEASURED)).astype(np.float32)
