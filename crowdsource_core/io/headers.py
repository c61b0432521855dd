"""What we ask of astropy's FITS headers. Coadds and tile tables keep them as the text of their cards."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # astropy is imported late, because `status` names coadds but reads none
    from astropy.io.fits import Card, Header

_STORAGE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|EXTNAME|CHECKSUM|DATASUM"
    r"|BSCALE|BZERO|BLANK|BSOFTEN|BOFFSET"
)
WCS_NUMBER = re.compile(r"(CD|PC|PV)\d+_?\d+|C(DELT|ROTA|RPIX|RVAL)\d|[AB]P?_(\d+_\d+|ORDER)|L(ON|AT)POLE")
"""The keywords of the numbers that place an image on the sky."""


def to_header(cards: str = "", **values: Any) -> Header:
    """The header that some cards make, with further `values`."""
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"):  # about the style of someone else's header
        header = mended(fits.Header.fromstring(cards))
    header.update(values)
    return header


def to_cards(header: Header) -> str:
    """The text of the cards that would still be true above other pixels."""
    return "".join(card.image for card in header.cards if not _STORAGE.fullmatch(card.keyword))


def with_values(cards: str, values: Mapping[str, float]) -> str:
    """The cards, with new values for those of these keywords that they have."""
    header = to_header(cards)
    header.update({keyword: value for keyword, value in values.items() if keyword in header})
    return to_cards(header)


def mended(header: Header) -> Header:
    """The header as astropy repairs it, so that one malformed card spoils no other."""
    from astropy.io import fits

    return fits.Header(list(_readable(header.cards)))


def inherited(header: Header, primary: Header) -> Header:
    """An extension's header, with the keywords of the primary one that it lacks.

    INHERIT says whether it takes them. Without that, it does unless the primary has an image of its own.
    """
    if not header.get("INHERIT", not primary.get("NAXIS")):
        return header
    merged, has_wcs = header.copy(), "CTYPE1" in header
    for card in primary.cards:
        is_placing = WCS_NUMBER.fullmatch(card.keyword) or card.keyword.startswith("CUNIT")
        if not (card.keyword in header or _STORAGE.fullmatch(card.keyword) or (has_wcs and is_placing)):
            merged.append(card, end=True)
    return merged


def number(value: Any) -> float:
    """A card's value as a number, even if it was written in quotes; NaN if it is none."""
    with suppress(TypeError, ValueError):
        if not isinstance(value, bool):
            return float(value.upper().replace("D", "E") if isinstance(value, str) else value)
    return math.nan


def magnitude_system(header: Header) -> str | None:
    """The system that MAGSYS names: "AB" or "Vega"."""
    found = re.match(r"ab|vega", str(header.get("MAGSYS")).strip().lower())
    return {"ab": "AB", "vega": "Vega"}[found[0]] if found else None


def _readable(cards: Iterable[Card]) -> Iterator[Card]:
    from astropy.io import fits

    for card in cards:
        with suppress(fits.VerifyError, ValueError):
            card.verify("silentfix+ignore")
            # A tab or a control code in a comment would stop astropy from writing the header again.
            card = fits.Card.fromstring(re.sub(r"[^ -~]", " ", card.image))
            card.verify("silentfix+ignore")
            _ = card.value
            yield card
