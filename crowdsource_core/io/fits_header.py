"""FITS headers, kept as the text of their cards and read by astropy.

The text is what tile tables record, and astropy would restyle it. Astropy takes 0.3 s to import, so that is
left until a card is not a plain one.
"""

import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

BLOCK, CARD = 2880, 80
_CONTINUED_CARD = re.compile(r".{1,80}(?:CONTINUE.{72})*", re.DOTALL)
_PLAIN_CARD = re.compile(
    r"(?!COMMENT|HISTORY|CONTINUE|END )[A-Z0-9_-]+ *= +"
    r"(?:(?P<number>[+-]?\d+\.?\d*(?:E[+-]?\d+)?)|(?P<logical>[TF])|'(?P<text>[^'&]*)') *(?:/[^']*)?"
)
_LAYOUT = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|BSCALE|BZERO|BLANK|EXTNAME|CHECKSUM|DATASUM"
)
_WCS = re.compile(r"(CD|PC|PV)\d+_\d|C(DELT|ROTA|UNIT|RPIX|RVAL)\d|[AB]P?_(\d|ORDER)|L(ON|AT)POLE")

Header = Mapping[str, float | str]
"""Numbers are floats, and all else is text: "T" or "F" for a logical value, and "" for none."""


def header_values(cards: str) -> Header:
    """Of a repeated keyword the first counts, as in astropy."""
    values: dict[str, float | str] = {}
    for card in _split(_printable(re.sub(r"\s", " ", cards))):
        if card[8:10] == "= ":
            values.setdefault(_keyword(card), _value(card))
    return values


def to_astropy_header(cards: str, **more: Any) -> Any:
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"):  # about the style of someone else's header
        header = fits.Header.fromstring(cards)
        for card in header.cards:
            card.verify("silentfix+ignore")
    header.update(more)
    return header


def inherit(cards: str, primary: str) -> str:
    """An extension's cards, and those of the primary header that it lacks.

    INHERIT says whether it takes them. Without that, it does unless the primary has an image of its own.
    """
    own = header_values(cards)
    if own.get("INHERIT") == "F" or (own.get("INHERIT") != "T" and header_values(primary).get("NAXIS")):
        return cards
    more = (card for card in _split(without_layout(primary)) if _keyword(card) not in own)
    return cards + "".join(card for card in more if not ("CTYPE1" in own and _WCS.match(card)))


def without_layout(cards: str) -> str:
    """The cards that would still be true above other pixels, in printable ASCII."""
    return _printable("".join(card for card in _split(cards) if not _LAYOUT.fullmatch(_keyword(card))))


def with_values(cards: str, values: Header) -> str:
    """The cards, with new values for those of these keywords that they have."""
    return "".join(
        format_cards({name: values[name]}) if (name := _keyword(card)) in values else card
        for card in _split(cards)
    )


def format_header(header: Header) -> bytes:
    """A whole primary header."""
    text = format_cards({"SIMPLE": True, **header}) + "END"
    return text.encode("ascii").ljust(whole_blocks(len(text)))


def format_cards(header: Header) -> str:
    from astropy.io import fits

    def card(keyword: str, value: float | str) -> str:
        if isinstance(value, float):  # astropy would cut it to 20 characters, and lose the last digits
            return f"{keyword:<8}= {str(value).upper():>20}".ljust(CARD)
        return fits.Card(keyword, value).image

    return "".join(card(*item) for item in header.items())


def whole_blocks(size: int) -> int:
    return -(-size // BLOCK) * BLOCK


def _split(cards: str) -> list[str]:
    """Each card with those that continue it."""
    return _CONTINUED_CARD.findall(cards)


def _keyword(card: str) -> str:
    return card[:8].rstrip()


def _printable(text: str) -> str:
    return re.sub(r"[^ -~]", "?", text)


def _value(text: str) -> float | str:
    """Card by card, so that one that is malformed spoils no other."""
    if len(text) <= CARD and (plain := _PLAIN_CARD.fullmatch(text)):
        return float(plain["number"]) if plain["number"] else plain["logical"] or plain["text"].rstrip()
    return _value_by_astropy(text)


def _value_by_astropy(text: str) -> float | str:
    from astropy.io import fits

    value = None
    try:
        value = fits.Card.fromstring(text).rawvalue
    except fits.VerifyError:
        with suppress(fits.VerifyError, ValueError):
            card = fits.Card.fromstring(text[:CARD])
            card.verify("silentfix+ignore")
            value = card.rawvalue
    if isinstance(value, bool):
        return "T" if value else "F"
    if isinstance(value, int | float):
        return float(value)
    return str(value).rstrip() if isinstance(value, str | complex) else ""
