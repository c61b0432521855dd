"""From the pixels of any celestial WCS to ICRS."""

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
from crowdsource_core.errors import InputWarning
from crowdsource_core.io.fits_header import to_astropy_header, without_layout
from crowdsource_core.io.fits_image import FitsImage


@dataclass(frozen=True)
class Astrometry:
    wcs: WCS
    frame: Any

    def to_icrs(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Degrees; NaN where a pixel is off the sky."""
        if not len(x):
            return np.empty(0), np.empty(0)
        world = self.wcs.all_pix2world(x, y, 0)
        place = coordinates.SkyCoord(
            world[self.wcs.wcs.lng], world[self.wcs.wcs.lat], unit="deg", frame=self.frame
        )
        return place.icrs.ra.deg, place.icrs.dec.deg

    @property
    def pixel_arcsec(self) -> float:
        return 3600 * float(np.sqrt(utils.proj_plane_pixel_area(self.wcs)))

    def pixels_from(self, other: "Astrometry", shape: tuple[int, ...]) -> float:
        """The most by which two grids disagree over an image."""
        y, x = (a.ravel() for a in np.meshgrid(*(np.linspace(0, side - 1, 5) for side in shape)))
        apart = coordinates.angular_separation(*np.radians([*self.to_icrs(x, y), *other.to_icrs(x, y)]))
        return float(np.degrees(np.nan_to_num(apart).max())) * 3600 / self.pixel_arcsec


def read_astrometry(image: FitsImage, path: Path) -> Astrometry | None:
    """None if the image has no celestial WCS, or, with a warning, one that cannot be used."""
    if not any(str(image.header.get(f"CTYPE{axis}", ""))[4:5] == "-" for axis in (1, 2)):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):  # about old keywords that astropy mends
            wcs = _parse(image, path)
        return Astrometry(wcs, _frame(wcs)) if wcs.has_celestial else None
    except (ValueError, KeyError, MemoryError, TypeError) as error:  # wcslib raises all of them
        cause = str(error).strip().splitlines()[-1]
        warnings.warn(
            f"{image.name}: its WCS cannot be used ({cause}), so there is no ra or dec",
            InputWarning,
            stacklevel=2,
        )
        return None


def _parse(image: FitsImage, path: Path) -> WCS:
    header = to_astropy_header(without_layout(image.cards))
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
    """By the name of the axis: astropy would go by RADESYS, which ecliptic grids carry too."""
    kind = wcs.wcs.lngtyp.strip()
    if kind == "RA":
        return utils.wcs_to_celestial_frame(wcs)
    if kind == "ELON":
        year = 2000 if np.isnan(wcs.wcs.equinox) else wcs.wcs.equinox
        return coordinates.BarycentricMeanEcliptic(equinox=Time(year, format="jyear"))
    if kind in ("GLON", "SLON"):
        return coordinates.Galactic() if kind == "GLON" else coordinates.Supergalactic()
    raise ValueError(f"{kind} is no longitude on the sky")
