"""A user's images and their weights, checked to lie on one grid."""

import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

import numpy as np
import psutil

from crowdsource_core.arrays import Image
from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.io.fits_header import header_values, without_layout
from crowdsource_core.io.fits_image import Extension, FitsImage, read_image
from crowdsource_core.limits import check_image_size

from .astrometry import Astrometry, read_astrometry
from .gaps import without_clipping, without_extremes, without_padding

FileName = str | os.PathLike[str]
"""A path, perhaps followed by an HDU's number, or its name and version, as in `image.fits[SCI,2]`."""

_WITH_HDU = re.compile(r"(.+)\[ *([\w -]+?) *(?:, *(\d+) *)?\]")
_ZERO_POINT = 22.5
_BYTES_A_PIXEL = 110
_GRID_TOLERANCE = 0.2  # pixels


@dataclass(frozen=True)
class Band:
    name: str
    """Of the file."""
    pixels: Image
    """In multiples of `scale`; NaN where there is no datum."""
    variance: Image | None
    scale: float
    """Keeps any file's numbers within single precision."""
    nanomaggies: float | None
    """In one of the file's units, if it has a zero point."""
    unit: str
    cards: str
    astrometry: Astrometry | None


def open_image(name: FileName) -> tuple[FitsImage, Path]:
    path, hdu = _path_and_hdu(Path(name).expanduser())
    try:
        return read_image(path, hdu), path
    except OSError as error:
        raise InputError(f"{path}: {'no such file' if error.errno == 2 else error.strerror}") from None


def read_bands(
    images: Sequence[FileName],
    invvar: Sequence[FileName | float | None],
    sigma: Sequence[FileName | float | None],
    saturation: Sequence[float | None],
) -> list[Band]:
    bands: list[Band] = []
    for name, inverse, error, level in zip(images, invvar, sigma, saturation, strict=True):
        image, path = open_image(name)
        rows, columns = image.pixels.shape
        check_image_size(image.name, rows, columns, len(images))
        _check_memory(image, len(images))
        astrometry = read_astrometry(image, path)
        for earlier in bands:
            _check_grid(image, astrometry, earlier.name, earlier.pixels.shape, earlier.astrometry)
        pixels, scale = _scaled(image, image.header.get("SATURATE") if level is None else level)
        variance = None
        if (given := error if inverse is None else inverse) is not None:
            variance = _variance(given, image, astrometry, scale, is_inverse=inverse is not None)
            pixels[np.isnan(variance)] = np.nan
        pixels = without_clipping(without_padding(pixels) if variance is None else pixels)
        if not np.isfinite(pixels).any():
            warnings.warn(f"{image.name}: no pixel has both a value and a weight", InputWarning, stacklevel=2)
        cards = without_layout(image.cards)
        unit = str(header_values(cards).get("BUNIT", ""))
        bands.append(Band(image.name, pixels, variance, scale, _nanomaggies(image), unit, cards, astrometry))
    return bands


def _path_and_hdu(name: Path) -> tuple[Path, int | Extension | None]:
    if name.exists() or not (parts := _WITH_HDU.fullmatch(str(name))):
        return name, None
    path, hdu, version = parts.groups()
    if version:
        return Path(path), Extension(hdu.upper(), int(version))
    return Path(path), int(hdu) if hdu.isdecimal() else Extension(hdu.upper())


def _check_memory(image: FitsImage, bands: int) -> None:
    """The system would end the process with no word of why."""
    needed, there = _BYTES_A_PIXEL * image.pixels.size * bands / 1e9, psutil.virtual_memory().total / 1e9
    if needed > there:
        sizes = f"the fit needs about {needed:.0f} GB, and this machine has {there:.0f}"
        raise InputError(f"{image.name}: too large ({sizes}); fit it in pieces")


def _scaled(image: FitsImage, saturation: object) -> tuple[Image, float]:
    sample = np.abs(image.pixels.ravel()[:: image.pixels.size // 100_000 | 1].astype(float))
    values, repeats = np.unique(sample[(sample > 0) & (sample < 1e36)], return_counts=True)
    values = values[(repeats == 1) | (values < 1e20)]  # a huge value that recurs stands for no data
    # Without noise or sky, most pixels hold only the far tails of stars.
    scale = (
        2.0 ** np.round(np.log2(max(np.median(values), 1e-7 * np.quantile(values, 0.999))))
        if values.size
        else 1
    )
    with np.errstate(over="ignore", invalid="ignore"):
        pixels = np.divide(image.pixels, np.float64(scale), out=np.empty(image.pixels.shape, np.float32))
    if isinstance(saturation, Real) and float(saturation) > 0:
        pixels[saturated := image.pixels >= float(saturation)] = np.nan
        if saturated.mean() > 0.5:
            raise InputError(
                f"{image.name}: most pixels are over the saturation level, {saturation}; give another"
            )
    return without_extremes(pixels), float(scale)


def _variance(
    given: FileName | float,
    image: FitsImage,
    astrometry: Astrometry | None,
    scale: float,
    *,
    is_inverse: bool,
) -> Image:
    """NaN wherever the error is not a positive number."""
    if not isinstance(given, str | os.PathLike):
        if not 0 < given < np.inf:
            raise InputError(f"{image.name}: its noise must be a positive number or a file, not {given}")
        values = np.full(image.pixels.shape, float(given))
    else:
        errors, path = open_image(given)
        _check_grid(errors, read_astrometry(errors, path), image.name, image.pixels.shape, astrometry)
        values = errors.pixels.astype(float)
    with np.errstate(all="ignore"):
        variance = (1 / (values * scale**2) if is_inverse else (values / scale) ** 2).astype(np.float32)
    return np.where((values > 0) & (variance > 0) & np.isfinite(variance), variance, np.nan)


def _nanomaggies(image: FitsImage) -> float | None:
    if (zero_point := image.header.get("MAGZP", "")) == "":
        return None
    try:
        if abs(float(zero_point)) < 60:
            return 10 ** (0.4 * (_ZERO_POINT - float(zero_point)))
    except ValueError:
        pass
    raise InputError(f"{image.name}: MAGZP = {zero_point!r} is no zero point; correct it or remove it")


def _check_grid(
    image: FitsImage,
    own: Astrometry | None,
    other: str,
    shape: tuple[int, ...],
    astrometry: Astrometry | None,
) -> None:
    if image.pixels.shape != shape:
        cause = "{1}×{0} pixels against {3}×{2}".format(*image.pixels.shape, *shape)
    elif own and astrometry and (apart := own.pixels_from(astrometry, shape)) > _GRID_TOLERANCE:
        cause = f"their WCS differ by up to {apart:,.1f} pixels"
    else:
        return
    remedy = "reproject them onto one, or fit each alone"
    raise InputError(f"{image.name} and {other} are on different pixel grids ({cause}): {remedy}")
