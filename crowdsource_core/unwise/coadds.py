"""The coadd files of a tile: where they are kept, and whether they belong together."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from crowdsource_core.errors import InputError
from crowdsource_core.unwise.fits_image import FitsImage, Header, decode_image, encode_image
from crowdsource_core.unwise.frame import PIXEL_ARCSEC, TILE_PIXELS, TileFrame
from crowdsource_core.unwise.grid import tile_frame

BANDS = ("w1", "w2")

# Each field of Coadds that has a file for every band: the end of that file's name, and the type in memory.
_PLANES: dict[str, tuple[str, type[np.generic]]] = {
    "image": ("img-m.fits", np.float32),
    "invvar": ("invvar-m.fits.gz", np.float32),
    "n_m": ("n-m.fits.gz", np.int16),
    "n_u": ("n-u.fits.gz", np.int16),
}
_MASK = "msk.fits.gz"
_FULL_TILE_CRPIX = (TILE_PIXELS + 1) / 2
# Degrees, pixels and degrees a pixel. Each is a few milliarcseconds or more, and under a tenth of a pixel.
_WCS_TOLERANCE = {"CRVAL": 5e-5, "CRPIX": 1e-3, "CD": 1e-8}


@dataclass(frozen=True)
class Coadds:
    """The survey's images of a tile or cutout: (bands, rows, columns), with one mask for all bands."""

    frame: TileFrame
    bands: tuple[str, ...]
    image: NDArray[np.float32]
    invvar: NDArray[np.float32]
    n_m: NDArray[np.integer]
    n_u: NDArray[np.integer]
    mask: NDArray[np.int32]


def read_coadds(base: str | os.PathLike[str], tile: str, bands: Sequence[str] = BANDS) -> Coadds:
    """Read a tile from a folder or fsspec URL.

    The files may be gzipped or not, and in `base/149/1497p015/`, `base/1497p015/` or `base` itself.
    """
    check_bands(bands)
    full_tile = tile_frame(tile)
    files = _TileFiles(locate(base), tile)
    first = files.read(f"{bands[0]}-img-m.fits")
    frame = _cutout_frame(first, full_tile)

    def pixels(ending: str) -> NDArray:
        file = first if ending == f"{bands[0]}-img-m.fits" else files.read(ending)
        _check_grid(file, frame, first.name)
        band = file.header.get("BAND")
        if ending != _MASK and isinstance(band, float) and not ending.startswith(f"w{band:g}-"):
            raise InputError(f"{file.name}: another band (its header says BAND = {band:g})")
        return file.pixels

    planes: dict[str, NDArray] = {}
    for field, (ending, dtype) in _PLANES.items():
        planes[field] = np.empty((len(bands), *frame.shape), dtype)
        for plane, band in zip(planes[field], bands, strict=True):
            plane[:] = pixels(f"{band}-{ending}")
    return Coadds(frame, tuple(bands), mask=pixels(_MASK).astype(np.int32), **planes)


def write_coadds(base: str | os.PathLike[str], coadds: Coadds) -> None:
    """Write a tile's files under a local folder, in the survey's layout."""
    tile = coadds.frame.tile
    folder = Path(base, tile[:3], tile)
    folder.mkdir(parents=True, exist_ok=True)
    files: dict[str, NDArray] = {_MASK: np.asarray(coadds.mask, np.int32)}
    for field, (ending, dtype) in _PLANES.items():
        for band, plane in zip(coadds.bands, getattr(coadds, field), strict=True):
            files[f"{band}-{ending}"] = np.asarray(plane, dtype)
    header = {**wcs_header(coadds.frame), "MAGZP": 22.5}
    for ending, pixels in files.items():
        content = encode_image(pixels, header, gzipped=ending.endswith(".gz"))
        (folder / f"unwise-{tile}-{ending}").write_bytes(content)


def wcs_header(frame: TileFrame) -> Header:
    """The FITS keywords that place an image on a frame."""
    return {
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
        "CRVAL1": frame.ra,
        "CRVAL2": frame.dec,
        "CRPIX1": _FULL_TILE_CRPIX - frame.x0,
        "CRPIX2": _FULL_TILE_CRPIX - frame.y0,
        "CD1_1": -PIXEL_ARCSEC / 3600,
        "CD1_2": 0.0,
        "CD2_1": 0.0,
        "CD2_2": PIXEL_ARCSEC / 3600,
    }


