"""From FITS files to a catalog."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from crowdsource_core.catalog.provenance import provenance, with_provenance
from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.fit import FitSettings, fit_image
from crowdsource_core.fit.kernels.blas import one_blas_thread
from crowdsource_core.io.headers import to_cards
from crowdsource_core.io.text import counted
from crowdsource_core.limits import check_image_size

from .bootstrap import Bootstrap, bootstrap
from .catalog import band_names, build_catalog, usual_names
from .field import Field
from .pixels.layers import FileName, find_layers
from .pixels.reading import Band, BandInputs, read_bands
from .pixels.zero_points import NANOMAGGY
from .psf.bands import psf_model, stamps_of
from .psf.files import read_psfs
from .psf.given import GivenPsf, check_sampling
from .psf.widths import choose_binning, measure_widths
from .quality_warnings import quality_warnings
from .result import ImageFit
from .wise import recognise


@one_blas_thread()
def fit_files(
    images: FileName | Sequence[FileName],
    *,
    invvar: FileName | float | Sequence[FileName | float] | None = None,
    sigma: FileName | float | Sequence[FileName | float] | None = None,
    psf: FileName | Sequence[FileName] | None = None,
    fwhm: float | Sequence[float] | None = None,
    oversampling: float | Sequence[float] | None = None,
    saturation: float | Sequence[float] | None = None,
    mask: FileName | Sequence[FileName] | None = None,
    zero_point: float | Sequence[float] | None = None,
    bands: Sequence[str] | None = None,
    settings: FitSettings | None = None,
    threads: int = 1,
) -> ImageFit:
    """Fit FITS images on one pixel grid, as the bands of one field.

    Each plane of a cube is a band. Each option about the images is one value for all bands, or one for
    each.

    Args:
        images: File names, which may name an HDU as in "image.fits[SCI]".
        invvar, sigma: A map or a number, for 1/σ² or σ in the image's units. With neither, the file's own
            extensions give the noise, or else it is measured.
        psf: A file with an image, a grid of them, or a PSFEx model. By default it is built from the stars.
        fwhm: A first guess at the stars' width, in pixels.
        oversampling: The PSF's pixels across one of the image's.
        saturation: The level from which a pixel gets no weight; by default the header's SATURATE.
        mask: An image that is 0 at the good pixels.
        zero_point: The magnitude of a unit flux, in place of the header's.
        bands: The names that end the columns, as in `flux_g`.
        settings: How to fit; by default `FitSettings()`.
        threads: How many subregions to fit at once.

    Example:
        >>> fitted = fit_files(["g.fits", "r.fits"], bands=["g", "r"])
        >>> "flux_r" in fitted.table.column_names, fitted.residual.shape
        (True, (2, 128, 128))
    """
    files = [images] if isinstance(images, str | os.PathLike) else list(images)
    settings = settings or FitSettings()
    _check_options(files, invvar=invvar, sigma=sigma, psf=psf, fwhm=fwhm, oversampling=oversampling)
    layers = [layer for name in files for layer in find_layers(name)]
    settings.detection_colours(count := len(layers))
    names = None if bands is None else band_names(bands, count)
    inputs = {
        "invvar": invvar,
        "sigma": sigma,
        "mask": mask,
        "saturation": saturation,
        "zero_point": zero_point,
    }
    read = read_bands(
        list(map(BandInputs, layers, *(_for_each(*option, count) for option in inputs.items())))
    )

    wise = recognise(layers, read, names)
    read = [known.calibrated(band) if known else band for band, known in zip(read, wise, strict=True)]
    astrometry = next((band.astrometry for band in read if band.astrometry), None)
    files_of_psfs, samplings = (
        _for_each("psf", psf, count, read_psfs),
        _for_each("oversampling", oversampling, count),
    )
    given = [
        file and _placed(file(band, astrometry.pixel_arcsec if astrometry else None), sampling, band)
        for file, sampling, band in zip(files_of_psfs, samplings, read, strict=True)
    ]
    if psf is None and fwhm is None:
        given = [known.psf() if known else None for known in wise]
    widths, given = measure_widths(read, given, _for_each("fwhm", fwhm, count))
    names = names or usual_names(layers, wise)
    return _fit(
        Field(names, read, given, widths, choose_binning(read, widths), astrometry, wise), settings, threads
    )


def _placed(psf: GivenPsf, sampling: float | None, band: Band) -> GivenPsf | None:
    rows, columns = band.pixels.shape
    oversampling = psf.oversampling if sampling is None else check_sampling(sampling)
    return replace(psf, oversampling=oversampling, place=(columns / 2, rows / 2))


def _fit(field: Field, settings: FitSettings, threads: int) -> ImageFit:
    learnt = bootstrap(field.planes(), settings, threads)
    for message in quality_warnings(field, learnt):
        warnings.warn(message, InputWarning, stacklevel=4)
    settings = learnt.suited(settings)
    fitted = fit_image(
        learnt.observation, psf_model(learnt.psfs), settings, threads=threads, keep_images=True
    )
    assert fitted.model is not None and fitted.sky is not None and fitted.defects is not None
    bands = {name: _describe(field, learnt, band) for band, name in enumerate(field.names)}
    record = provenance(settings, binning=field.binning, bands=bands)
    data = field.in_file_units(
        [band.pixels for band in field.bands], [band.scale for band in field.bands], has_sky=True
    )
    return ImageFit(
        table=with_provenance(build_catalog(field, learnt, fitted.columns), record),
        bands=tuple(field.names),
        data=data,
        model=field.restored(fitted.model),
        sky=field.restored(fitted.sky, has_sky=True),
        used=field.restored_masks((learnt.observation.weight > 0) & ~fitted.defects) & np.isfinite(data),
        psf=stamps_of(learnt.psfs),
        headers=tuple(to_cards(band.header) for band in field.bands),
    )


def _describe(field: Field, learnt: Bootstrap, band: int) -> dict[str, Any]:
    """What was given and what was measured, in the file's own pixels and units."""
    noise, psf, unit = learnt.noise[band], field.psfs[band], float(field.units[band])
    read, count = field.bands[band], len(learnt.stars[band].x)
    origin = f"built from {counted(count, 'star')}" if count else "a Moffat profile"
    if psf:
        origin = psf.name + f", oversampled {psf.oversampling or 1:.3g} times" * (psf.light == 1)
        origin += ", changing across the image" * bool(psf.mixture)
    variance = noise.background[learnt.observation.weight[band] > 0]
    record = {
        "file": read.name,
        "survey": "unWISE" if field.wise[band] else None,
        "extensions": read.companions,
        "psf": origin,
        "fwhm": learnt.stars[band].fwhm * field.binning if count else field.widths[band],
        "noise": "measured" if read.variance is None else "given",
        "correlated": noise.flux_factor > 1,
        "sigma": float(np.median(variance)) ** 0.5 * unit / field.binning if variance.size else None,
        "shot_noise": noise.shot * unit,
    }
    if not read.zero_point:
        return record
    magnitude, source, system, _ = read.zero_point
    of_fluxes = NANOMAGGY if read.in_nanomaggies else magnitude
    return record | {"zero_point": of_fluxes, "zero_point_from": source, "system": system}


def _check_options(files: Sequence[FileName], **options: Any) -> None:
    if not files:
        raise InputError("no image was named")
    check_image_size(str(files[0]), 1, 1, len(files))
    for first, second in (("invvar", "sigma"), ("psf", "fwhm")):
        if options[first] is not None and options[second] is not None:
            raise InputError(f"give {first} or {second}, not both")
    if options["oversampling"] is not None and options["psf"] is None:
        raise InputError("oversampling describes a PSF file, but none was given")


def _for_each(
    name: str, value: Any, count: int, opened: Callable[[FileName], list[Any]] = find_layers
) -> list[Any]:
    """An option's value for each band. A file may hold several."""
    listed = [value] if value is None or isinstance(value, os.PathLike) or np.isscalar(value) else value
    values = [
        part for each in listed for part in (opened(each) if isinstance(each, str | os.PathLike) else [each])
    ]
    if len(values) not in (1, count):
        raise InputError(
            f"{name} has {len(values)} values for {count} images: give one for each, or one for all"
        )
    return values * (count // len(values))
