"""What an image's numbers mean in magnitudes, by its header or by the user's word."""

import math
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import astropy.units as u

from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.io.fits_image import FitsImage
from crowdsource_core.io.headers import magnitude_system, number
from crowdsource_core.io.units import parse_unit
from crowdsource_core.unwise.coadds.standard import ZERO_POINT_CARDS

NANOMAGGY = 22.5
_JANSKY = 8.9  # AB
_LARGEST = 60
_AGREEMENT = 0.01  # mag


class ZeroPoint(NamedTuple):
    magnitude: float
    """That of a unit flux."""
    origin: str
    system: str | None = None
    """AB or Vega, if that is known."""
    converts: bool = False
    """The catalog's fluxes are converted to nanomaggies."""

    @property
    def nanomaggies(self) -> float:
        """The nanomaggies in a unit flux."""
        return 10 ** (0.4 * (NANOMAGGY - self.magnitude))


def choose_zero_point(image: FitsImage, given: float | None, steradians: float) -> ZeroPoint | None:
    """Choose an image's zero point. A unit outranks a card, which is often left over from other pixels.

    `steradians` is the area of a pixel, or NaN. Only MAGZP converts fluxes, or a value given in its place.
    """
    system = magnitude_system(image.header)
    if given is not None:
        if not abs(given) < _LARGEST:
            raise InputError(
                f"the zero point must be a magnitude from -{_LARGEST} to {_LARGEST}, not {given}"
            )
        # The header's system is that of its own zero point.
        is_other = any(abs(number(image.header.get(card)) - given) > _AGREEMENT for card in ZERO_POINT_CARDS)
        return ZeroPoint(float(given), "--zero-point", None if is_other else system, "MAGZP" in image.header)
    stated = [*_of_unit(image, steradians, system), *_of_cards(image, system)]
    if not stated:
        return None
    if others := [each for each in stated if abs(each.magnitude - stated[0].magnitude) > _AGREEMENT]:
        taken, *left = (
            f"{each.magnitude:.3f}{f' {each.system}' if each.system else ''} from {each.origin}"
            for each in (stated[0], *others)
        )
        _warn(image, f"its zero points disagree; taking {taken}, not {' or '.join(left)}")
        return stated[0]
    chosen = next((each for each in stated if each.origin == "MAGZP"), stated[0])
    seconds = number(image.header.get("EXPTIME"))
    is_rate = re.search(r"/ *s|s\^?-1", str(image.header.get("BUNIT")).lower())
    if chosen.origin == "MAGZPT" and 0 < seconds != 1 and not is_rate:
        other = chosen.magnitude + 2.5 * math.log10(seconds)
        _warn(image, f"taking MAGZPT for the pixels as they are; if it is for one second, it is {other:.3f}")
    return chosen._replace(system=stated[0].system)


def _warn(image: FitsImage, message: str) -> None:
    warnings.warn(f"{image.name}: {message} (--zero-point overrules this)", InputWarning, stacklevel=3)


def _of_cards(image: FitsImage, system: str | None) -> Iterator[ZeroPoint]:
    """The zero points in the cards. A pipeline that fails may put 0, 99 or a word in the rarer ones."""
    for card in ZERO_POINT_CARDS:
        for text in (value for keyword, value in image.header.items() if keyword.upper() == card):
            if abs(value := number(text)) < _LARGEST and (value or card == "MAGZP"):
                yield ZeroPoint(value, card, system, converts=card == "MAGZP")
            elif card == "MAGZP" and text not in (None, ""):
                raise InputError(f"{image.name}: MAGZP = {text!r} is no zero point; correct it or remove it")


def _of_unit(image: FitsImage, steradians: float, system: str | None) -> Iterator[ZeroPoint]:
    origin, unit = f"BUNIT = {image.header.get('BUNIT')!r}", parse_unit(image.header.get("BUNIT"))
    for flux, magnitude, of_system in ((u.nmgy, NANOMAGGY, system), (u.Jy, _JANSKY, "AB")):
        for per, area in ((1, 1), (u.sr, steradians)):
            if unit is not None and unit.is_equivalent(flux / per) and area > 0:
                yield ZeroPoint(magnitude - 2.5 * math.log10(unit.to(flux / per) * area), origin, of_system)
