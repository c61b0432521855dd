"""PSFEx models: as the program writes them, or merged into a row for each chip by the Legacy Surveys."""

import re
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from crowdsource_core.arrays import Array
from crowdsource_core.errors import InputError
from crowdsource_core.io.fits_image import Extension
from crowdsource_core.io.headers import mended

from ..pixels.reading import Band
from .given import GivenPsf, check_sampling, checked_stamp

Model = Mapping[str, Any]
"""The keywords and the columns of one chip, by their names in capitals."""

_MASK = "PSF_MASK"
_CHIP_KEYWORDS = "CCDNAME", "EXTNAME", "DETPOS"
_POSITION = re.compile(r"([XY])\w*_IMAGE\w*")


def psfex_models(path: Path, wanted: int | Extension | None) -> list[Model]:
    """The PSFEx models in a file; none if it is anything else, which the reader of images will explain."""
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as hdus:
            if hdus[0].header.get("NAXIS"):
                return []
            key = (wanted.name, wanted.version or 1) if isinstance(wanted, Extension) else wanted
            chosen = hdus if key is None or key == ("PSF_DATA", 1) else [hdus[key]]
            tables = [hdu for hdu in chosen if isinstance(hdu, fits.BinTableHDU) and _MASK in _names(hdu)]
            return [
                dict(mended(hdu.header)) | dict(zip(_names(hdu), row, strict=True))
                for hdu in tables
                for row in hdu.data
            ]
    except (OSError, LookupError):
        return []
    except (ValueError, TypeError, EOFError) as error:
        raise InputError(f"{path}: not a whole PSFEx model ({error})") from None


def psfex_psf(path: Path, models: Sequence[Model], band: Band) -> GivenPsf:
    """The model of an image's chip."""
    try:
        return _given_psf(str(path), _of_chip(path, models, band))
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise InputError(f"{path}: not a whole PSFEx model ({error})") from None


def _names(hdu: fits.BinTableHDU) -> list[str]:
    return [name.upper() for name in hdu.columns.names]


def _of_chip(path: Path, models: Sequence[Model], band: Band) -> Model:
    if len(models) == 1:
        return models[0]
    if not all("CCDNAME" in model for model in models):
        raise InputError(f"{path}: it has models of {len(models)} chips; name one, as in '{path}[1]'")
    names = {str(band.header.get(keyword)).strip().upper() for keyword in _CHIP_KEYWORDS}
    own = [model for model in models if model["CCDNAME"].strip().upper() in names]
    if len(own) > 1:
        own = [model for model in own if model.get("EXPNUM") == band.header.get("EXPNUM")]
    if len(own) != 1:
        raise InputError(
            f"{path}: it has models of {len(models)} chips, but the CCDNAME or EXTNAME of {band.name}"
            f" does not name one of them, such as {models[0]['CCDNAME'].strip()}"
        )
    return own[0]


def _given_psf(name: str, model: Model) -> GivenPsf:
    """A PSFEx model, whose planes are the terms of a polynomial in x and y, counted from 1."""
    planes = np.asarray(model[_MASK], float)
    if planes.ndim == 1:
        planes = planes.reshape(-1, model["PSFAXIS2"], model["PSFAXIS1"])
    # A merged file pads each chip's planes to the largest.
    box = (slice(model.get(f"PSFAXIS{axis}")) for axis in (3, 2, 1))
    planes = np.nan_to_num(planes.reshape(-1, *planes.shape[-2:])[*box], posinf=0, neginf=0)
    checked_stamp(name, planes[0])
    sampling = check_sampling(1 / (float(model["PSF_SAMP"]) or 1))
    if len(planes) == 1 or not any(model.get(f"POLDEG{group}") for group in (1, 2)):
        return GivenPsf(name, planes[:1], sampling, is_effective=True)
    axes = [axis for axis in range(1, 5) if str(model.get(f"POLNAME{axis}", "")).strip()]
    context = [model[f"POLNAME{axis}"].strip() for axis in axes]
    if not all(found := list(map(_POSITION.fullmatch, context))):
        raise InputError(f"{name}: its PSF varies with {', '.join(context)}; only x and y serve")
    groups = np.array([model.get(f"POLGRP{axis}", 1) for axis in axes])
    degrees = {group: int(model[f"POLDEG{group}"]) for group in groups}
    # The first variable's power changes fastest, and those of a group add up to at most its degree.
    every = np.array(list(product(*(range(degrees[group] + 1) for group in groups[::-1]))))[:, ::-1]
    powers = every[np.all([every[:, groups == group].sum(1) <= most for group, most in degrees.items()], 0)]
    if len(powers) != len(planes):
        raise ValueError(f"{len(planes)} planes for a polynomial of degree {max(degrees.values())}")
    zero, scale = (
        np.array([model[f"{card}{axis}"] for axis in axes], float) for card in ("POLZERO", "POLSCAL")
    )
    is_y = np.array([each[1] == "Y" for each in found if each])
    return GivenPsf(name, planes, sampling, partial(_monomials, powers, is_y, zero, scale), is_effective=True)


def _monomials(powers: Array, is_y: Array, zero: Array, scale: Array, x: float, y: float) -> Array:
    return np.prod(((np.where(is_y, y, x) + 1 - zero) / scale) ** powers, axis=1)
