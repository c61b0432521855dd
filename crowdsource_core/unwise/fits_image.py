"""The simplest kind of FITS file: one image, perhaps gzipped.

Importing astropy.io.fits takes longer than reading a tile's nine files, so coadds go through this instead.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from isal import igzip, isal_zlib
from numpy.typing import NDArray

from crowdsource_core.errors import InputError

_CARD, _BLOCK = 80, 2880
_TYPES = {8: ">u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_GZIP_MAGIC = b"\x1f\x8b"

Header = Mapping[str, float | str]


@dataclass(frozen=True)
class FitsImage:
    name: str
    header: Header
    pixels: NDArray  # read-only, in the byte order of the file


def decode_image(name: str, content: bytes) -> FitsImage:
    """The primary image of a FITS file; `name` is for messages."""
    if content.startswith(_GZIP_MAGIC):
        content = _gunzip(name, content)
    if not content.startswith(b"SIMPLE  ="):
        raise InputError(f"{name}: {'not a FITS file' if content else 'the file is empty'}")
    header, start = _read_header(name, content)
    if header.get("NAXIS") != 2:
        raise InputError(f"{name}: the primary HDU is not a 2-D image (if it is packed, run funpack)")
    try:
        dtype = np.dtype(_TYPES[int(header["BITPIX"])])
        rows, columns = int(header["NAXIS2"]), int(header["NAXIS1"])
        scale, zero = float(header.get("BSCALE", 1)), float(header.get("BZERO", 0))
    except (KeyError, ValueError):
        raise InputError(f"{name}: the FITS header is damaged") from None
    if min(rows, columns) < 1:
        raise InputError(f"{name}: the image has no pixels")
    size = start + rows * columns * dtype.itemsize
    if len(content) < size:
        raise InputError(f"{name}: truncated ({len(content)} of {size} bytes)")
    pixels = np.frombuffer(content, dtype, rows * columns, start).reshape(rows, columns)
    return FitsImage(name, header, pixels if (scale, zero) == (1, 0) else pixels * scale + zero)


def encode_image(pixels: NDArray, header: Header, *, gzipped: bool) -> bytes:
    """A FITS file holding `pixels` as its primary image."""
    dtype = pixels.dtype.newbyteorder(">")
    bitpix = next(bits for bits, code in _TYPES.items() if dtype == code)
    layout = {"BITPIX": bitpix, "NAXIS": 2, "NAXIS1": pixels.shape[1], "NAXIS2": pixels.shape[0]}
    cards = [f"SIMPLE  = {'T':>20}", *(_card(*item) for item in {**layout, **header}.items()), "END"]
    text = "".join(card.ljust(_CARD) for card in cards).encode("ascii")
    data = pixels.astype(dtype).tobytes()
    content = text.ljust(_whole_blocks(len(text))) + data.ljust(_whole_blocks(len(data)), b"\0")
    return igzip.compress(content, mtime=0) if gzipped else content


def _gunzip(name: str, content: bytes) -> bytes:
    try:
        return igzip.decompress(content)
    except EOFError:
        raise InputError(f"{name}: truncated (the gzip stream ends after {len(content)} bytes)") from None
    except (OSError, isal_zlib.error) as error:  # type: ignore[misc]
        raise InputError(f"{name}: corrupt gzip data ({error})") from None


def _read_header(name: str, content: bytes) -> tuple[Header, int]:
    """The keywords, and where the pixels start."""
    header: dict[str, float | str] = {}
    for offset in range(0, len(content), _CARD):
        card = content[offset : offset + _CARD].decode("latin-1")
        keyword = card[:8].rstrip()
        if keyword == "END":
            return header, _whole_blocks(offset + _CARD)
        if card[8:10] == "= ":
            header[keyword] = _value(card[10:].strip())
    raise InputError(f"{name}: truncated (the header has no end)")


def _value(text: str) -> float | str:
    if text.startswith("'"):
        return text[1:].partition("'")[0].rstrip()
    token = text.partition("/")[0].strip()
    try:
        return float(token.replace("D", "E"))
    except ValueError:
        return token


def _card(keyword: str, value: float | str) -> str:
    text = f"'{value:<8}'" if isinstance(value, str) else f"{str(value).upper():>20}"
    return f"{keyword:<8}= {text}"


def _whole_blocks(size: int) -> int:
    return -(-size // _BLOCK) * _BLOCK
