"""What a coadd's header must agree with: the survey's grid, and its unit of flux."""

import math
import re
from collections.abc import Iterator

from crowdsource_core.errors import InputError
from crowdsource_core.io.fits_header import Header
from crowdsource_core.io.fits_image import FitsImage

ZERO_POINT = 22.5

# Degrees, pixels and degrees a pixel. Each is a few milliarcseconds or more, and under a tenth of a pixel.
_WCS_TOLERANCE = {"CRVAL": 5e-5, "CRPIX": 1e-3, "CD": 1e-8, "LONPOLE": 1e-3, "EQUINOX": 1e-3}
_IMPLIED: Header = {"LONPOLE": 180.0, "EQUINOX": 2000.0}
_DISTORTION = re.compile(r"PV2_\d+|[AB]_\d_\d")
_ELEMENTS = "1_1", "1_2", "2_1", "2_2"


def check_zero_point(image: FitsImage) -> None:
    """Another one is refused, not converted: the card is often stale, and the weights may not follow it."""
    for keyword in ("MAGZP", "MAGZERO", "MAGZPT"):
        value = image.header.get(keyword, ZERO_POINT)
        if isinstance(value, str) or abs(value - ZERO_POINT) > 1e-4:
            raise InputError(
                f"{image.name}: another zero point ({keyword} = {value!r}, but unWISE coadds have"
                f" {ZERO_POINT}; `crowdsource fit` takes any image)"
            )


def check_wcs(image: FitsImage, wanted: Header, reference: str) -> None:
    """Each card that places the pixels, in any of the standard's notations, must give the wanted grid."""
    if difference := next(_differences(image.header, {**wanted, **_IMPLIED}, reference), None):
        raise InputError(f"{image.name}: different WCS ({difference})")


def _differences(header: Header, wanted: Header, reference: str) -> Iterator[str]:
    for keyword, expected in wanted.items():
        value = header.get(keyword, expected)
        if isinstance(value, str) or isinstance(expected, str):
            agrees = value == expected or (keyword == "EQUINOX" and "2000" in str(value))
        else:
            agrees = abs(value - expected) <= _WCS_TOLERANCE[keyword.rstrip("12_")]
        if not agrees:
            yield f"{keyword} = {value}, but {reference} has {expected}"
    for keyword, value in header.items():
        is_other_unit = keyword in ("CUNIT1", "CUNIT2") and not re.match("deg|$", str(value).lower())
        if is_other_unit or (_DISTORTION.fullmatch(keyword) and value != 0):
            yield f"{keyword} = {value}, but {reference} is in degrees and has no distortion"
    try:
        matrix = _matrix_of_cdelt(header)
    except ValueError:
        yield "a PC, CDELT or CROTA2 card is not a number"
        return
    for element, value in matrix.items():
        if abs(value - float(expected := wanted[f"CD{element}"])) > _WCS_TOLERANCE["CD"]:
            yield f"PC, CDELT and CROTA2 give CD{element} = {value:.9g}, but {reference} has {expected}"


def _matrix_of_cdelt(header: Header) -> dict[str, float]:
    """The CD matrix that the other notations describe; empty if the header does not use them."""
    across, up = (float(header.get(f"CDELT{axis}", 1)) for axis in (1, 2))
    if any(f"PC{element}" in header for element in _ELEMENTS):
        unit = zip(_ELEMENTS, (1, 0, 0, 1), (across, across, up, up), strict=True)
        return {element: scale * float(header.get(f"PC{element}", one)) for element, one, scale in unit}
    turn = math.radians(float(header.get("CROTA2", 0)))
    is_placeholder = "CD1_1" in header or "CDELT1" not in header  # writers leave CDELT = 1 beside CD
    if (across, up, turn) == (1, 1, 0) and is_placeholder:
        return {}
    cos, sin = math.cos(turn), math.sin(turn)
    return dict(zip(_ELEMENTS, (across * cos, -up * sin, across * sin, up * cos), strict=True))
