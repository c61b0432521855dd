"""An image in a FITS file: compressed or not, in any HDU, scaled or fpacked.

Astropy reads the headers and undoes fpack, but the file is walked here, once and forwards: `fits.open`
decompresses past an image before its size can be refused, and then again to read it.
"""

import bz2
import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from isal import igzip, isal_zlib
from numpy.typing import NDArray

from crowdsource_core.errors import InputError
from crowdsource_core.limits import LONGEST_SIDE, MOST_PIXELS, check_image_size

from .fits_header import BLOCK, CARD, Header, format_header, header_values, inherit, whole_blocks

_TYPES = {8: ">u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
# By a file's first bytes. ISA-L takes 0.18 s to gunzip a tile's files, and zlib 0.41 s.
_COMPRESSIONS: dict[bytes, tuple[str, Any]] = {b"\x1f\x8b": ("gzip", igzip.open), b"BZ": ("bzip2", bz2.open)}
_MOST_HEADER_BLOCKS = 5000
_MOST_BYTES_A_PIXEL = 64  # even a packed image, with its table
_PIECE = 2**25  # bytes set aside at a time, so that memory follows what a file holds and not what it claims
_SIP = 2**22  # bytes read at a time: a decompressor makes a copy of them


@dataclass(frozen=True)
class FitsImage:
    name: str
    header: Header
    pixels: NDArray  # perhaps in the byte order of the file
    cards: str
    """The header as text. That of an extension also has the primary's keywords that it lacks."""


class Extension(NamedTuple):
    """An HDU's EXTNAME, in any case, and perhaps its EXTVER."""

    name: str
    version: int | None = None

    def matches(self, header: Header) -> bool:
        is_named = str(header.get("EXTNAME", "")).upper() == self.name.upper()
        return is_named and self.version in (None, header.get("EXTVER", 1))

    def __str__(self) -> str:
        return self.name if self.version is None else f"{self.name},{self.version}"


@dataclass(frozen=True)
class ImageHdu:
    """What is known of an image or a cube before its pixels are read."""

    number: int
    header: Header
    shape: tuple[int, ...]
    """Planes, rows and columns."""


def read_image(
    path: Path, hdu: int | Extension | None = None, longest: int = LONGEST_SIDE, *, cubes: bool = False
) -> FitsImage:
    """The first image in a file, or the one in an HDU given by its number or name.

    With `cubes`, a cube counts as one too, and the pixels always have three axes.
    """
    with path.open("rb") as file, _decompressed(str(path), file) as stream:
        return _read(str(path), stream, hdu, longest, cubes)


def decode_image(name: str, content: bytes, longest: int = LONGEST_SIDE) -> FitsImage:
    """The first image in the bytes of a file; `name` is for messages."""
    with _decompressed(name, io.BufferedReader(io.BytesIO(content))) as stream:
        return _read(name, stream, None, longest, cubes=False)


def find_image(path: Path, hdu: int | Extension | None = None) -> ImageHdu:
    """The image or cube that `read_image` would read."""
    with path.open("rb") as file, _decompressed(str(path), file) as stream:
        return _find(str(path), stream, hdu, cubes=True)[0]


def list_images(path: Path) -> list[ImageHdu]:
    with path.open("rb") as file, _decompressed(str(path), file) as stream:
        return [hdu for hdu, *_ in _walk(str(path), stream) if hdu.shape]


def encode_image(pixels: NDArray, header: Header, *, gzipped: bool) -> bytes:
    """A FITS file holding `pixels` as its primary image."""
    dtype = pixels.dtype.newbyteorder(">")
    bitpix = next(bits for bits, code in _TYPES.items() if dtype == code)
    layout = {"BITPIX": bitpix, "NAXIS": 2, "NAXIS1": pixels.shape[1], "NAXIS2": pixels.shape[0]}
    data = pixels.astype(dtype).tobytes()
    content = format_header({**layout, **header}) + data.ljust(whole_blocks(len(data)), b"\0")
    return igzip.compress(content, mtime=0) if gzipped else content


@contextmanager
def _decompressed(name: str, file: Any) -> Iterator[Any]:
    if not (compression := _COMPRESSIONS.get(file.peek(2)[:2])):
        yield file
        return
    kind, decompress = compression
    try:
        with decompress(file) as stream:
            yield stream
            stream.read(2**20)  # the checksum is tested at the end
    except EOFError:
        raise InputError(f"{name}: truncated (the {kind} stream ends early)") from None
    except (OSError, isal_zlib.error) as error:  # type: ignore[misc]
        if getattr(error, "errno", None):  # the disk's fault, and not the file's
            raise
        raise InputError(f"{name}: corrupt {kind} data ({error})") from None


@contextmanager
def _trusting_the_header(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (KeyError, ValueError, OverflowError):
        raise InputError(f"{name}: the FITS header is damaged") from None


def _walk(name: str, stream: Any) -> Iterator[tuple[ImageHdu, str, str]]:
    """Each HDU, its cards and the primary's, with the stream at its data. Only an image has a shape."""
    number, primary = 0, ""
    while cards := _read_cards(name, stream, first=number == 0):
        header = header_values(cards)
        with _trusting_the_header(name):
            size, shape = _data_size(header), _image_shape(header)
        yield ImageHdu(number, header, shape), cards, primary
        if _skip(stream, whole_blocks(size)) < size:
            raise InputError(f"{name}: truncated (it ends within HDU {number})")
        number, primary = number + 1, primary or cards


def _find(name: str, stream: Any, wanted: int | Extension | None, cubes: bool) -> tuple[ImageHdu, str, str]:
    for hdu, cards, primary in _walk(name, stream):
        named = wanted.matches(hdu.header) if isinstance(wanted, Extension) else wanted in (None, hdu.number)
        if named and hdu.shape and (cubes or hdu.shape[0] == 1):
            return hdu, cards, primary
    if wanted is not None:
        raise InputError(f"{name}: no 2-D image in an HDU {wanted} (it has {hdu.number + 1}, counted from 0)")
    raise InputError(f"{name}: not a 2-D image (no HDU has one{', or a cube' * cubes})")


def _read(name: str, stream: Any, wanted: int | Extension | None, longest: int, cubes: bool) -> FitsImage:
    hdu, cards, primary = _find(name, stream, wanted, cubes)
    planes, rows, columns = hdu.shape
    check_image_size(name, rows, columns, longest=longest)
    if math.prod(hdu.shape) > MOST_PIXELS:
        raise InputError(f"{name}: too large ({planes:,} planes; the limit is {MOST_PIXELS:,} pixels in all)")
    with _trusting_the_header(name):
        if (size := _data_size(hdu.header)) > _MOST_BYTES_A_PIXEL * math.prod(hdu.shape) + _PIECE:
            raise ValueError
        data = _read_exactly(name, stream, size)
        if hdu.header.get("ZIMAGE") == "T":
            pixels, cards = _unpacked(name, cards, data.tobytes())
        else:
            pixels = _scaled(np.frombuffer(data, _TYPES[int(hdu.header["BITPIX"])]), hdu.header)
        cards = inherit(cards, primary)
        return FitsImage(name, header_values(cards), pixels.reshape(hdu.shape[not cubes :]), cards)


def _read_cards(name: str, stream: IO[bytes], *, first: bool) -> str:
    """The text of the next header, without its END; empty after the last HDU."""
    block = stream.read(BLOCK)
    if not block.startswith(b"SIMPLE  =" if first else b"XTENSION="):
        if first:
            raise InputError(f"{name}: {'not a FITS file' if block else 'the file is empty'}")
        return ""
    blocks: list[bytes] = []
    while block and len(blocks) < _MOST_HEADER_BLOCKS:
        for start in range(0, len(block), CARD):
            if block[start : start + 8].rstrip() == b"END":
                return b"".join([*blocks, block[:start]]).decode("latin-1")
        blocks.append(block)
        block = stream.read(BLOCK)
    raise InputError(f"{name}: truncated (the header has no end)")


def _axes(header: Header, prefix: str = "") -> list[int]:
    axes = [int(header[f"{prefix}NAXIS{axis + 1}"]) for axis in range(int(header[f"{prefix}NAXIS"]))]
    if min(axes, default=0) < 0:
        raise ValueError
    return axes


def _data_size(header: Header) -> int:
    values = math.prod(_axes(header) or [0]) + max(int(header.get("PCOUNT", 0)), 0)
    return values * np.dtype(_TYPES[int(header["BITPIX"])]).itemsize


def _image_shape(header: Header) -> tuple[int, ...]:
    """Planes, rows and columns; nothing unless it is an image with at most one further axis of any length."""
    packed = header.get("ZIMAGE") == "T"
    axes = _axes(header, "Z" if packed else "")
    is_image = (packed or header.get("XTENSION", "IMAGE") == "IMAGE") and len(axes) > 1 and min(axes)
    planes = math.prod(axes[2:])
    return (planes, axes[1], axes[0]) if is_image and planes == max(axes[2:], default=1) else ()


def _read_exactly(name: str, stream: Any, size: int) -> NDArray[np.uint8]:
    pieces, missing = [np.empty(min(size, _PIECE), np.uint8)], size
    while missing:
        if not (start := (size - missing) % _PIECE) and missing < size:
            pieces.append(np.empty(min(missing, _PIECE), np.uint8))
        if not (count := stream.readinto(pieces[-1][start : start + _SIP])):
            raise InputError(f"{name}: truncated ({size - missing} of {size} bytes of pixels)")
        missing -= count
    return np.concatenate(pieces) if len(pieces) > 1 else pieces[0]


def _skip(stream: IO[bytes], size: int) -> int:
    """Returns the number of bytes that were there."""
    skipped = 0
    while skipped < size and (piece := stream.read(min(size - skipped, _SIP))):
        skipped += len(piece)
    return skipped


def _scaled(stored: NDArray, header: Header) -> NDArray:
    scale, zero = float(header.get("BSCALE", 1)), float(header.get("BZERO", 0))
    pixels = stored if (scale, zero) == (1, 0) else stored * scale + zero
    if stored.dtype.kind != "f" and "BLANK" in header:
        return np.where(stored == float(header["BLANK"]), np.nan, pixels)
    return pixels


def _unpacked(name: str, cards: str, data: bytes) -> tuple[NDArray, str]:
    from astropy.io import fits

    text = f"{cards}END".encode("ascii", "replace")
    content = format_header({"BITPIX": 8, "NAXIS": 0}) + text.ljust(whole_blocks(len(text)))
    try:
        with warnings.catch_warnings(action="ignore"):  # about the style of the header
            hdu = fits.HDUList.fromstring(content + data.ljust(whole_blocks(len(data)), b"\0"))[1]
            return hdu.data, hdu.header.tostring(endcard=False, padding=False)
    except Exception as error:  # each codec has exceptions of its own
        raise InputError(f"{name}: corrupt packed data ({' '.join(str(error).split())})") from None
