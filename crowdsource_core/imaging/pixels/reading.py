"""A user's images, each with its weights and its masks."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from astropy.io import fits

from crowdsource_core.arrays import Image
from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.fit.user_arrays import above, pedestal_of
from crowdsource_core.io.fits_image import FitsImage
from crowdsource_core.io.headers import number
from crowdsource_core.limits import check_image_size, memory_limit

from .area import PixelArea, nominal_area, pixel_area
from .astrometry import Astrometry, read_astrometry, with_plain_wcs
from .companions import (
    COMPANIONS,
    MASK_EXTENSIONS,
    RELATIVE_WEIGHTS,
    SIGMA,
    WEIGHT,
    bad_pixels,
    hides_every_source,
    mapped_variance,
    own_variance,
    variance_of,
)
from .gaps import without_clipping, without_extremes, without_padding
from .layers import Layer, LayerReader
from .photons import photon_value, without_unexposed
from .zero_points import NANOMAGGY, ZeroPoint, choose_zero_point

_BYTES_A_PIXEL = 110
_GRID_TOLERANCE = 0.2  # pixels


class BandInputs(NamedTuple):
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
    """Above `pedestal`, in multiples of `scale`; NaN where there is no datum."""
    variance: Image | None
    scale: float
    pedestal: float
    """These two keep any file's numbers within single precision."""
    zero_point: ZeroPoint | None
    """Of the file's units."""
    header: fits.Header
    astrometry: Astrometry | None
    area: PixelArea | None
    companions: tuple[str, ...] = ()
    """The extensions that were used beside the image."""
    photon: float = 0.0
    """The value of one in `pixels`, if the image has so few that their noise is Poisson's."""

    @property
    def has_relative_variance(self) -> bool:
        return not set(self.companions).isdisjoint(RELATIVE_WEIGHTS)

    @property
    def in_nanomaggies(self) -> bool:
        """Whether the catalog's fluxes are."""
        return self.zero_point is not None and (
            self.zero_point.converts or self.zero_point.magnitude == NANOMAGGY
        )

    @property
    def to_flux(self) -> float:
        """The catalog's units in one of the file's."""
        return self.zero_point.nanomaggies if self.zero_point and self.in_nanomaggies else 1.0

    @property
    def unit(self) -> str:
        """The unit of the catalog's fluxes."""
        return "nmgy" if self.in_nanomaggies else str(self.header.get("BUNIT", ""))


