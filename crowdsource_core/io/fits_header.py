"""FITS headers, as text and as keywords."""

import re
import warnings
from collections.abc import Iterator, Mapping
from typing import IO, Any

from crowdsource_core.errors import InputError

_CARD, _BLOCK = 80, 2880
_MOST_BLOCKS = 5000
_LAYOUT = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|BSCALE|BZERO|BLANK|EXTNAME|CHECKSUM|DATASUM"
)
_WCS = re.compile(r"(CD|PC|PV)\d+_\d|C(DELT|ROTA|UNIT|RPIX|RVAL)\d|[AB]P?_(\d|ORDER)|L(ON|AT)POLE")

Header = Mapping[str, float | str]


def read_cards(name: str, stream: IO[bytes], *, first: bool) -> str:
    """The text of the next header, without its END; empty after the last HDU."""
    block = stream.read(_BLOCK)
    if not block.startswith(b"SIMPLE  =" if first else b"XTENSION="):
        if first:
            raise InputError(f"{name}: {'not a FITS file' if block else 'the file is empty'}")
        return ""
    cards: list[str] = []
    for _ in range(_MOST_BLOCKS):
        for card in _split(block.decode("latin-1")):
            if card[:8].rstrip() == "END":
                return "".join(cards)
            cards.append(card)
        if not (block := stream.read(_BLOCK)):
            break
    raise InputError(f"{name}: truncated (the header has no end)")


def parse_header(cards: str) -> Header:
    return {card[:8].rstrip(): _value(card[10:].strip()) for card in _split(cards) if card[8:10] == "= "}


def format_header(header: Header) -> bytes:
    """A whole primary header."""
    text = f"SIMPLE  = {'T':>20}".ljust(_CARD) + format_cards(header) + "END"
    return text.encode("ascii").ljust(whole_blocks(len(text)))


def format_cards(header: Header) -> str:
    def card(keyword: str, value: float | str) -> str:
        text = f"'{value:<8}'" if isinstance(value, str) else f"{str(value).upper():>20}"
        return f"{keyword:<8}= {text}".ljust(_CARD)

    return "".join(card(*item) for item in header.items())


def inherit(cards: str, primary: str) -> str:
    """An extension's cards, and those of the primary header that it lacks, unless that has its own image."""
    own = parse_header(cards)
    if parse_header(primary).get("NAXIS") and own.get("INHERIT") != "T":
        return cards
    more = (card for card in _split(without_layout(primary)) if card[:8].rstrip() not in own)
    return cards + "".join(card for card in more if not ("CTYPE1" in own and _WCS.match(card)))


def without_layout(cards: str) -> str:
    """The cards that would still be true above other pixels, in printable ASCII."""
    kept = "".join(card for card in _split(cards) if not _LAYOUT.fullmatch(card[:8].rstrip()))
    return re.sub(r"[^ -~]", "?", kept)


def to_astropy_header(cards: str, **more: Any) -> Any:
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"):  # about the style of someone else's header
        header = fits.Header.fromstring(cards)
        for card in header.cards:
            card.verify("silentfix+ignore")
    header.update(more)
    return header


def whole_blocks(size: int) -> int:
    return -(-size // _BLOCK) * _BLOCK


def _split(text: str) -> Iterator[str]:
    return (text[start : start + _CARD] for start in range(0, len(text), _CARD))


def _value(text: str) -> float | str:
    if text.startswith("'"):
        return text[1:].partition("'")[0].rstrip()
    token = text.partition("/")[0].strip()
    try:
        return float(token.replace("D", "E"))
    except ValueError:
        return token
