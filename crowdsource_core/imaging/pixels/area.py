"""How much sky each pixel covers. Where pixels hold a surface brightness, a flux is in proportion to it."""

from collections.abc import Callable

import astropy.units as u
import numpy as np

from crowdsource_core.arrays import Array
from crowdsource_core.io.fits_image import FitsImage
from crowdsource_core.io.headers import number
from crowdsource_core.io.units import parse_unit

from .astrometry import Astrometry

PixelArea = Callable[[Array, Array], Array]
"""At some x and y, the area of a pixel over that for which the zero point holds."""

_PLAUSIBLE = 0.25, 4  # of a relative area; WFPC2's chips differ by less


def nominal_area(image: FitsImage, astrometry: Astrometry | None) -> float:
    """The steradians of the pixel for which the zero point holds; NaN if nothing says."""
    of_frame = number(image.header.get("IDCSCALE")) * u.arcsec.to(u.rad)
    stated = (
        number(image.header.get("PIXAR_SR")),
        (of_frame > 0 and _is_raw_frame(image, astrometry)) * of_frame**2,
    )
    of_wcs = (astrometry.pixel_arcsec * u.arcsec.to(u.rad)) ** 2 if astrometry else np.nan
    # A stated area is stale in an image that has been drizzled or reprojected to other pixels.
    return next((area for area in stated if area > 0 and not abs(np.log(area / of_wcs)) > 0.15), of_wcs)


def pixel_area(image: FitsImage, area: FitsImage | None, astrometry: Astrometry | None) -> PixelArea | None:
    """The pixels' areas, from an AREA extension or the WCS; None if pixels hold the light that they got."""
    nominal = nominal_area(image, astrometry)
    if area is not None and (known := area.pixels > 0).any():
        relative, unit = np.where(known, area.pixels, np.nan), parse_unit(area.header.get("BUNIT"))
        if unit is not None and unit.is_equivalent(u.sr):
            relative = relative * unit.to(u.sr) / nominal if nominal > 0 else relative
        if not _PLAUSIBLE[0] < (typical := np.nanmedian(relative)) < _PLAUSIBLE[1]:
            relative, typical = relative / typical, 1
        return _sampled(np.nan_to_num(relative, nan=typical).astype(np.float32))
    if astrometry and _is_surface_brightness(image, astrometry):
        return lambda x, y: np.nan_to_num(astrometry.pixel_steradians(x, y) / nominal, nan=1)
    return None


def _is_surface_brightness(image: FitsImage, astrometry: Astrometry) -> bool:
    """Whether the unit is a surface brightness. HST's frames are in electrons, but are flattened as one."""
    if (unit := parse_unit(image.header.get("BUNIT"))) is not None:
        parts = unit.decompose()
        if any(
            base in (u.rad, u.beam) and power < 0
            for base, power in zip(parts.bases, parts.powers, strict=True)
        ):
            return True
        if unit.is_equivalent(u.Jy):
            return False
    is_hst = image.header.get("TELESCOP") == "HST" or "IDCSCALE" in image.header
    return is_hst and _is_raw_frame(image, astrometry)


def _is_raw_frame(image: FitsImage, astrometry: Astrometry | None) -> bool:
    """Whether an image keeps its distortion. Drizzling takes that out, but leaves the frame's cards."""
    is_drizzled = image.header.get("DRIZCORR") == "COMPLETE" or "NDRIZIM" in image.header
    return not is_drizzled and (astrometry is None or astrometry.wcs.has_distortion)


def _sampled(image: Array) -> PixelArea:
    def at(x: Array, y: Array) -> Array:
        rows, columns = image.shape
        return image[np.rint(y).astype(int).clip(0, rows - 1), np.rint(x).astype(int).clip(0, columns - 1)]

    return at
