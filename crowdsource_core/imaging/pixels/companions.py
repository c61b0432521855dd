"""The noise and the bad pixels of an image, from the extensions beside it or from files that are named."""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from crowdsource_core.arrays import Array, Image
from crowdsource_core.errors import InputError
from crowdsource_core.io.fits_image import FitsImage
from crowdsource_core.io.units import parse_unit

from .background import differences, scatter, without_sky

SIGMA, VARIANCE, WEIGHT = 2, 1, -1
"""The kinds of noise map, as the power of each that is a variance."""
NOISE_EXTENSIONS = {
    **dict.fromkeys(("UNCERT", "UNC", "UNCERTAINTY", "STDDEV", "RMS", "ERR", "ERROR", "SIGMA"), SIGMA),
    **dict.fromkeys(("VAR", "VARIANCE"), VARIANCE),
    **dict.fromkeys(("IVAR", "INVVAR", "WHT", "WEIGHT"), WEIGHT),
}
"""The most trusted first."""
RELATIVE_WEIGHTS = "WHT", "WEIGHT"
"""Drizzling makes weights in seconds, unless it is asked for others."""
MASK_EXTENSIONS = "DQ", "MASK"
COMPANIONS = *NOISE_EXTENSIONS, *MASK_EXTENSIONS, "AREA"

_ASTROPY_KINDS = {"StdDevUncertainty": SIGMA, "VarianceUncertainty": VARIANCE, "InverseVariance": WEIGHT}
_BRIGHT, _LEAST_PATCH, _FEW_SOURCES = 5, 5, 5  # sigma, pixels and patches
_RUBIN_FAULTS = "BAD", "SAT", "INTRP", "CR", "NO_DATA"


def own_variance(
    image: FitsImage, companions: Mapping[str, FitsImage], pixels: Image, scale: float
) -> tuple[Image | None, list[str]]:
    """The variance of `pixels`, which are in multiples of `scale`, and the extension that gave it."""
    for name, power in NOISE_EXTENSIONS.items():
        if name in companions and (companions[name].pixels > 0).any():  # a raw frame has an ERR of zeros
            if name in RELATIVE_WEIGHTS:
                return variance_of(_levelled(companions[name].pixels, pixels), WEIGHT, 1), [name]
            return mapped_variance(companions[name], power, image, scale), [name]
    return None, []


def mapped_variance(noise: FitsImage, power: int, image: FitsImage, scale: float) -> Image:
    """The variance that a map gives. Its header may state another kind, or another unit than the image's."""
    if (kind := noise.header.get("UTYPE")) is not None:
        if kind not in _ASTROPY_KINDS:
            raise InputError(f"{noise.name}: UTYPE = {kind!r} is none of {', '.join(_ASTROPY_KINDS)}")
        power = _ASTROPY_KINDS[kind]
    unit, wanted = (parse_unit(each.header.get("BUNIT")) for each in (noise, image))
    if unit is not None and wanted is not None and (unit ** (power / 2)).is_equivalent(wanted):
        scale /= (unit ** (power / 2)).to(wanted)
    return variance_of(noise.pixels, power, scale)


def variance_of(values: Array, power: int, scale: float) -> Image:
    """The variance in multiples of `scale` squared; NaN wherever the error is not a positive number."""
    with np.errstate(all="ignore"):
        variance = ((values.astype(float) / np.float64(scale) ** (2 / power)) ** power).astype(np.float32)
    return np.where((values > 0) & (variance > 0) & np.isfinite(variance), variance, np.nan)


def bad_pixels(mask: FitsImage, extension: str) -> Array:
    """Where a mask marks faults. Any bit does, except in JWST's and Rubin's files, where most only inform."""
    bits = [mask.header[f"MP_{name}"] for name in _RUBIN_FAULTS if f"MP_{name}" in mask.header]
    bits += [0] * (extension == "DQ" and mask.header.get("TELESCOP") == "JWST")
    if not bits:
        return mask.pixels != 0
    return np.nan_to_num(mask.pixels, nan=-1).astype(np.int64) & sum(1 << int(bit) for bit in bits) != 0


def hides_every_source(pixels: Image, masked: Array) -> bool:
    """Whether a mask covers all the bright patches of an image, as one made to measure the sky does."""
    light = without_sky(pixels)
    labels, _ = ndimage.label(light > _BRIGHT * scatter(light))
    patches = np.flatnonzero(np.bincount(labels.ravel())[1:] >= _LEAST_PATCH) + 1
    return len(patches) >= _FEW_SOURCES and bool(np.isin(patches, labels[masked]).all())


def _levelled(weight: Array, pixels: Image) -> Array:
    """Relative weights, scaled to about the inverse variance of the pixels."""
    root = np.sqrt(np.where(weight > 0, weight, np.nan), dtype=float)
    return (root / (scatter(differences(pixels, 2) * root) or np.nanmedian(root))) ** 2
