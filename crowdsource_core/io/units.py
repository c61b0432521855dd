"""Units as headers and tables spell them, which is seldom as the FITS standard does."""

import re
import warnings
from typing import Any

import astropy.units as u

_PREFIXES = {"": "", "milli": "m", "micro": "u", "nano": "n"}
_WORDS = {
    r"n(ano-?)?m(gy|agg?(y|ies?))": "nmgy",
    r"(/ *)?pix(els?)?(\^?-1)?": "",  # every value of an image is that of a pixel
    r"sr|ster(adians?)?": "sr",
    r"arcsec(onds?|s)?|asec|as": "arcsec",
    r"mas|milliarcsec(onds?|s)?": "mas",
    r"deg(rees?)?": "deg",
    r"rad(ians?)?": "rad",
    r"y(ea)?rs?|y": "yr",
    r"beam": "beam",
    r"electrons?": "electron",
    r"counts?": "count",
}


def parse_unit(text: Any) -> u.UnitBase | None:
    """The unit that some text names, or None if it is unknown."""
    text = re.sub(r"(?i) per |(?<=[sc])p(er)?(?=y(ea)?r)", "/", str(text or "").strip())
    if text == "MJY":  # in capitals, milli and mega look alike
        return None
    text = re.sub(r"(?i)\b(milli|micro|nano|[mun]|)j(y|anskys?)\b", _jansky, text)
    text = re.sub(r"(?i)^mJy(?= */ *sr)", "MJy", text)  # nobody has mJy/sr
    for spellings, word in _WORDS.items():
        text = re.sub(rf"(?i)(?:(?<![a-z])|(?=/))(?:{spellings})(?![a-z])", word, text)
    with warnings.catch_warnings(action="ignore"):
        unit = u.Unit(text, parse_strict="silent") if text.strip() else None
    return unit if isinstance(unit, u.UnitBase) and not isinstance(unit, u.UnrecognizedUnit) else None


def _jansky(found: re.Match[str]) -> str:
    prefix = found[1] if found[1] == "M" else found[1].lower()
    return f"{_PREFIXES.get(prefix, prefix)}Jy"
