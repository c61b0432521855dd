"""From a user's images to a catalog."""

import warnings
from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np

from crowdsource_core.catalog.provenance import provenance, with_provenance
from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.fit import FitSettings
from crowdsource_core.fit.kernels.blas import one_blas_thread
from crowdsource_core.io.user_columns import with_user_columns

from .bootstrap import bootstrap
from .catalog import build_catalog
from .field import Field
from .grids.grouping import group_images
from .grids.plane import Grid
from .groups import Group
from .inputs import read_field
from .priors import place_priors, read_priors
from .quality_warnings import quality_warnings
from .record import describe_bands
from .result import ImageFit
from .sequence import fit_in_turn

_MOST_APERTURES = 32


@one_blas_thread()
def fit_images(
    images: Any,
    *,
    invvar: Any = None,
    sigma: Any = None,
    psf: Any = None,
    fwhm: float | Sequence[float] | None = None,
    oversampling: float | Sequence[float] | None = None,
    saturation: float | Sequence[float] | None = None,
    mask: Any = None,
    zero_point: float | Sequence[float] | None = None,
    bands: Sequence[str] | None = None,
    priors: Any = None,
    apertures: Any = None,
    settings: FitSettings | None = None,
    threads: int = 1,
) -> ImageFit:
    """Fit images of one field, each on its own grid, and measure what is not given.

    Each plane of a cube is an image. Each option about the images is one value for all, or a list with one
    for each. Wherever an array will do, so will an HDU or the name of a FITS file.

    Args:
        images: One image or a list: 2-D arrays, masked arrays, HDUs, `NDData` or `CCDData`, with any mask,
            uncertainty, unit and WCS. A file's name may name an HDU, as in "image.fits[SCI]".
        invvar, sigma: A map or a number, for 1/σ² or σ in the image's units. With neither, the image's own
            uncertainty gives the noise, or else it is measured.
        psf: An array, an astropy kernel, a photutils model, or a file with a grid or a PSFEx model. By
            default it is built from the stars.
        fwhm: A first guess at the stars' width, in pixels.
        oversampling: The PSF's pixels across one of the image's.
        saturation: The level from which a pixel gets no weight; by default the header's SATURATE.
        mask: An image that is 0 or False at the good pixels.
        zero_point: The magnitude of a unit flux, in place of the header's.
        bands: The names that end the columns, as in `flux_g`. Images of one name share one flux.
        priors: A table, a file or a SkyCoord of the sources to measure, in place of those that are found.
        apertures: The radii of apertures, as angles or in arcseconds; in pixels if there is no WCS.
        settings: How to fit; by default `FitSettings()`.
        threads: How many subregions to fit at once.

    Returns:
        A fit whose `catalog` is a QTable, with a row for each source or for each prior.

    Example:
        >>> from astropy.io import fits
        >>> fitted = fit_images([fits.getdata("g.fits"), fits.getdata("r.fits")], bands=["g", "r"])
        >>> fitted.catalog["x"].unit, fitted.residual.shape
        (Unit("pix"), (2, 128, 128))
    """
    if not isinstance(settings := settings or FitSettings(), FitSettings):
        raise InputError(f"settings must be a FitSettings, not {settings!r}")
    table = None if priors is None else read_priors(priors)
    of_noise = {"invvar": invvar, "sigma": sigma, "mask": mask, "saturation": saturation}
    field, grids = read_field(
        images, bands, psf=psf, fwhm=fwhm, oversampling=oversampling, zero_point=zero_point, **of_noise
    )
    settings.detection_colours(len(grids))
    radii, (members, offsets) = _radii(apertures, grids), group_images(field, grids)
    groups = [_group(field, grids, each, settings, threads) for each in members]
    first = next(group for group in groups if 0 in group.images)
    given = None if table is None else place_priors(table, first, groups)
    fitted = fit_in_turn(groups, None if given is None else given.known, threads)

    catalog, scales = build_catalog(field, fitted, given, radii)
    record = provenance(
        groups[0].settings if len(groups) == 1 else settings,
        binning=first.field.binning,
        bands=describe_bands(field, [fit.group for fit in fitted.fits], offsets, scales),
        apertures=radii,
    )
    catalog = catalog if given is None else with_user_columns(catalog, given.columns)
    return ImageFit.of(with_provenance(catalog, record), field, fitted.fits)


fit_files = fit_images
"""The same call, under the name that suits FITS files."""


def _group(
    whole: Field, grids: Sequence[Grid], images: list[int], settings: FitSettings, threads: int
) -> Group:
    field, settings = whole.of_images(images), settings.of_bands(images, len(grids))
    learnt = bootstrap(field.planes(), settings, threads)
    for message in quality_warnings(field, learnt):
        warnings.warn(message, InputWarning, stacklevel=5)
    return Group(images, field, grids[images[0]], learnt, learnt.suited(settings))


def _radii(apertures: Any, grids: Sequence[Grid]) -> list[float]:
    """The apertures' radii in the plane."""
    if apertures is None:
        return []
    unit, widest = u.arcsec if grids[0].plane else u.pix, max(max(grid.shape) * grid.scale for grid in grids)
    try:
        radii = np.ravel(u.Quantity(apertures, unit).value)
    except (TypeError, ValueError):
        radii = np.array([np.nan])
    if len(radii) > _MOST_APERTURES or not ((radii > 0) & (radii <= widest)).all():
        raise InputError(
            f"apertures must be up to {_MOST_APERTURES} radii in {unit}, above 0 and within the images'"
            f" {widest:.0f}, not {apertures!r}"
        )
    return radii.tolist()
