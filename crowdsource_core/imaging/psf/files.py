"""A user's PSF file: an image, a grid as WebbPSF or photutils writes one, or a PSFEx model."""

import re
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits

from crowdsource_core.arrays import Array
from crowdsource_core.errors import InputError
from crowdsource_core.io.fits_header import Header, header_values
from crowdsource_core.io.fits_image import Extension, FitsImage
from crowdsource_core.limits import MOST_BANDS

from ..pixels.layers import FileName, open_image, path_and_hdu
from .given import GivenPsf

_OVERSAMPLING_KEYWORDS = ("OVERSAMP", "OVSAMP", "OSAMP", "PRFXRSMP")
_ARCSEC_KEYWORDS = ("SECPIX", "PIXSCALE", "PIXELSCL", "PIXSCAL1")
_SAMPLINGS = 0.2, 100
_PSFEX = "PSF_DATA"


def read_psfs(name: FileName, image_arcsec: float | None) -> list[GivenPsf]:
    """One PSF; or one for each plane, of a cube that is no grid."""
    if model := _psfex_model(*path_and_hdu(name)):
        return [model]
    file, _ = open_image(name, cubes=True)
    planes, sampling = _finite(file.pixels), _stated_sampling(file.header, image_arcsec)
    for plane in planes:
        _check(file.name, plane)
    planes /= planes.sum((1, 2), keepdims=True)
    if len(planes) > 1 and (places := _grid_places(file)) is not None:
        mixture = partial(_bilinear, places)
        is_standard = "NXPSFS" in file.header  # which is always sampled four times
        return [
            GivenPsf(file.name, planes, sampling or (4 if is_standard else None), mixture, is_effective=True)
        ]
    if len(planes) > MOST_BANDS:
        raise InputError(f"{file.name}: {len(planes)} PSFs, but no DET_YX0 or the like says where they lie")
    return [GivenPsf(file.name, plane[None], sampling) for plane in planes]


def check_sampling(oversampling: float) -> float:
    if not _SAMPLINGS[0] <= oversampling <= _SAMPLINGS[1]:
        raise InputError(
            f"the oversampling must be from {_SAMPLINGS[0]} to {_SAMPLINGS[1]}, not {oversampling}"
        )
    return oversampling


def _finite(pixels: Array) -> Array:
    return np.nan_to_num(pixels.astype(float), posinf=0, neginf=0)


def _check(name: str, pixels: Array) -> None:
    if min(pixels.shape) < 3 or not pixels.sum() > 0:
        raise InputError(f"{name}: not a PSF (it needs 3×3 pixels or more, with a positive sum)")
    if np.median(pixels) * pixels.size > 0.8 * pixels.sum() and min(pixels.shape) > 9:
        raise InputError(f"{name}: not a PSF (most of its light is a flat background)")


def _grid_places(file: FitsImage) -> Array | None:
    """The x and y of each plane, from 0."""
    header, count = file.header, len(file.pixels)
    try:
        if "DET_YX0" in header:
            places = [
                re.findall(r"(?<![\w.])-?\d+\.?\d*", str(header[f"DET_YX{i}"]))[::-1] for i in range(count)
            ]
        elif "NXPSFS" in header:
            xs, ys = (
                [float(header[f"{card}{i + 1:02d}"]) - 1 for i in range(int(header[number]))]
                for card, number in (("IPSFX", "NXPSFS"), ("JPSFY", "NYPSFS"))
            )
            places = [[x, y] for y in ys for x in xs]
        else:
            return None
        found = np.array(places, float).reshape(count, 2)
    except (KeyError, ValueError):
        raise InputError(f"{file.name}: its header does not place each of its {count} PSFs") from None
    if not len(np.unique(found, axis=0)) == count == np.prod([len(np.unique(along)) for along in found.T]):
        raise InputError(f"{file.name}: its PSFs do not lie on a rectangular grid")
    return found


