"""What the header of a common survey's image says of its band."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from astropy.io.fits import Header
from scipy.ndimage import gaussian_filter

from crowdsource_core.catalog.bands import BANDS
from crowdsource_core.io.headers import number
from crowdsource_core.unwise.grid.frame import PIXEL_ARCSEC
from crowdsource_core.unwise.grid.tiles import tile_frame
from crowdsource_core.unwise.psf.coadd import coadd_psf

from .pixels.reading import Band
from .pixels.zero_points import ZeroPoint
from .psf.given import GivenPsf
from .psf.stacking import moffat
from .psf.stars import SIGMA_TO_FWHM

_TWO_MASS = {"j": 0.91, "h": 1.39, "k": 1.85}  # AB less Vega, from Blanton and Roweis (2007)
_TWO_MASS_FWHM = 3.0
_GALEX = {1: ("nuv", 20.08, 5.3), 2: ("fuv", 18.82, 4.2)}  # by BAND; from Morrissey and others (2007)
_ATLAS_PIXEL = 1.375  # arcseconds, of AllWISE's images
_STAMP_FWHM = 6.0  # pixels


class SurveyImage(NamedTuple):
    survey: str
    band: str
    system: str | None = None
    ab_minus_vega: float | None = None
    zero_point: float | None = None
    """Of counts a second, where the headers have none."""
    fwhm: float | None = None
    """Its usual one, in arcseconds."""

    def calibrated(self, band: Band) -> Band:
        if stated := band.zero_point:
            return replace(band, zero_point=stated._replace(system=stated.system or self.system))
        is_rate = band.photon * band.scale < 0.5  # and not a map of counts
        if self.zero_point and is_rate:
            return replace(
                band, zero_point=ZeroPoint(self.zero_point, self.survey, self.system, converts=True)
            )
        return band

    def usual_psf(self, pixel_arcsec: float) -> GivenPsf | None:
        """The survey's PSF, for an image with too few stars to show its own."""
        name = f"usual for {self.survey} {self.band.upper()}"
        if self.survey == "WISE" and abs(pixel_arcsec / _ATLAS_PIXEL - 1) < 0.01:
            return GivenPsf(name, _atlas_psf(self.band)[None], pixel_arcsec / PIXEL_ARCSEC, is_effective=True)
        if self.fwhm:
            return GivenPsf(
                name, moffat(_STAMP_FWHM)[None], _STAMP_FWHM * pixel_arcsec / self.fwhm, is_effective=True
            )
        return None


def survey_of(header: Header) -> SurveyImage | None:
    makers = " ".join(
        str(header.get(key)) for key in ("TELESCOP", "INSTRUME", "ORIGIN", "SURVEY", "FPA.TELESCOPE")
    )
    makers, band = makers.upper(), number(header.get("BAND"))
    stated = str(header.get("FILTER") or header.get("FPA.FILTER") or "").strip().lower()
    letter = found[1] if (found := re.match(r"([ugrizy])\b", stated)) else None
    if "WISE" in makers and (name := f"w{band:g}") in BANDS:
        return SurveyImage("WISE", name, "Vega")
    if "2MASS" in makers and stated[:1] in _TWO_MASS:
        return SurveyImage("2MASS", stated[0], "Vega", _TWO_MASS[stated[0]], fwhm=_TWO_MASS_FWHM)
    if ("GALEX" in makers or "MPSTYPE" in header) and band in _GALEX:
        name, zero_point, fwhm = _GALEX[int(band)]
        return SurveyImage("GALEX", name, "AB", zero_point=zero_point, fwhm=fwhm)
    if "IRAC" in makers and (channel := number(header.get("CHNLNUM"))) in (1, 2, 3, 4):
        return SurveyImage("IRAC", f"irac{channel:g}")
    if re.search("HST|JWST", makers) and re.fullmatch(r"f\d{3,4}[wmn]2?", stated):
        pupil = str(header.get("PUPIL")).strip().lower()  # NIRCam keeps some filters in that wheel
        return SurveyImage(makers.split()[0], pupil if re.fullmatch(r"f\d{3}[mn]", pupil) else stated)
    for survey, mark in (
        ("SDSS", "SDSS"),
        ("Pan-STARRS", "PS1"),
        ("DECam", "DECAM"),
        ("Legacy Surveys", "LEGACY"),
    ):
        if mark in makers and letter:
            return SurveyImage(survey, letter, "AB")
    return None


def _atlas_psf(band: str) -> np.ndarray:
    """The PSF of AllWISE on unWISE's pixels. Its frames were smoothed by about their own width."""
    psf = coadd_psf(band, tile_frame("0000p000"), 0, 0, 60)  # any scan direction will do
    smoothed = gaussian_filter(psf, np.sqrt(np.sum(psf > psf.max() / 2) / np.pi) * 2 / SIGMA_TO_FWHM)
    return smoothed / smoothed.sum()
