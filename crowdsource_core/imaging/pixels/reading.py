"""A user's images and their weights, checked to lie on one grid."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
import psutil

from crowdsource_core.arrays import Array, Image
from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.io.fits_header import header_values, without_layout
from crowdsource_core.io.fits_image import FitsImage
from crowdsource_core.limits import check_image_size

from .astrometry import Astrometry, read_astrometry
from .background import differences, scatter
from .gaps import without_clipping, without_extremes, without_padding
from .layers import Layer, LayerReader
from .zero_points import NANOMAGGY, ZeroPoint, choose_zero_point

_BYTES_A_PIXEL = 110
_GRID_TOLERANCE = 0.2  # pixels
_ERROR_POWERS = {"ERR": 2, "VAR": 1, "IVAR": -1, "INVVAR": -1, "WHT": -1}
"""The extensions that give a variance, the most trusted first, and the power of each that does."""


class Told(NamedTuple):
    """What the user says of one band."""

    image: Layer
    invvar: Layer | float | None
    sigma: Layer | float | None
    mask: Layer | None
    saturation: float | None
    zero_point: float | None


@dataclass(frozen=True)
class Band:
    name: str
    """Of the file."""
    pixels: Image
    """In multiples of `scale`; NaN where there is no datum."""
    variance: Image | None
    scale: float
    """Keeps any file's numbers within single precision."""
    zero_point: ZeroPoint | None
    """Of the file's units."""
    cards: str
    astrometry: Astrometry | None
    companions: tuple[str, ...] = ()
    """The extensions that were used beside the image."""

    @property
    def has_relative_variance(self) -> bool:
        """Drizzling makes weights in seconds, unless it is asked for others."""
        return "WHT" in self.companions

    @property
    def in_nanomaggies(self) -> bool:
        """Whether the catalog's fluxes are. Only MAGZP converts them, or what the user puts in its place."""
        if self.zero_point is None:
            return False
        header, origin = header_values(self.cards), self.zero_point.origin
        replaces_card = origin == "--zero-point" and "MAGZP" in header
        return origin == "MAGZP" or replaces_card or self.zero_point.magnitude == NANOMAGGY

    @property
    def to_flux(self) -> float:
        """The catalog's units in one of the file's."""
        return self.zero_point.nanomaggies if self.zero_point and self.in_nanomaggies else 1.0

    @property
    def unit(self) -> str:
        """Of the catalog's fluxes."""
        return "nmgy" if self.in_nanomaggies else str(header_values(self.cards).get("BUNIT", ""))


def read_bands(told: Sequence[Told]) -> list[Band]:
    first = told[0].image
    check_image_size(first.name, first.shape[0], first.shape[1], len(told))
    for each in told:
        for layer in each[:4]:
            if isinstance(layer, Layer) and layer.shape != first.shape:
                cause = "{1}×{0} pixels against {3}×{2}".format(*layer.shape, *first.shape)
                raise _different_grids(layer.name, first.name, cause)
    reader, bands = LayerReader(), list[Band]()
    for each in told:
        image = reader.read(each.image)
        _check_memory(image, len(told))
        astrometry = read_astrometry(image, each.image.path)
        for earlier in bands:
            _check_wcs(image, astrometry, earlier.name, earlier.astrometry)
        bands.append(_band(each, image, astrometry, reader))
    return bands


def _band(told: Told, image: FitsImage, astrometry: Astrometry | None, reader: LayerReader) -> Band:
    def aligned(layer: Layer) -> Array:
        other = reader.read(layer)
        _check_wcs(other, read_astrometry(other, layer.path), image.name, astrometry)
        return other.pixels

    pixels, scale = _scaled(
        image, image.header.get("SATURATE") if told.saturation is None else told.saturation
    )
    companions, variance, used = told.image.companions(), None, []
    if (given := told.sigma if told.invvar is None else told.invvar) is not None:
        if not isinstance(given, Layer) and not 0 < given < np.inf:
            raise InputError(f"{image.name}: its noise must be a positive number or a file, not {given}")
        values = aligned(given) if isinstance(given, Layer) else np.full(pixels.shape, float(given))
        variance = _variance(values, 2 if told.invvar is None else -1, scale)
    for kind in (kind for kind in _ERROR_POWERS if given is None and kind in companions):
        if ((values := reader.read(companions[kind]).pixels) > 0).any():  # a raw frame has an ERR of zeros
            values = _levelled(values, pixels, scale) if kind == "WHT" else values
            variance, used = _variance(values, _ERROR_POWERS[kind], scale), [kind]
            break
    pixels = without_padding(pixels) if variance is None else np.where(np.isnan(variance), np.nan, pixels)
    if "DQ" in companions:
        pixels[_is_bad(reader.read(companions["DQ"]))] = np.nan
        used.append("DQ")
    if told.mask:
        pixels[masked := aligned(told.mask) != 0] = np.nan
        if masked.mean() > 0.5:
            hidden = f"{told.mask.name}: it hides {masked.mean():.0%} of {image.name}"
            warnings.warn(f"{hidden}; a mask is 0 at the good pixels", InputWarning, stacklevel=2)
    pixels = without_clipping(pixels)
    if not np.isfinite(pixels).any():
        warnings.warn(f"{image.name}: no pixel has both a value and a weight", InputWarning, stacklevel=2)
    zero_point = choose_zero_point(image, told.zero_point, astrometry.pixel_arcsec if astrometry else None)
    cards = without_layout(image.cards)
    return Band(image.name, pixels, variance, scale, zero_point, cards, astrometry, tuple(used))


def _is_bad(quality: FitsImage) -> Array:
    """JWST's first bit says not to use a pixel, and its others only inform. Any of HST's is a fault."""
    flags = np.nan_to_num(quality.pixels, nan=1).astype(np.int64)
    return (flags & 1 if quality.header.get("TELESCOP") == "JWST" else flags) != 0


def _levelled(weight: Array, pixels: Image, scale: float) -> Array:
    """Relative weights, scaled to about the inverse variance."""
    root = np.sqrt(np.where(weight > 0, weight, np.nan), dtype=float)
    return (root / (scatter(differences(pixels, 2) * root) or np.nanmedian(root)) / scale) ** 2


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


def _variance(values: Array, power: int, scale: float) -> Image:
    """NaN wherever the error is not a positive number."""
    with np.errstate(all="ignore"):
        variance = ((values.astype(float) / scale ** (2 / power)) ** power).astype(np.float32)
    return np.where((values > 0) & (variance > 0) & np.isfinite(variance), variance, np.nan)


def _check_wcs(image: FitsImage, own: Astrometry | None, other: str, theirs: Astrometry | None) -> None:
    if own and theirs and (apart := own.pixels_from(theirs, image.pixels.shape)) > _GRID_TOLERANCE:
        raise _different_grids(image.name, other, f"their WCS differ by up to {apart:,.1f} pixels")


def _different_grids(one: str, other: str, cause: str) -> InputError:
    remedy = "reproject them onto one, or fit each alone"
    return InputError(f"{one} and {other} are on different pixel grids ({cause}): {remedy}")
