"""An image in a FITS file: compressed or not, in any HDU, scaled or fpacked.

Astropy reads the headers and the pixels. It is handed one HDU at a time, because `fits.open` decompresses
past an image before its size can be refused, and then again to read it.
"""

from __future__ import annotations

import bz2
import io
import lzma
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import numpy as np
from isal import igzip, isal_zlib
from numpy.typing import NDArray

from crowdsource_core.errors import InputError
from crowdsource_core.limits import LONGEST_SIDE, MOST_PIXELS, check_image_size

from .asinh import from_asinh
from .headers import inherited, mended, number

if TYPE_CHECKING:
    from astropy.io.fits import Header

# By a file's first bytes. ISA-L takes 0.18 s to gunzip a tile's files, and zlib 0.41 s.
_COMPRESSIONS: dict[bytes, tuple[str, Any]] = {
    b"\x1f\x8b": ("gzip", igzip.open),
    b"BZ": ("bzip2", bz2.open),
    b"\xfd7": ("xz", lzma.open),
}
_BLOCK = 2880
_MOST_HEADER_BLOCKS = 5000
_MOST_BYTES_A_PIXEL = 64  # even a packed image, with its table
_PIECE = 2**22  # bytes read at a time, so that memory follows what a file holds and not what it claims


@dataclass(frozen=True)
class FitsImage:
    name: str
    header: Header
    """That of an extension also has the primary's keywords that it lacks."""
    pixels: NDArray
    """Linear in the light, and NaN where blank. They may be read-only, and in the file's byte order."""


class Extension(NamedTuple):
    """An HDU's EXTNAME, in any case, and perhaps its EXTVER."""

    name: str
    version: int | None = None

    def __str__(self) -> str:
        return self.name if self.version is None else f"{self.name},{self.version}"


@dataclass(frozen=True)
class ImageHdu:
    """What is known of an image or a cube before its pixels are read."""

    number: int
    header: Header
    shape: tuple[int, ...]
    """Planes, rows and columns."""
    is_first: bool
    """No image comes before it in the file."""

    @property
    def extension(self) -> Extension:
        return Extension(str(self.header.get("EXTNAME", "")).upper(), self.header.get("EXTVER", 1))

    def is_named(self, wanted: int | Extension | None) -> bool:
        if isinstance(wanted, Extension):
            return self.extension == (wanted.name.upper(), wanted.version or self.extension.version)
        return wanted in (None, self.number)


def read_image(
    path: Path, hdu: int | Extension | None = None, longest: int = LONGEST_SIDE, *, cubes: bool = False
) -> FitsImage:
    """The first image in a file, or the one in an HDU given by its number or name.

    With `cubes`, a cube counts as one too, and the pixels always have three axes.
    """
    with path.open("rb") as file, _decompressed(str(path), file) as stream:
        return _read(str(path), stream, *_find(str(path), stream, hdu, cubes), longest, cubes)


def read_images(path: Path, is_wanted: Callable[[ImageHdu], bool]) -> list[tuple[ImageHdu, FitsImage]]:
    """Read some images of a file in one pass through it. Their pixels have three axes."""
    with path.open("rb") as file, _decompressed(str(path), file) as stream:
        return [
            (hdu, _read(str(path), stream, hdu, primary, LONGEST_SIDE, cubes=True))
            for hdu, primary in _walk(str(path), stream)
            if hdu.shape and is_wanted(hdu)
        ]


def decode_image(name: str, content: bytes, longest: int = LONGEST_SIDE) -> FitsImage:
    """The first image in the bytes of a file; `name` is for messages."""
    with _decompressed(name, io.BufferedReader(io.BytesIO(content))) as stream:
        return _read(name, stream, *_find(name, stream, None, cubes=False), longest, cubes=False)


def find_image(path: Path, hdu: int | Extension | None = None) -> ImageHdu:
    """The image or cube that `read_image` would read."""
    with path.open("rb") as file, _decompressed(str(path), file) as stream:
        return _find(str(path), stream, hdu, cubes=True)[0]


def encode_image(pixels: NDArray, header: Header, *, gzipped: bool) -> bytes:
    """A FITS file holding `pixels` as its primary image."""
    from astropy.io import fits

    fits.PrimaryHDU(pixels, header).writeto(file := io.BytesIO())
    return igzip.compress(file.getvalue(), mtime=0) if gzipped else file.getvalue()


class _Stream:
    """A file that is read once and forwards, as a pipe or a decompressor can be."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.position = file, 0

    def read(self, size: int) -> bytes:
        piece = self._file.read(size)
        self.position += len(piece)
        return piece

    def pieces(self, end: int) -> Iterator[bytes]:
        """The bytes up to a position, or as many of them as there are."""
        while self.position < end and (piece := self.read(min(end - self.position, _PIECE))):
            yield piece


@contextmanager
def _decompressed(name: str, file: Any) -> Iterator[_Stream]:
    if not (compression := _COMPRESSIONS.get(file.peek(2)[:2])):
        yield _Stream(file)
        return
    kind, decompress = compression
    try:
        with decompress(file) as stream:
            yield _Stream(stream)
            stream.read(2**20)  # the checksum is tested at the end
    except EOFError:
        raise InputError(f"{name}: truncated (the {kind} stream ends early)") from None
    except (OSError, lzma.LZMAError, isal_zlib.error) as error:  # type: ignore[misc]
        if getattr(error, "errno", None):  # the disk's fault, and not the file's
            raise
        raise InputError(f"{name}: corrupt {kind} data ({error})") from None


def _walk(name: str, stream: _Stream) -> Iterator[tuple[ImageHdu, Header]]:
    """Each HDU and the primary header, with the stream at the HDU's data. Only an image has a shape."""
    count, primary, is_first = 0, None, True
    while (header := _next_header(name, stream, is_primary=count == 0)) is not None:
        try:
            start, size, shape = stream.position, header.data_size, _image_shape(header)
        except (KeyError, ValueError, TypeError):
            raise InputError(f"{name}: the FITS header is damaged") from None
        primary = header if primary is None else primary
        yield ImageHdu(count, header, shape, is_first), primary
        for _ in stream.pieces(start + header.data_size_padded):
            pass
        if stream.position < start + size:
            raise InputError(f"{name}: truncated (it ends within HDU {count})")
        count, is_first = count + 1, is_first and not shape


