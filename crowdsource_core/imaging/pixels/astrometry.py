"""From the pixels of any celestial WCS to ICRS."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy import coordinates
from astropy.io import fits
from astropy.time import Time
from astropy.wcs import WCS, utils

from crowdsource_core.arrays import Array
from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.io.fits_image import FitsImage
from crowdsource_core.io.headers import WCS_NUMBER, number, to_cards, to_header

_SIP = re.compile(r"[AB]P?_(\d+_\d+|ORDER|DMAX)")
_YEARS = 1800, 2200
_USUAL_EQUINOXES = 1855, 1875, 1900, 1950, 1975, 2000


@dataclass(frozen=True)
class Astrometry:
    wcs: WCS
    frame: Any

    def to_icrs(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The RA and Dec of pixels, in degrees; NaN where one is off the sky."""
        if not len(x):
            return np.empty(0), np.empty(0)
        world = self.wcs.all_pix2world(x, y, 0)
        place = coordinates.SkyCoord(
            world[self.wcs.wcs.lng], world[self.wcs.wcs.lat], unit="deg", frame=self.frame
        )
        return place.icrs.ra.deg, place.icrs.dec.deg

    def from_icrs(self, ra: Array, dec: Array) -> tuple[Array, Array]:
        """The x and y of places on the sky; NaN where the projection or its distortion does not reach."""
        pixels = np.full((2, len(ra)), np.nan)
        if not len(rows := np.flatnonzero(np.isfinite(ra + dec))):
            return pixels[0], pixels[1]
        place = coordinates.SkyCoord(ra[rows], dec[rows], unit="deg").transform_to(self.frame).spherical
        world = [place.lon.deg, place.lat.deg][:: 1 if self.wcs.wcs.lng == 0 else -1]
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            found = np.array(self.wcs.all_world2pix(*world, 0, tolerance=1e-6, maxiter=50, quiet=True))
            back = np.radians(self.to_icrs(*np.nan_to_num(found, posinf=0, neginf=0)))
            apart = np.degrees(coordinates.angular_separation(*np.radians([ra[rows], dec[rows]]), *back))
        pixels[:, rows] = np.where(3600 * apart < 0.1 * self.pixel_arcsec, found, np.nan)
        return pixels[0], pixels[1]

    @property
    def pixel_arcsec(self) -> float:
        return 3600 * float(np.sqrt(utils.proj_plane_pixel_area(self.wcs)))

    def pixel_steradians(self, x: Array, y: Array) -> Array:
        """The area on the sky of a pixel at each place, distortion included."""

        def direction(dx: float, dy: float) -> Array:
            lon, lat = np.radians(self.to_icrs(x + dx, y + dy))
            return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

        across, up = direction(0.5, 0) - direction(-0.5, 0), direction(0, 0.5) - direction(0, -0.5)
        return np.linalg.norm(np.cross(across, up), axis=1)

    def pixels_from(self, other: "Astrometry", shape: tuple[int, ...]) -> float:
        """The most by which two grids disagree over an image."""
        y, x = (a.ravel() for a in np.meshgrid(*(np.linspace(0, side - 1, 5) for side in shape)))
        apart = coordinates.angular_separation(*np.radians([*self.to_icrs(x, y), *other.to_icrs(x, y)]))
        return float(np.degrees(np.nan_to_num(apart).max())) * 3600 / self.pixel_arcsec


def read_astrometry(image: FitsImage, path: Path, given: WCS | None = None) -> Astrometry | None:
    """The image's celestial WCS; None if it has none or, with a warning, one that cannot be used."""
    if not any(str(image.header.get(f"CTYPE{axis}", ""))[4:5] == "-" for axis in (1, 2)):
        return None
    header = with_plain_wcs(image)
    try:
        with warnings.catch_warnings(action="ignore"):  # about old keywords that astropy mends
            wcs = given.celestial if given and given.naxis > 2 else given or _parse(header, path)
        return Astrometry(wcs, _frame(wcs)) if wcs.has_celestial else None
    except (ValueError, KeyError, MemoryError, TypeError) as error:  # wcslib raises all of them
        cause = str(error).strip().splitlines()[-1]
        warnings.warn(
            f"{image.name}: its WCS cannot be used ({cause}), so there is no ra or dec",
            InputWarning,
            stacklevel=2,
        )
        return None


def with_plain_wcs(image: FitsImage) -> fits.Header:
    """The image's header, without what wcslib would misread or wrongly apply."""
    header = fits.Header()
    has_sip = any(str(image.header.get(f"CTYPE{axis}")).upper().endswith("-SIP") for axis in (1, 2))
    for card in to_header(to_cards(image.header)).cards:
        keyword = card.keyword.upper()
        if keyword in ("EQUINOX", "EPOCH") or (_SIP.fullmatch(keyword) and not has_sip):
            continue
        # wcslib stops at the D of an exponent, and passes over a number in quotes.
        is_rewritten = WCS_NUMBER.fullmatch(keyword) and not isinstance(card.value, int)
        if is_rewritten and np.isfinite(value := number(card.value)):
            card = fits.Card(keyword, value)
        header.append(card, end=True)
    if equinox := _equinox(image):
        header["EQUINOX"] = equinox
    return header


def _equinox(image: FitsImage) -> float | None:
    """The year of the equinox. EPOCH is its old name, but also numbers unWISE's visits and dates images."""
    header = image.header
    equinox, epoch = (number(str(header.get(key)).upper().lstrip("BJ")) for key in ("EQUINOX", "EPOCH"))
    if _YEARS[0] < equinox < _YEARS[1]:
        return equinox
    is_icrs = "ICRS" in (header.get("RADESYS"), header.get("RADECSYS"))
    is_precessed = "RA--" in f"{header.get('CTYPE1')}{header.get('CTYPE2')}" and not is_icrs
    if not (is_precessed and _YEARS[0] < epoch < _YEARS[1]):
        return None
    if epoch not in _USUAL_EQUINOXES:
        raise InputError(
            f"{image.name}: EPOCH = {epoch:g} may be its equinox or its date; give it an EQUINOX"
        )
    return epoch


def _parse(header: fits.Header, path: Path) -> WCS:
    if any(
        keyword.startswith(("CPDIS", "D2IM")) for keyword in header
    ):  # tables of distortion, in other HDUs
        with fits.open(path, memmap=False) as hdus:
            return WCS(header, hdus, naxis=2)
    if "CRVAL1" not in header or not any(key in header for key in ("CD1_1", "CD1_2", "CDELT1", "PC1_1")):
        raise ValueError("it has no CRVAL or no pixel scale")
    wcs = WCS(header, naxis=2)
    wcs.wcs.set()
    return wcs


def _frame(wcs: WCS) -> Any:
    """The frame, by the name of the axis: astropy would go by RADESYS, which ecliptic grids carry too."""
    kind = wcs.wcs.lngtyp.strip()
    if kind == "RA":
        return utils.wcs_to_celestial_frame(wcs)
    if kind == "ELON":
        year = 2000 if np.isnan(wcs.wcs.equinox) else wcs.wcs.equinox
        return coordinates.BarycentricMeanEcliptic(equinox=Time(year, format="jyear"))
    if kind in ("GLON", "SLON"):
        return coordinates.Galactic() if kind == "GLON" else coordinates.Supergalactic()
    raise ValueError(f"{kind} is no longitude on the sky")
