"""A user's PSF file: an image, a grid of them, or PSFEx models."""

from collections.abc import Callable
from functools import partial

import numpy as np
from astropy.io.fits import Header

from crowdsource_core.arrays import Array
from crowdsource_core.errors import InputError
from crowdsource_core.io.fits_image import FitsImage
from crowdsource_core.io.headers import number
from crowdsource_core.limits import MOST_BANDS

from ..pixels.layers import FileName, open_image, path_and_hdu
from ..pixels.reading import Band
from .given import SAMPLINGS, GivenPsf, checked_stamp
from .grids import bilinear, grid_on_image, is_grid
from .psfex import psfex_models, psfex_psf

PsfFile = Callable[[Band, float | None], GivenPsf]
"""It gives the PSF for an image and the arcseconds of its pixels, since a file may hold several chips."""

_OVERSAMPLING_KEYWORDS = ("OVERSAMP", "OVSAMP", "OSAMP", "PRFXRSMP")
_ARCSEC_KEYWORDS = ("SECPIX", "PIXSCALE", "PIXELSCL", "PIXSCAL1")
_STANDARD_SAMPLING = 4  # of STScI's grids, which do not state it


def read_psfs(name: FileName) -> list[PsfFile]:
    """Read one PSF; or one for each plane, of a cube that is no grid."""
    path, wanted = path_and_hdu(name)
    if models := psfex_models(path, wanted):
        return [lambda band, _: psfex_psf(path, models, band)]
    return psfs_in(open_image(name, cubes=True)[0])


def psfs_in(file: FitsImage) -> list[PsfFile]:
    planes = np.array([checked_stamp(file.name, plane) for plane in file.pixels])
    planes /= planes.sum((1, 2), keepdims=True)
    if is_grid(file):
        return [partial(_of_grid, file, planes)]
    if len(planes) > MOST_BANDS:
        raise InputError(f"{file.name}: {len(planes)} PSFs, but no DET_YX0 or the like says where they lie")
    return [partial(_of_plane, file, plane) for plane in planes]


def _of_plane(file: FitsImage, plane: Array, band: Band, arcsec: float | None) -> GivenPsf:
    return GivenPsf(file.name, plane[None], _stated_sampling(file.header, arcsec))


def _of_grid(file: FitsImage, planes: Array, band: Band, arcsec: float | None) -> GivenPsf:
    sampling = _stated_sampling(file.header, arcsec) or (
        _STANDARD_SAMPLING if "NXPSFS" in file.header else None
    )
    own, places = grid_on_image(file, band)
    mixture = partial(bilinear, places) if len(places) > 1 else None
    return GivenPsf(file.name, planes[own], sampling, mixture, is_effective=True)


def _stated_sampling(header: Header, image_arcsec: float | None) -> float | None:
    def value(keyword: str, default: float = 0) -> float:
        return float(np.nan_to_num(number(header.get(keyword)), nan=default))

    def scale(prefix: str, diagonal: float) -> float:
        matrix = [[value(f"{prefix}{i}_{j}", diagonal * (i == j)) for j in (1, 2)] for i in (1, 2)]
        return float(np.sqrt(abs(np.linalg.det(matrix))))

    arcsec = [*map(value, _ARCSEC_KEYWORDS), 3600 * (scale("CD", 0) or scale("PC", 1) * value("CDELT2"))]
    stated = [
        *map(value, _OVERSAMPLING_KEYWORDS),
        *(image_arcsec / abs(each) for each in arcsec if each and image_arcsec),
    ]
    for sampling in stated:
        if SAMPLINGS[0] <= sampling <= SAMPLINGS[1]:
            return round(sampling) if abs(round(sampling) / sampling - 1) < 0.005 else sampling
    return None