def _next_header(name: str, stream: _Stream, *, is_primary: bool) -> Header | None:
    """Read the next header; None after the last HDU."""
    from astropy.io import fits

    begun, limit = [stream.read(_BLOCK)], stream.position + _MOST_HEADER_BLOCKS * _BLOCK
    if not begun[0].startswith(b"SIMPLE  =" if is_primary else b"XTENSION="):
        if is_primary:
            raise InputError(f"{name}: {'not a FITS file' if begun[0] else 'the file is empty'}")
        return None

    def read(size: int) -> bytes:
        if not (block := begun.pop() if begun else stream.read(size)) or stream.position > limit:
            raise InputError(f"{name}: truncated (the header has no end)")
        return block.ljust(size)

    with warnings.catch_warnings(action="ignore"):  # about the style of someone else's header
        return mended(fits.Header.fromfile(SimpleNamespace(read=read)))


def _image_shape(header: Header) -> tuple[int, ...]:
    """Planes, rows and columns; nothing unless it is an image with at most one further axis of any length."""
    prefix = "Z" if header.get("ZIMAGE") else ""
    axes = [header[f"{prefix}NAXIS{axis + 1}"] for axis in range(header[f"{prefix}NAXIS"])]
    if not all(isinstance(side, int) and side >= 0 for side in (*axes, header.data_size)):
        raise ValueError
    is_image = (prefix or header.get("XTENSION", "IMAGE") == "IMAGE") and len(axes) > 1 and min(axes)
    planes = math.prod(axes[2:])
    return (planes, axes[1], axes[0]) if is_image and planes == max(axes[2:], default=1) else ()


def _find(name: str, stream: _Stream, wanted: int | Extension | None, cubes: bool) -> tuple[ImageHdu, Header]:
    for hdu, primary in _walk(name, stream):
        if hdu.is_named(wanted) and hdu.shape and (cubes or hdu.shape[0] == 1):
            return hdu, primary
    if wanted is not None:
        raise InputError(f"{name}: no 2-D image in an HDU {wanted} (it has {hdu.number + 1}, counted from 0)")
    raise InputError(f"{name}: not a 2-D image (no HDU has one{', or a cube' * cubes})")


def _read(name: str, stream: _Stream, hdu: ImageHdu, primary: Header, longest: int, cubes: bool) -> FitsImage:
    from astropy.io import fits

    (planes, rows, columns), size = hdu.shape, hdu.header.data_size
    check_image_size(name, rows, columns, longest=longest)
    if math.prod(hdu.shape) > MOST_PIXELS:
        raise InputError(f"{name}: too large ({planes:,} planes; the limit is {MOST_PIXELS:,} pixels in all)")
    if size > _MOST_BYTES_A_PIXEL * math.prod(hdu.shape) + 8 * _PIECE:
        raise InputError(f"{name}: the FITS header is damaged")
    content, start = io.BytesIO(), stream.position
    content.write(
        ((fits.PrimaryHDU().header.tostring() if hdu.number else "") + hdu.header.tostring()).encode()
    )
    content.writelines(stream.pieces(start + size))
    if stream.position < start + size:
        raise InputError(f"{name}: truncated ({stream.position - start} of {size} bytes of pixels)")
    content.write(bytes(-size % _BLOCK))
    try:
        with warnings.catch_warnings(action="ignore"):  # about the style of the header
            image = fits.HDUList.fromstring(content.getvalue(), do_not_scale_image_data=True)[-1]
            header = inherited(image.header, primary) if hdu.number else image.header
            return FitsImage(name, header, _linear(image.data, header).reshape(hdu.shape[not cubes :]))
    except MemoryError:
        raise
    except Exception as error:  # each codec has exceptions of its own
        cause = "corrupt packed data" if hdu.header.get("ZIMAGE") else "the FITS header is damaged"
        raise InputError(f"{name}: {cause} ({' '.join(str(error).split())})") from None


def _linear(stored: NDArray, header: Header) -> NDArray:
    """The physical values. Astropy's own scaling would round 16 bits on a pedestal to single precision."""
    pixels, scale, zero = stored, number(header.get("BSCALE", 1)), number(header.get("BZERO", 0))
    if math.isnan(scale + zero):
        raise ValueError("BSCALE or BZERO is not a number")
    if (scale, zero) != (1, 0):
        is_long = stored.dtype.kind != "f" and stored.itemsize == 8  # more digits than a double has
        pixels = stored.astype(np.longdouble if is_long else float) * scale + zero
    if stored.dtype.kind != "f" and isinstance(blank := header.get("BLANK"), int | float):
        pixels = np.where(stored == blank, np.nan, pixels)
    return linear_pixels(header, pixels)


def linear_pixels(header: Header, pixels: NDArray) -> NDArray:
    """Scaled pixels, made linear in the light if the header says that they are not."""
    softening, offset = number(header.get("BSOFTEN")), number(header.get("BOFFSET"))
    return from_asinh(pixels, softening, offset) if math.isfinite(softening + offset) else pixels
