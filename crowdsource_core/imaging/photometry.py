"""From FITS files to a catalog."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from crowdsource_core import __version__
from crowdsource_core.catalog.files import with_provenance
from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.fit import FitSettings, fit_image
from crowdsource_core.io.text import counted
from crowdsource_core.limits import check_image_size

from .bootstrap import Bootstrap, bootstrap
from .catalog import band_names, build_catalog
from .doubts import doubts
from .field import Field
from .pixels.reading import FileName, read_bands
from .psf.given import read_psf
from .psf.widths import choose_binning, measure_widths
from .result import ImageFit


def fit_files(
    images: FileName | Sequence[FileName],
    *,
    invvar: FileName | float | Sequence[FileName | float] | None = None,
    sigma: FileName | float | Sequence[FileName | float] | None = None,
    psf: FileName | Sequence[FileName] | None = None,
    fwhm: float | Sequence[float] | None = None,
    oversampling: float | Sequence[float] | None = None,
    saturation: float | Sequence[float] | None = None,
    bands: Sequence[str] | None = None,
    settings: FitSettings | None = None,
    threads: int = 1,
) -> ImageFit:
    """Fit FITS images on one pixel grid, as the bands of one field.

    Each option is one value for all images, or a value for each. Without `invvar` or `sigma` the noise is
    measured. Without `psf` it is built from the stars, for which `fwhm`, in pixels, is a first guess.
    """
    files = [images] if isinstance(images, str | os.PathLike) else list(images)
    settings = settings or FitSettings()
    _check_options(files, settings, invvar=invvar, sigma=sigma, psf=psf, fwhm=fwhm, oversampling=oversampling)
    names, count = band_names(bands, len(files)), len(files)

    def each(name: str, value: Any) -> list[Any]:
        return _one_for_each(name, value, count)

    read = read_bands(files, each("invvar", invvar), each("sigma", sigma), each("saturation", saturation))
    astrometry = next((band.astrometry for band in read if band.astrometry), None)
    arcsec = astrometry.pixel_arcsec if astrometry else None
    given = [
        None if name is None else read_psf(name, sampling, arcsec)
        for name, sampling in zip(each("psf", psf), each("oversampling", oversampling), strict=True)
    ]
    widths, given = measure_widths(read, given, each("fwhm", fwhm))
    return _fit(
        Field(names, read, given, widths, choose_binning(read, widths), astrometry), settings, threads
    )


def _fit(field: Field, settings: FitSettings, threads: int) -> ImageFit:
    learnt = bootstrap(field.planes(), settings, threads)
    for message in doubts(field, learnt):
        warnings.warn(message, InputWarning, stacklevel=3)
    settings = learnt.suited(settings)
    fitted = fit_image(learnt.observation, learnt.psf, settings, threads=threads, keep_images=True)
    assert fitted.model is not None and fitted.sky is not None and fitted.defects is not None
    record = {
        "software_version": __version__,
        "fit": asdict(settings),
        "binning": field.binning,
        "bands": {name: _describe(field, learnt, band) for band, name in enumerate(field.names)},
    }
    data = np.array([band.pixels * band.scale for band in field.bands])
    return ImageFit(
        table=with_provenance(build_catalog(field, learnt, fitted.columns), record),
        bands=tuple(field.names),
        data=data,
        model=field.restored(fitted.model),
        sky=field.restored(fitted.sky),
        used=field.restored_masks((learnt.observation.weight > 0) & ~fitted.defects) & np.isfinite(data),
        psf=learnt.psf,
        headers=tuple(band.cards for band in field.bands),
    )


def _describe(field: Field, learnt: Bootstrap, band: int) -> dict[str, Any]:
    """What was given and what was measured, in the file's own pixels and units."""
    noise, psf, unit = learnt.noise[band], field.psfs[band], float(field.units[band])
    count = len(learnt.stars[band].x)
    built = f"built from {counted(count, 'star')}" if count else "a Moffat profile"
    variance = noise.background[learnt.observation.weight[band] > 0]
    return {
        "file": field.bands[band].name,
        "psf": f"{psf.name}, oversampled {psf.oversampling or 1:.3g} times" if psf else built,
        "fwhm": learnt.stars[band].fwhm * field.binning if count else field.widths[band],
        "noise": "measured" if field.bands[band].variance is None else "given",
        "correlated": noise.flux_factor > 1,
        "sigma": float(np.median(variance)) ** 0.5 * unit / field.binning if variance.size else None,
        "shot_noise": noise.shot * unit,
    }


def _check_options(files: Sequence[FileName], settings: FitSettings, **options: Any) -> None:
    if not files:
        raise InputError("no image was named")
    check_image_size(str(files[0]), 1, 1, len(files))
    settings.detection_colours(len(files))
    for first, second in (("invvar", "sigma"), ("psf", "fwhm")):
        if options[first] is not None and options[second] is not None:
            raise InputError(f"give {first} or {second}, not both")
    if options["oversampling"] is not None and options["psf"] is None:
        raise InputError("oversampling describes a PSF file, but none was given")


def _one_for_each(name: str, value: Any, count: int) -> list[Any]:
    values = (
        [value]
        if value is None or isinstance(value, str | os.PathLike) or np.isscalar(value)
        else list(value)
    )
    if len(values) not in (1, count):
        raise InputError(
            f"{name} has {len(values)} values for {count} images: give one for each, or one for all"
        )
    return values * (count // len(values))
