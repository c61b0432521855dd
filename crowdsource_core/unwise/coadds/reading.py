"""The coadds of a tile: reading them, and checking that they belong together."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crowdsource_core.catalog.bands import BANDS, BLUE, DEFAULT_BANDS, check_bands
from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.io.dead_pixels import dead_pixels
from crowdsource_core.io.fits_image import FitsImage, encode_image, find_image
from crowdsource_core.io.headers import number, to_cards, to_header, with_values
from crowdsource_core.io.outputs import MAKER, Kind, written_output
from crowdsource_core.io.text import counted

from ..grid.frame import FULL_TILE_CRPIX, PIXEL_ARCSEC, TileFrame
from ..grid.tiles import tile_frame
from .astrometry import Offsets, read_astrometry
from .files import MASK, PLANE_ENDINGS, Base, GivenBase, epoch_base, epoch_of, locate
from .search import Series, TileFiles
from .standard import ZERO_POINT, check_wcs, check_zero_point

# Each field of Coadds that has a file for every band: the end of that file's name, and the type in memory.
_PLANES: dict[str, tuple[str, type[np.generic]]] = {
    field: (ending, kind)
    for field, ending, kind in zip(
        ("image", "invvar", "n_m", "n_u"),
        PLANE_ENDINGS,
        (np.float32, np.float32, np.int16, np.int16),
        strict=True,
    )
}
_COST_OF_ABSENCE = {
    "n_m": "nm is 0, and saturation is judged without the coverage",
    "n_u": "saturation is judged without the coverage",
    "mask": "no artifact, bright star or large galaxy is flagged",
}
_WRITTEN = Kind("a simulated coadd", (), lambda path: find_image(path).header.get("ORIGIN") == MAKER)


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
    headers: tuple[str, ...] = ()
    """The FITS cards of each band's image."""
    epoch: int | None = None
    warnings: tuple[str, ...] = ()
    """The files that were absent or in part dead, and what that costs."""

    def corrected(self, offsets: Offsets) -> "Coadds":
        """The coadds on the corrected grid of their first band, from which the other's is a small shift.

        No pixel is resampled: the shift goes into that band's PSF.
        """
        frame, (dx, dy) = self.frame, offsets.get(min(self.bands)) or offsets[BLUE]
        offsets = dict.fromkeys(self.bands, (dx, dy)) | dict(offsets)
        # A cutout starts at a whole pixel, so a small remainder is an earlier correction, and is replaced.
        x0, y0 = (
            round(start) if abs(start - round(start)) < 0.25 else start for start in (frame.x0, frame.y0)
        )
        shifts = tuple(
            (band, offsets[band][0] - dx, offsets[band][1] - dy) for band in sorted(self.bands)[1:]
        )
        headers = tuple(
            with_values(
                cards,
                {
                    "CRPIX1": FULL_TILE_CRPIX - x0 + offsets[band][0],
                    "CRPIX2": FULL_TILE_CRPIX - y0 + offsets[band][1],
                },
            )
            for band, cards in zip(self.bands, self.headers, strict=False)
        )
        frame = replace(frame, x0=x0 - dx, y0=y0 - dy, band_shifts=shifts, error=0)
        return replace(self, frame=frame, headers=headers)


def read_coadds(
    base: GivenBase,
    tile: str,
    bands: Sequence[str] = DEFAULT_BANDS,
    *,
    epoch: int | None = None,
    astrometry: str | os.PathLike[str] | None = None,
) -> Coadds:
    """Read the coadds of a tile. An absent mask or coverage map gives an InputWarning.

    Args:
        base: A folder, an archive or an fsspec URL. The files may be gzipped or fpacked, and be in
            `base/149/1497p015/`, `base/1497p015/` or `base` itself. Of a list, each file comes from the
            first that has it.
        tile: A tile's id.
        bands: The bands to read.
        epoch: One epoch of the time-resolved coadds in `base`.
        astrometry: A table of corrected CRPIX.

    Returns:
        The images as (bands, rows, columns), in Vega nanomaggies, with their `frame` and `headers`.

    Example:
        >>> read_coadds("coadds", "1497p015", ["w2"]).image.shape
        (1, 128, 128)
    """
    check_bands(bands)
    offsets = read_astrometry(astrometry, bands).of_tile(tile_frame(tile).tile) if astrometry else None
    coadds = load_coadds(epoch_base(locate(base), epoch), tile, bands)
    if offsets:
        coadds = coadds.corrected(offsets)
    for message in coadds.warnings:
        warnings.warn(message, InputWarning, stacklevel=2)
    return coadds