def read_bands(inputs: Sequence[BandInputs]) -> list[Band]:
    for each in inputs:
        for layer in each[1:4]:
            if isinstance(layer, Layer) and layer.shape != each.image.shape:
                cause = "{1}×{0} pixels against {3}×{2}".format(*layer.shape, *each.image.shape)
                raise _different_grids(layer.name, each.image.name, cause)
    pixels = sum(math.prod(each.image.shape) for each in inputs)
    largest = max((each.image for each in inputs), key=lambda layer: math.prod(layer.shape))
    check_image_size(largest.name, largest.shape[0], largest.shape[1], pixels // math.prod(largest.shape))
    reader, bands = LayerReader(), list[Band]()
    for each in inputs:
        image, companions = reader.read(each.image, COMPANIONS)
        _check_memory(image, pixels)
        bands.append(
            _band(each, image, companions, read_astrometry(image, each.image.path, each.image.wcs), reader)
        )
    return bands


def _band(
    inputs: BandInputs,
    image: FitsImage,
    companions: dict[str, FitsImage],
    astrometry: Astrometry | None,
    reader: LayerReader,
) -> Band:
    def aligned(layer: Layer) -> FitsImage:
        other, _ = reader.read(layer)
        _check_wcs(other, read_astrometry(other, layer.path, layer.wcs), image.name, astrometry)
        return other

    saturation = number(image.header.get("SATURATE")) if inputs.saturation is None else inputs.saturation
    pixels, scale, pedestal = _scaled(image, saturation)
    given, power = (inputs.sigma, SIGMA) if inputs.invvar is None else (inputs.invvar, WEIGHT)
    if given is None:
        variance, used = own_variance(image, companions, pixels, scale)
    elif isinstance(given, Layer):
        variance, used = mapped_variance(aligned(given), power, image, scale), []
    elif 0 < given < np.inf:
        variance, used = variance_of(np.full(pixels.shape, float(given)), power, scale), []
    else:
        raise InputError(f"{image.name}: its noise must be a positive number or a file, not {given}")
    if photon := photon_value(pixels):  # an error of √N is 0 at an empty pixel, which is a measurement too
        pixels, variance, used = without_unexposed(pixels), None, []
    else:
        pixels = without_padding(pixels if variance is None else np.where(np.isnan(variance), np.nan, pixels))
    if "MASK" in companions and hides_every_source(pixels, bad_pixels(companions["MASK"], "MASK")):
        if not inputs.mask:
            raise InputError(
                f"{image.name}: its MASK hides every source, so it may mark sources and not bad pixels;"
                " name the bad pixels with --mask"
            )
        companions = {name: each for name, each in companions.items() if name != "MASK"}
    masks = [(companions[name], name) for name in MASK_EXTENSIONS if name in companions]
    for mask, extension in masks + ([(aligned(inputs.mask), "")] if inputs.mask else []):
        pixels[masked := bad_pixels(mask, extension)] = np.nan
        if masked.mean() > 0.5 and extension != "DQ":
            name = f"{mask.name}[{extension}]" if extension else mask.name
            hidden = f"{name}: it hides {masked.mean():.0%} of {image.name}"
            warnings.warn(f"{hidden}; a mask is 0 at the good pixels", InputWarning, stacklevel=2)
    pixels = pixels if photon else without_clipping(pixels)
    if not np.isfinite(pixels).any():
        warnings.warn(f"{image.name}: no pixel has both a value and a weight", InputWarning, stacklevel=2)
    return Band(
        image.name,
        pixels,
        variance,
        scale,
        pedestal,
        choose_zero_point(image, inputs.zero_point, nominal_area(image, astrometry)),
        with_plain_wcs(image),
        astrometry,
        pixel_area(image, companions.get("AREA"), astrometry),
        (*used, *(name for name in (*MASK_EXTENSIONS, "AREA") if name in companions)),
        photon,
    )


def _check_memory(image: FitsImage, pixels: int) -> None:
    """Refuse images too large for the memory, since the system would end the process without a word."""
    needed, there = _BYTES_A_PIXEL * pixels / 1e9, memory_limit() / 1e9
    if needed > there:
        sizes = f"the fit needs about {needed:.3g} GB of memory, and may use {there:.3g}"
        raise InputError(f"{image.name}: too large ({sizes}); fit it in pieces")


def _scaled(image: FitsImage, saturation: float) -> tuple[Image, float, float]:
    """The pixels in single precision, their scale, and their pedestal."""
    light = above(image.pixels, pedestal := pedestal_of(image.pixels))
    sample = np.abs(light.ravel()[:: light.size // 100_000 | 1].astype(float))
    values, repeats = np.unique(sample[(sample > 0) & np.isfinite(sample)], return_counts=True)
    values = values[(repeats == 1) | (values < 1e20)]  # a huge value that recurs stands for no data
    # Without noise or sky, most pixels hold only the far tails of stars.
    scale = (
        2.0 ** np.round(np.log2(max(np.median(values), 1e-7 * np.quantile(values, 0.999, method="lower"))))
        if values.size
        else 1
    )
    with np.errstate(over="ignore", invalid="ignore"):
        pixels = np.divide(light, np.float64(scale), out=np.empty(light.shape, np.float32))
    if saturation > 0:
        pixels[saturated := image.pixels >= saturation] = np.nan
        if saturated.mean() > 0.5:
            raise InputError(
                f"{image.name}: most pixels are over the saturation level, {saturation}; give another"
            )
    return without_extremes(pixels), float(scale), float(pedestal)


def _check_wcs(image: FitsImage, own: Astrometry | None, other: str, theirs: Astrometry | None) -> None:
    if own and theirs and (apart := own.pixels_from(theirs, image.pixels.shape)) > _GRID_TOLERANCE:
        raise _different_grids(image.name, other, f"their WCS differ by up to {apart:,.1f} pixels")


def _different_grids(one: str, other: str, cause: str) -> InputError:
    remedy = "a map of the noise or a mask must lie on the pixels of its image"
    return InputError(f"{one} and {other} are on different pixel grids ({cause}): {remedy}")
