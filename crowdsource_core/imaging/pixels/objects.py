"""Images that are already in memory: arrays, masked arrays, quantities, HDUs and NDData."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS

from crowdsource_core.errors import InputError
from crowdsource_core.io.fits_image import FitsImage, ImageHdu, linear_pixels
from crowdsource_core.io.headers import inherited, mended
from crowdsource_core.limits import check_image_size

from .companions import COMPANIONS
from .layers import Layer, find_layers

_KINDS = "a 2-D array, a masked array, an HDU, an NDData, a CCDData or the name of a FITS file"


def is_one_image(value: Any) -> bool:
    """Whether a value is no list of images or of numbers."""
    is_vector = isinstance(value, np.ndarray) and value.ndim == 1
    return isinstance(value, fits.HDUList) or not (is_vector or isinstance(value, list | tuple))


def layers_of(value: Any, name: str) -> list[Layer]:
    """The image that an argument holds or names, or each plane if it is a cube."""
    if isinstance(value, str | os.PathLike):
        return find_layers(value)
    data, header, wcs, companions = _parts(value, name)
    if np.ndim(data) not in (2, 3) or np.asarray(data).dtype.kind not in "biuf":
        found = (
            f"has the shape {np.shape(data)}"
            if isinstance(data, np.ndarray)
            else f"is a {type(value).__name__}"
        )
        raise InputError(f"{name} {found}, but must be {_KINDS}")
    planes, rows, columns = (1, *np.shape(data))[-3:]
    check_image_size(name, rows, columns, planes)
    if (unit := getattr(value, "unit", None)) is not None:
        header["BUNIT"] = unit.to_string()
    pixels = np.asarray(data).reshape(planes, rows, columns)
    for mask in (getattr(data, "mask", None), getattr(value, "mask", None)):
        if mask is not None and np.any(mask):
            pixels = np.where(np.broadcast_to(mask, np.shape(data)).reshape(pixels.shape), np.nan, pixels)
    image = FitsImage(name, header, pixels)
    others = {
        kind: FitsImage(
            f"{name}'s {kind}", cards, np.broadcast_to(plane, np.shape(data)).reshape(pixels.shape)
        )
        for kind, (plane, cards) in companions.items()
    }
    hdu = ImageHdu(0, header, pixels.shape, is_first=True)
    return [Layer(Path(name), hdu, plane, (image, others), wcs) for plane in range(len(pixels))]


def _parts(value: Any, name: str) -> tuple[Any, fits.Header, WCS | None, dict[str, tuple[Any, fits.Header]]]:
    """The data, the header, any WCS apart from that, and the companions by the names of FITS extensions."""
    if isinstance(value, fits.HDUList):
        hdu = next((each for each in value if each.is_image and each.data is not None), value[0])
        data, header, *_ = _parts(hdu, name)
        own = [each for each in value if each is not hdu and each.name in COMPANIONS and each.ver == hdu.ver]
        companions = {
            each.name: (each.data, each.header) for each in own if np.shape(each.data) == np.shape(data)
        }
        return data, header if hdu is value[0] else inherited(header, value[0].header), None, companions
    if isinstance(value, fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU):
        data, header = value.data, mended(value.header)
        try:
            return data if data is None else linear_pixels(header, data), header, None, {}
        except ValueError as error:
            raise InputError(f"{name}: {error}") from None
    if not isinstance(value, NDData):
        return value, fits.Header(), None, {}
    header = mended(value.meta) if isinstance(value.meta, fits.Header) else _header_of(value.meta)
    if (wcs := getattr(value.wcs, "low_level_wcs", value.wcs)) is not None:
        if not isinstance(wcs, WCS):
            raise InputError(f"{name}: its WCS is a {type(wcs).__name__}, but must be an astropy.wcs.WCS")
        header.update(wcs.to_header(relax=True))
    if (errors := value.uncertainty) is None:
        return value.data, header, wcs, {}
    cards = fits.Header({"UTYPE": type(errors).__name__, "BUNIT": str(errors.unit or "")})
    return value.data, header, wcs, {"UNCERT": (errors.array, cards)}


def _header_of(meta: dict[Any, Any]) -> fits.Header:
    """The entries that a FITS card can hold."""
    return fits.Header(
        (key.upper(), value)
        for key, value in meta.items()
        if isinstance(key, str) and key.isascii() and key.isidentifier() and len(key) <= 8
        if (isinstance(value, str) and value.isascii() and value.isprintable())
        or (isinstance(value, int | float | np.number) and np.isfinite(value))
    )
