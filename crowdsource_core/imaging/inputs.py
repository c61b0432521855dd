"""From what a user gives to a field: each image's pixels, band and PSF, and its grid."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np

from crowdsource_core.errors import InputError
from crowdsource_core.limits import check_image_size

from .field import Field
from .grids.plane import Grid, grids_of
from .names import band_names, usual_names
from .pixels.objects import is_one_image, layers_of
from .pixels.reading import Band, BandInputs, read_bands
from .psf.given import GivenPsf, check_sampling
from .psf.objects import psfs_of
from .psf.widths import measure_widths
from .surveys import survey_of
from .wise import recognise

_NUMBERS = "fwhm", "oversampling", "saturation", "zero_point"


def read_field(images: Any, bands: Sequence[str] | None, **known: Any) -> tuple[Field, list[Grid]]:
    """`known` holds the options of `fit_images` that describe the images."""
    listed = [images] if is_one_image(images) else list(images)
    _check_options(listed, **known)
    layers = [layer for number, each in enumerate(listed, 1) for layer in layers_of(each, f"image {number}")]
    check_image_size(layers[0].name, 1, 1, count := len(layers))
    names = None if bands is None else band_names(bands, count)
    for name in ("invvar", "sigma"):  # a number with a unit is converted as a map with that unit is
        if isinstance(value := known[name], u.Quantity) and value.isscalar:
            known[name] = [np.full(layer.shape, value.value) * value.unit for layer in layers]
    options = {
        name: _for_each(name, value, count, psfs_of if name == "psf" else layers_of)
        for name, value in known.items()
    }
    read = read_bands(list(map(BandInputs, layers, *(options[name] for name in BandInputs._fields[1:]))))

    wise, surveys = recognise(layers, read, names), [survey_of(band.header) for band in read]
    read = [
        each.calibrated(band) if (each := of_wise or survey) else band
        for band, of_wise, survey in zip(read, wise, surveys, strict=True)
    ]
    grids = grids_of(read)
    arcsec = [grid.arcsec for grid in grids]
    given = [
        file and _placed(file(band, pixel), sampling, band)
        for file, sampling, band, pixel in zip(
            options["psf"], options["oversampling"], read, arcsec, strict=True
        )
    ]
    if known["psf"] is None and known["fwhm"] is None:
        given = [each.psf() if each else None for each in wise]
    usual = [
        survey.usual_psf(pixel) if survey and pixel else None
        for survey, pixel in zip(surveys, arcsec, strict=True)
    ]
    widths, narrowness, given = measure_widths(
        read, given, options["fwhm"], usual, [grid.scale for grid in grids]
    )
    stated = [
        each.name if each else survey and survey.band for each, survey in zip(wise, surveys, strict=True)
    ]
    _check_distinct(names := names or usual_names(layers, stated), read)
    return Field(names, read, given, widths, narrowness, wise, surveys), grids


def _check_distinct(names: Sequence[str], bands: Sequence[Band]) -> None:
    """The noise of an exposure that is counted twice would pass for sources."""
    for (name, band), (other_name, other) in combinations(zip(names, bands, strict=True), 2):
        if name == other_name and np.array_equal(band.pixels, other.pixels, equal_nan=True):
            raise InputError(f"{other.name}: has the same pixels as {band.name}; name each exposure once")


def _placed(psf: GivenPsf, sampling: float | None, band: Band) -> GivenPsf | None:
    rows, columns = band.pixels.shape
    oversampling = psf.oversampling if sampling is None else check_sampling(sampling)
    return replace(psf, oversampling=oversampling, place=(columns / 2, rows / 2))


def _check_options(images: Sequence[Any], **options: Any) -> None:
    if not images:
        raise InputError("no image was named")
    check_image_size(
        str(images[0]) if isinstance(images[0], str | os.PathLike) else "the images", 1, 1, len(images)
    )
    if isinstance(images[0], Real) or not is_one_image(images[0]):
        raise InputError("the images must be arrays, and not lists of numbers: use numpy.array")
    for first, second in (("invvar", "sigma"), ("psf", "fwhm")):
        if options[first] is not None and options[second] is not None:
            raise InputError(f"give {first} or {second}, not both")
    if options["oversampling"] is not None and options["psf"] is None:
        raise InputError("oversampling describes a PSF file, but none was given")


def _for_each(name: str, value: Any, count: int, opened: Callable[[Any, str], list[Any]]) -> list[Any]:
    """An option's value for each image. A file or a cube may hold several."""
    values: list[Any] = []
    for each in [value] if is_one_image(value) else value:
        is_number = isinstance(each, Real) and not isinstance(each, bool | np.bool_)
        if name in _NUMBERS and not (is_number or each is None):
            raise InputError(f"{name} must be a plain number, or one for each image, not {each!r}")
        values += (
            [each] if each is None or (is_number and name not in ("psf", "mask")) else opened(each, name)
        )
    if len(values) not in (1, count):
        raise InputError(
            f"{name} has {len(values)} values for {count} images: give one for each, or one for all"
        )
    return values * (count // len(values))
