"""What an image's numbers mean in magnitudes, by its header or by the user's word."""

import math
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.io.fits_image import FitsImage

NANOMAGGY = 22.5
_JANSKY = 8.9  # AB
_LARGEST = 60
_AGREEMENT = 0.01  # mag
_CARDS = "MAGZP", "MAGZERO", "MAGZPT", "PHOTZP"
_PREFIXES = {"": 1, "M": 1e6, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "micro": 1e-6, "n": 1e-9, "nano": 1e-9}
_ARCSEC_SQUARED = math.radians(1 / 3600) ** 2


class ZeroPoint(NamedTuple):
    magnitude: float
    """That of a unit flux."""
    origin: str
    system: str | None = None
    """AB or Vega, if that is known."""

    @property
    def nanomaggies(self) -> float:
        """In a unit flux."""
        return 10 ** (0.4 * (NANOMAGGY - self.magnitude))


def choose_zero_point(image: FitsImage, given: float | None, arcsec: float | None) -> ZeroPoint | None:
    """A unit outranks a card, which whoever converted the pixels will often have left as it was."""
    system = {"ab": "AB", "vega": "Vega"}.get(str(image.header.get("MAGSYS")).lower())
    if given is not None:
        if not abs(given) < _LARGEST:
            raise InputError(
                f"the zero point must be a magnitude from -{_LARGEST} to {_LARGEST}, not {given}"
            )
        return ZeroPoint(float(given), "--zero-point")
    stated = [*_of_unit(image, arcsec, system), *_of_cards(image, system)]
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
    seconds = image.header.get("EXPTIME")
    is_rate = re.search(r"/ *s|s\^?-1", str(image.header.get("BUNIT")).lower())
    if chosen.origin == "MAGZPT" and isinstance(seconds, float) and 0 < seconds != 1 and not is_rate:
        other = chosen.magnitude + 2.5 * math.log10(seconds)
        _warn(image, f"taking MAGZPT for the pixels as they are; if it is for one second, it is {other:.3f}")
    return chosen._replace(system=stated[0].system)


def _warn(image: FitsImage, message: str) -> None:
    warnings.warn(f"{image.name}: {message} (--zero-point overrules this)", InputWarning, stacklevel=3)


def _of_cards(image: FitsImage, system: str | None) -> Iterator[ZeroPoint]:
    """Pipelines fill the rarer cards with 0, 99 or a word when they could not calibrate."""
    for card in _CARDS:
        try:
            value = float(image.header.get(card, ""))
        except ValueError:
            value = math.nan
        if abs(value) < _LARGEST and (value or card == "MAGZP"):
            yield ZeroPoint(value, card, system)
        elif card == "MAGZP" and (text := image.header.get(card, "")) != "":
            raise InputError(f"{image.name}: MAGZP = {text!r} is no zero point; correct it or remove it")


def _of_unit(image: FitsImage, arcsec: float | None, system: str | None) -> Iterator[ZeroPoint]:
    origin = f"BUNIT = {image.header.get('BUNIT')!r}"
    unit = re.sub(r"(?i)/pix(el)?$", "", re.sub(r"[\s*^]", "", str(image.header.get("BUNIT"))))
    if re.fullmatch(r"(?i)n(ano-?)?m(gy|agg?(y|ies?))", unit):
        yield ZeroPoint(NANOMAGGY, origin, system)
    parts = re.fullmatch(r"(?i)([a-z]*?)j(?:y|anskys?)(?:/(sr|arcsec2)|\.?(sr)-1)?", unit)
    if not parts or unit == "MJY":  # in capitals, milli and mega look alike; nobody has mJy/sr
        return
    prefix, per = parts[1], (parts[2] or parts[3] or "").lower()
    jansky = _PREFIXES.get("M" if (prefix, per) == ("m", "sr") else prefix) or _PREFIXES.get(prefix.lower())
    steradians = image.header.get("PIXAR_SR")
    if not isinstance(steradians, float) or steradians <= 0:
        steradians = (arcsec or 0) ** 2 * _ARCSEC_SQUARED
    if jansky and (area := {"": 1, "sr": steradians, "arcsec2": steradians / _ARCSEC_SQUARED}[per]):
        yield ZeroPoint(_JANSKY - 2.5 * math.log10(jansky * area), origin, "AB")