def check_bands(bands: Sequence[str]) -> None:
    if not bands or len(set(bands)) < len(bands) or not set(bands) <= set(BANDS):
        raise InputError(f"bands {','.join(bands)!r}: choose w1, w2 or both")


def locate(base: str | os.PathLike[str]) -> str:
    """A base that means the same in any working directory, and is safe to show and record."""
    base = os.fspath(base)
    if not is_remote(base):
        return str(Path(base).expanduser().resolve())
    if re.search(r"://[^/]*:[^/]*@", base):
        raise InputError("the coadds URL holds a password, which would reach the logs: put it in ~/.netrc")
    return base.rstrip("/")


def is_coadd_name(name: str) -> bool:
    return re.fullmatch(r"unwise-\d{4}[pm]\d{3}-(w\d-(img|invvar|n)-[mu]|msk)\.fits(\.gz)?", name) is not None


def is_remote(base: str) -> bool:
    return "://" in base


class _TileFiles:
    """Finds a tile's files. It tries first what worked last, because each miss may be a request."""

    def __init__(self, base: str, tile: str) -> None:
        self._base = base
        self._tile = tile
        self._layouts = [f"{tile[:3]}/{tile}/", f"{tile}/", ""]

    def read(self, ending: str) -> FitsImage:
        name = f"unwise-{self._tile}-{ending}"
        other_name = name.removesuffix(".gz") if name.endswith(".gz") else f"{name}.gz"
        for base in self._mask_bases() if ending == _MASK else [self._base]:
            for layout in self._layouts:
                for candidate in (name, other_name):
                    if image := _read_if_present(f"{base}/{layout}{candidate}"):
                        self._layouts.sort(key=layout.__ne__)
                        return image
        raise InputError(f"{self._likeliest_folder()}{name}: no such file")

    def _likeliest_folder(self) -> str:
        folders = [f"{self._base}/{layout}" for layout in self._layouts]
        if is_remote(self._base):
            return folders[0]
        if not Path(self._base).is_dir():
            raise InputError(f"{self._base}: no such folder of coadds")
        return next((f for f in folders if any(Path(f).glob(f"unwise-{self._tile}-*"))), folders[0])

    def _mask_bases(self) -> list[str]:
        """An epoch of the time-resolved coadds (`…/e000`) shares the full-depth mask."""
        parent, _, name = self._base.rpartition("/")
        if not re.fullmatch(r"e\d{3}", name):
            return [self._base]
        return [self._base, f"{parent}/fulldepth", f"{parent.rpartition('/')[0]}/fulldepth", parent]


def _read_if_present(location: str) -> FitsImage | None:
    try:
        if is_remote(location):
            from crowdsource_core.unwise.remote import download  # fsspec and aiohttp are slow to import

            return download(location, partial(decode_image, location))
        return decode_image(location, Path(location).read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (PermissionError, IsADirectoryError) as error:
        raise InputError(f"{location}: {error.strerror}") from None


def _cutout_frame(image: FitsImage, full_tile: TileFrame) -> TileFrame:
    try:
        x0, y0 = (_FULL_TILE_CRPIX - float(image.header[key]) for key in ("CRPIX1", "CRPIX2"))
    except (KeyError, ValueError):
        raise InputError(f"{image.name}: no WCS (CRPIX1 or CRPIX2 is missing)") from None
    rows, columns = image.pixels.shape
    frame = replace(full_tile, shape=(rows, columns), x0=x0, y0=y0)
    _check_grid(image, frame, f"tile {frame.tile}")
    return frame


def _check_grid(image: FitsImage, frame: TileFrame, reference: str) -> None:
    if image.pixels.shape != frame.shape:
        found, expected = ("{1}×{0}".format(*shape) for shape in (image.pixels.shape, frame.shape))
        raise InputError(f"{image.name}: different shape ({found} pixels, but {reference} has {expected})")
    for keyword, wanted in wcs_header(frame).items():
        value = image.header.get(keyword, wanted)
        if isinstance(value, str) or isinstance(wanted, str):
            agrees = value == wanted
        else:
            agrees = abs(value - wanted) <= _WCS_TOLERANCE[keyword.rstrip("12_")]
        if not agrees:
            raise InputError(
                f"{image.name}: different WCS ({keyword} = {value}, but {reference} has {wanted})"
            )