def load_coadds(base: Base, tile: str, bands: Sequence[str], series: Series | None = None) -> Coadds:
    """`read_coadds` from a located base, leaving the warnings to the caller."""
    check_bands(bands)
    full_tile, files = tile_frame(tile), TileFiles(base, tile, series)
    first_ending = f"{bands[0]}-img-m.fits"
    if (first := files.find(first_ending)) is None:
        raise files.lacks_image(bands[0])
    frame = _cutout_frame(first, full_tile)
    headers, names, said, opened, first_name = [], [], [], {first_ending: first}, first.name
    del first  # one file at a time is in memory

    def pixels_of(field: str, ending: str) -> NDArray | None:
        if (file := opened.pop(ending, None) or files.find(ending)) is None:
            if field == "image":
                raise files.lacks_image(ending[:2])
            if field not in _COST_OF_ABSENCE:
                raise InputError(files.missing(ending))
            said.append(f"{files.missing(ending)} (so {_COST_OF_ABSENCE[field]})")
            return None
        _check_grid(file, frame, first_name)
        band = number(str(file.header.get("BAND")).upper().removeprefix("W"))
        if ending != MASK and not np.isnan(band) and not ending.startswith(f"w{band:g}-"):
            raise InputError(f"{file.name}: another band (its header says BAND = {band:g})")
        if field in ("image", "invvar"):
            check_zero_point(file)
        if field == "image":
            headers.append(to_cards(file.header))
            names.append(file.name)
        return file.pixels

    planes = {field: np.zeros((len(bands), *frame.shape), dtype) for field, (_, dtype) in _PLANES.items()}
    for i, band in enumerate(bands):
        found = set()
        for field, (ending, _) in _PLANES.items():
            if (pixels := pixels_of(field, f"{band}-{ending}")) is not None:
                found.add(field)
                planes[field] = _with_room_for(pixels, planes[field])
                _convert(pixels, planes[field][i])
                del pixels
        if "n_m" not in found:
            planes["n_u"][i] = 0  # or every pixel would seem rejected in every frame
    mask = np.zeros(frame.shape, np.int32)
    if (pixels := pixels_of("mask", MASK)) is not None:
        _convert(pixels, mask)
    image, invvar, n_m, n_u = map(_narrowed, planes.values())
    for band_planes in zip(names, bands, image, invvar, n_m, n_u, strict=True):
        said += _unweight_dead_pixels(*band_planes)
    return Coadds(
        frame, tuple(bands), image, invvar, n_m, n_u, mask, tuple(headers), epoch_of(base), tuple(said)
    )


def write_coadds(
    base: str | os.PathLike[str], coadds: Coadds, cards: Mapping[str, Any] | None = None
) -> None:
    """Write a tile's files under a local folder, in the survey's layout, with any further `cards`."""
    tile = coadds.frame.tile
    folder = Path(base, tile[:3], tile)
    files: dict[str, NDArray] = {MASK: np.asarray(coadds.mask, np.int32)}
    for field, (ending, dtype) in _PLANES.items():
        for band, plane in zip(coadds.bands, getattr(coadds, field), strict=True):
            files[f"{band}-{ending}"] = _narrowed(np.asarray(plane, np.int32 if dtype is np.int16 else dtype))
    header = to_header(**{**wcs_header(coadds.frame), "MAGZP": ZERO_POINT, "ORIGIN": MAKER, **(cards or {})})
    for ending, pixels in files.items():
        content = encode_image(pixels, header, gzipped=ending.endswith(".gz"))
        with written_output(folder / f"unwise-{tile}-{ending}", _WRITTEN) as partial:
            partial.write_bytes(content)


def wcs_header(frame: TileFrame) -> dict[str, Any]:
    """The FITS keywords that place an image on a frame."""
    return {
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
        "CRVAL1": frame.ra,
        "CRVAL2": frame.dec,
        "CRPIX1": FULL_TILE_CRPIX - frame.x0,
        "CRPIX2": FULL_TILE_CRPIX - frame.y0,
        "CD1_1": -PIXEL_ARCSEC / 3600,
        "CD1_2": 0.0,
        "CD2_1": 0.0,
        "CD2_2": PIXEL_ARCSEC / 3600,
    }


def _unweight_dead_pixels(
    name: str, band: str, image: NDArray, invvar: NDArray, n_m: NDArray, n_u: NDArray
) -> Iterator[str]:
    """Set one band's inverse variance to 0 where its image measures nothing. Yields what to warn of."""
    usable = (invvar > 0) & (image <= BANDS[band].saturation) & ((n_m > 0) | (n_u <= 1))
    if (dead := dead_pixels(image, usable)).any():
        invvar[dead] = 0
        count = counted(int(dead.sum()), "pixel")
        yield f"{name}: {count} repeat one value, as in a damaged file (so they get no weight)"
    if not (usable & ~dead).any():
        yield f"{name}: no usable pixel (so it gives no flux)"


def _narrowed(plane: NDArray) -> NDArray:
    """Coverage in 16 bits, as in the survey's files, unless it needs more, as at the ecliptic poles."""
    return plane.astype(np.int16) if plane.dtype == np.int32 and _fits_16_bits(plane) else plane


def _with_room_for(pixels: NDArray, planes: NDArray) -> NDArray:
    is_tight = planes.dtype == np.int16 and not _fits_16_bits(pixels)
    return planes.astype(np.int32) if is_tight else planes


def _fits_16_bits(pixels: NDArray) -> bool:
    return np.can_cast(pixels.dtype, np.int16) or bool(-(2**15) <= pixels.min() <= pixels.max() <= 2**15 - 1)


def _convert(pixels: NDArray, plane: NDArray) -> None:
    if plane.dtype.kind == "i" and pixels.dtype.kind == "f":
        pixels = np.rint(np.nan_to_num(pixels, posinf=0, neginf=0)).astype(np.int64)
    with np.errstate(over="ignore", invalid="ignore"):  # a pixel beyond single precision gets no weight
        plane[:] = pixels


def _cutout_frame(image: FitsImage, full_tile: TileFrame) -> TileFrame:
    x0, y0 = (FULL_TILE_CRPIX - number(image.header.get(key)) for key in ("CRPIX1", "CRPIX2"))
    if not np.isfinite(x0 + y0):
        raise InputError(f"{image.name}: no WCS (CRPIX1 or CRPIX2 is missing)")
    rows, columns = image.pixels.shape
    frame = replace(full_tile, shape=(rows, columns), x0=x0, y0=y0)
    _check_grid(image, frame, f"tile {frame.tile}")
    return frame


def _check_grid(image: FitsImage, frame: TileFrame, reference: str) -> None:
    if image.pixels.shape != frame.shape:
        found, expected = ("{1}×{0}".format(*shape) for shape in (image.pixels.shape, frame.shape))
        raise InputError(f"{image.name}: different shape ({found} pixels, but {reference} has {expected})")
    check_wcs(image, wcs_header(frame), reference)
