"""How wide each band's PSF is, and so how far to bin the images."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from crowdsource_core.errors import InputError

from ..pixels.background import scatter, without_sky
from ..pixels.reading import Band
from ..pixels.regridding import binned
from .given import GivenPsf
from .stars import Stars, find_stars

_NARROWEST_BINNED, _WIDEST_BINNED = 2.4, 6.0
_LIMITS = 1.0, 100.0
_FALLBACK = 2.5
_COARSE = 4
_LEAST_CONTRAST = 50  # below this, the peaks may be noise or galaxies


def survey_stars(band: Band) -> Stars:
    """Find stars in the image and in a coarser one, since wide stars may be lost in the pixels' noise."""
    stars = find_stars(without_sky(band.pixels), photon=band.photon)
    if len(stars.x) >= 20 and stars.fwhm < 2 * _COARSE:
        return stars
    coarse = find_stars(without_sky(binned(band.pixels, _COARSE)), photon=band.photon)
    if len(coarse.x) > len(stars.x) and coarse.fwhm > 1.8:
        x, y = ((along + 0.5) * _COARSE - 0.5 for along in (coarse.x, coarse.y))
        return Stars(x, y, coarse.height, coarse.sigma * _COARSE, coarse.narrowness)
    return stars


def measure_widths(
    bands: Sequence[Band],
    psfs: Sequence[GivenPsf | None],
    fwhm: Sequence[float | None],
    usual: Sequence[GivenPsf | None],
    scales: Sequence[float],
) -> tuple[list[float], list[float], list[GivenPsf | None]]:
    """The FWHM of each band, the share of that across a trail, and its given PSF with the sampling settled.

    With too faint stars, a band takes its survey's `usual` PSF, or else the width of others with pixels of
    about its `scales`.
    """
    widths: list[float | None] = []
    checked, narrow = [], []
    for band, psf, width, fallback in zip(bands, psfs, fwhm, usual, strict=True):
        if width is not None and not _LIMITS[0] <= width <= _LIMITS[1]:
            raise InputError(f"the FWHM must be from {_LIMITS[0]:g} to {_LIMITS[1]:g} pixels, not {width:g}")
        stars = survey_stars(band) if width is None else Stars.none()
        if (
            not (psf or width)
            and fallback
            and stars.contrast(scatter(without_sky(band.pixels))) < _LEAST_CONTRAST
        ):
            psf, stars = replace(fallback, is_usual=True), Stars.none()
        checked.append(psf and psf.checked_against(stars, band.name))
        narrow.append(checked[-1].narrowness if checked[-1] else float(stars.narrowness.min(initial=1)))
        widths.append(checked[-1].fwhm if checked[-1] else width or (stars.fwhm if len(stars.x) else None))

    def guess(scale: float) -> float:
        alike = [
            width for width, own in zip(widths, scales, strict=True) if width and abs(own / scale - 1) < 0.1
        ]
        return float(np.median(alike)) if alike else _FALLBACK

    return [width or guess(scale) for width, scale in zip(widths, scales, strict=True)], narrow, checked


def choose_binning(widths: Sequence[float], narrowness: Sequence[float]) -> int:
    """It keeps the detail across a trailed star, unless the trail would then outgrow the fit's stamps."""
    finest, widest = min(np.multiply(widths, narrowness)), max(np.multiply(widths, np.sqrt(narrowness)))
    return max(int(finest / _NARROWEST_BINNED), int(np.ceil(widest / _WIDEST_BINNED)))