def _bilinear(places: Array, x: float, y: float) -> Array:
    """Beyond the grid, the PSF is that at its edge."""
    weights = np.ones(len(places))
    for along, here in zip(places.T, (x, y), strict=True):
        nodes = np.unique(along)
        weights *= [np.interp(here, nodes, nodes == node) for node in along]
    return weights


def _psfex_model(path: Path, wanted: int | Extension | None) -> GivenPsf | None:
    """None if the file is anything else, of which the reader of images will then say what is wrong."""
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as hdus:
            models = [n for n, hdu in enumerate(hdus[:2] if wanted is None else hdus) if hdu.name == _PSFEX]
            if not models or wanted not in (None, *models):
                return None
            if wanted is None and len(hdus) > 2:
                raise InputError(f"{path}: it has models of {len(hdus) - 1} chips; name one, as in {path}[1]")
            hdu = hdus[wanted if isinstance(wanted, int) else models[0]]
            return _from_psfex(str(path), header_values(hdu.header.tostring()), _finite(hdu.data["PSF_MASK"]))
    except InputError:
        raise
    except OSError:
        return None
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise InputError(f"{path}: not a whole PSFEx model ({error})") from None


def _from_psfex(name: str, header: Header, mask: Array) -> GivenPsf:
    """Its planes are the terms of a polynomial in x and y, counted from 1, with x's power the faster."""
    planes = mask.reshape([int(header[f"PSFAXIS{axis}"]) for axis in (3, 2, 1)])
    _check(name, planes[0])
    sampling = check_sampling(1 / (float(header["PSF_SAMP"]) or 1))
    context = [str(header[f"POLNAME{axis + 1}"]) for axis in range(int(header.get("POLNAXIS", 0)))]
    if len(planes) == 1:
        return GivenPsf(name, planes, sampling, is_effective=True)
    if not re.fullmatch(r"X\w*_IMAGE\w* Y\w*_IMAGE\w*", " ".join(context)) or header.get("POLNGRP", 1) != 1:
        raise InputError(
            f"{name}: its PSF varies with {', '.join(context)}; only one polynomial in x and y serves"
        )
    degree = int(header["POLDEG1"])
    powers = [(i, j) for j in range(degree + 1) for i in range(degree + 1 - j)]
    if len(powers) != len(planes):
        raise ValueError(f"{len(planes)} planes for a polynomial of degree {degree}")
    zero, scale = ([float(header[f"{card}{axis}"]) for axis in (1, 2)] for card in ("POLZERO", "POLSCAL"))
    return GivenPsf(name, planes, sampling, partial(_monomials, powers, zero, scale), is_effective=True)


def _monomials(
    powers: Sequence[tuple[int, int]], zero: Sequence[float], scale: Sequence[float], x: float, y: float
) -> Array:
    return np.prod(((np.array([x, y]) + 1 - zero) / scale) ** np.array(powers), axis=1)


def _stated_sampling(header: Header, image_arcsec: float | None) -> float | None:
    numbers = {keyword: value for keyword, value in header.items() if isinstance(value, float) and value}
    stated = [numbers[keyword] for keyword in _OVERSAMPLING_KEYWORDS if keyword in numbers]

    def scale(prefix: str, diagonal: float) -> float:
        matrix = [[numbers.get(f"{prefix}{i}_{j}", diagonal * (i == j)) for j in (1, 2)] for i in (1, 2)]
        return float(np.sqrt(abs(np.linalg.det(matrix))))

    degrees = scale("CD", 0) or scale("PC", 1) * numbers.get("CDELT2", 0)
    arcsec = [*(numbers.get(keyword) for keyword in _ARCSEC_KEYWORDS), 3600 * degrees]
    stated += [image_arcsec / abs(each) for each in arcsec if each and image_arcsec]
    for sampling in stated:
        if _SAMPLINGS[0] <= sampling <= _SAMPLINGS[1]:
            return round(sampling) if abs(round(sampling) / sampling - 1) < 0.005 else sampling
    return None
