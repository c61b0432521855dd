"""What a coadd's header must agree with: the survey's grid, and its unit of flux."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from crowdsource_core.errors import InputError
from crowdsource_core.io.fits_image import FitsImage
from crowdsource_core.io.headers import magnitude_system, number

if TYPE_CHECKING:
    from astropy.io.fits import Header

ZERO_POINT = 22.5
ZERO_POINT_CARDS = "MAGZP", "MAGZERO", "MAGZPT", "PHOTZP"
_ANY_ZERO_POINT = re.compile(r"(MAG|PHOT|AB)?[ _-]?(ZPT?|ZERO[ _-]?(PT|PNT|POINT))([ _-]?MAG)?|MAGZERO")

# Degrees, pixels and degrees a pixel. Each is a few milliarcseconds or more, and under a tenth of a pixel.
_WCS_TOLERANCE = {"CRVAL": 5e-5, "CRPIX": 1e-3, "CD": 1e-8, "LONPOLE": 1e-3}
_DISTORTION = re.compile(r"PV2_\d+|[AB]_\d_\d")
_ELEMENTS = "1_1", "1_2", "2_1", "2_2"
_FRAME = {
    "CUNIT1": "deg|$",
    "CUNIT2": "deg|$",
    "EQUINOX": "j?2000|$",
    "RADESYS": "icrs|fk5|$",
    "RADECSYS": "icrs|fk5|$",
}


def check_zero_point(image: FitsImage) -> None:
    """Refuse another zero point. Converting is unsafe: the card may be stale, or not hold for the weights."""
    for keyword, value in image.header.items():
        if (
            (_ANY_ZERO_POINT.fullmatch(keyword.upper()) and not abs(number(value) - ZERO_POINT) < 1e-4)
            or (keyword == "MAGSYS" and magnitude_system(image.header) == "AB")
            or (keyword == "BUNIT" and re.search(r"(?i)jy|jansky", str(value)))
        ):
            raise InputError(
                f"{image.name}: another zero point ({keyword} = {value!r}, but unWISE coadds have"
                f" {ZERO_POINT} Vega; the command fit takes any image)"
            )


def check_wcs(image: FitsImage, wanted: Mapping[str, Any], reference: str) -> None:
    """Refuse a header unless all its cards, in any of the standard's notations, give the wanted grid."""
    if difference := next(_differences(image.header, {**wanted, "LONPOLE": 180.0}, reference), None):
        raise InputError(f"{image.name}: different WCS ({difference})")


def _differences(header: Header, wanted: Mapping[str, Any], reference: str) -> Iterator[str]:
    for keyword, value in header.items():
        if (expected := wanted.get(keyword)) is not None:
            tolerance = _WCS_TOLERANCE.get(keyword.rstrip("12_"))
            if not (abs(number(value) - expected) <= tolerance if tolerance else value == expected):
                yield f"{keyword} = {value}, but {reference} has {expected}"
        is_other_frame = not re.match(_FRAME.get(keyword, ""), str(value or "").lower())
        if is_other_frame or (_DISTORTION.fullmatch(keyword) and value != 0):
            yield f"{keyword} = {value}, but {reference} is in degrees of J2000 and has no distortion"
    for element, value in _matrix_of_cdelt(header).items():
        if not abs(value - (expected := wanted[f"CD{element}"])) <= _WCS_TOLERANCE["CD"]:
            yield f"PC, CDELT and CROTA2 give CD{element} = {value:.9g}, but {reference} has {expected}"


def _matrix_of_cdelt(header: Header) -> dict[str, float]:
    """The CD matrix that the other notations describe; empty if the header does not use them."""
    across, up = (number(header.get(f"CDELT{axis}", 1)) for axis in (1, 2))
    if any(f"PC{element}" in header for element in _ELEMENTS):
        unit = zip(_ELEMENTS, (1, 0, 0, 1), (across, across, up, up), strict=True)
        return {element: scale * number(header.get(f"PC{element}", one)) for element, one, scale in unit}
    turn = math.radians(number(header.get("CROTA2", 0)))
    is_placeholder = "CD1_1" in header or "CDELT1" not in header  # writers leave CDELT = 1 beside CD
    if (across, up, turn) == (1, 1, 0) and is_placeholder:
        return {}
    cos, sin = math.cos(turn), math.sin(turn)
    return dict(zip(_ELEMENTS, (across * cos, -up * sin, across * sin, up * cos), strict=True))
