"""Saturation that no mask marks: flat tops, corrupt or filled cores, and bleed trails.

Starlight is as smooth as the PSF, and these are not. A rough patch is a saturated core if the wings around it
belong to a star that would rival the brightest smooth ones.
"""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.mesh import middle
from ..kernels.simd import kernel
from ..model.kinds import SATURATED
from ..model.psf import Psf
from ..model.sources import Sources
from ..observation import Observation
from ..steps.saturation import fitted_from_wings
from .filled_cores import filled_cores

_BRIGHT = 200  # times the pixel noise: no detector saturates lower
_DIFFERENCE = np.diff(np.eye(9), 8)[:, 0] / 256  # passes only the finest ripple
_ROUGH = 2  # times the ripple of a star
_SPOILT = 0.25  # of the ceiling: where detectors stop being linear, and where filling begins
_FEWEST_SPOILT = 3
_MOST_PATCHES = 2000
_MARGIN = 40
_NO_PIXELS = np.empty((2, 0), np.intp)


def find_saturation(observation: Observation, psf: Psf) -> Array:
    """The band, row and column of each such pixel: (3, pixels)."""
    found = [np.empty((3, 0), np.intp)]
    for band, (image, weight) in enumerate(zip(observation.image, observation.weight, strict=True)):
        own = psf.of_band(band)
        rough, smooth, sky = _bright_pixels(image, weight, own)
        ceiling = float(np.sort(image[*smooth])[-3:][0] - sky) if smooth.size else 0.0
        pixels, count = _cores(image, weight, own, rough, ceiling)
        # A flat top could be a cloud or a galaxy, so they are sought only where other cores are spoilt.
        if count >= _FEWEST_SPOILT and (filled := filled_cores(image, smooth, sky, own, ceiling)).size:
            pixels, _ = _cores(image, weight, own, np.hstack([rough, filled]), ceiling)
        found.append(np.vstack([np.full(pixels.shape[1], band), pixels]))
    return np.hstack(found)


def marked(observation: Observation, pixels: Array, origin: tuple[int, int] = (0, 0)) -> Observation:
    """An observation that starts at x and y `origin`, with those pixels saturated."""
    band, row, column = pixels - np.array([[0], [origin[1]], [origin[0]]])
    on = (row >= 0) & (row < observation.shape[0]) & (column >= 0) & (column < observation.shape[1])
    if not on.any():
        return observation
    weight = observation.weight.copy()
    saturated = (
        np.zeros(observation.shape, bool) if observation.saturated is None else observation.saturated.copy()
    )
    weight[band[on], row[on], column[on]], saturated[row[on], column[on]] = 0, True
    return replace(observation, weight=weight, saturated=saturated)


def _bright_pixels(image: Image, weight: Image, psf: Psf) -> tuple[Array, Array, float]:
    """The rows and columns of those that are rough, and of those that are smooth; and the sky."""
    seen = (weight[::8, ::8] > 0) & np.isfinite(image[::8, ::8])
    if not seen.any():
        return _NO_PIXELS, _NO_PIXELS, 0.0
    sky, sigma = np.median(image[::8, ::8][seen]), np.median(weight[::8, ::8][seen]) ** -0.5
    bright = np.flatnonzero(image[4:-4, 4:-4] > sky + _BRIGHT * sigma)
    bright = np.array(np.divmod(bright, max(image.shape[1] - 8, 1))) + 4
    ripples = (
        np.abs(np.apply_along_axis(np.convolve, axis, psf.centre[0], _DIFFERENCE)).max() for axis in (0, 1)
    )
    most = _ROUGH * max(ripples) / psf.centre.max()
    usable = (weight > 0) & np.isfinite(image)
    is_rough, is_whole = _roughness(
        np.ascontiguousarray(image, np.float32),
        usable,
        float(sky),
        float(most),
        *np.ascontiguousarray(bright),
    )
    return bright[:, is_rough], bright[:, is_whole & ~is_rough], float(sky)


@kernel
def _roughness(image: Image, usable: Array, sky: float, most: float, rows: Array, columns: Array) -> Array:
    """Whether the ripple at each pixel passes `most` of the peak, and whether both its lines are usable."""
    out = np.empty((2, len(rows)), np.bool_)
    for i in range(len(rows)):
        # A pixel's share of the ripple is against the peak nearby, which the other axis may hold.
        largest, peak, out[1, i] = 0.0, 0.0, True
        for down in range(2):
            ripple, is_whole = 0.0, True
            for k in range(len(_DIFFERENCE)):
                at = np.uintp(rows[i] + (k - 4) * down), np.uintp(columns[i] + (k - 4) * (1 - down))
                light = image[at] - sky if usable[at] else 0.0
                ripple, peak, is_whole = (
                    ripple + light * _DIFFERENCE[k],
                    max(peak, light),
                    is_whole & usable[at],
                )
            largest, out[1, i] = max(largest, abs(ripple) * is_whole), out[1, i] & is_whole
        out[0, i] = largest > most * peak
    return out


def _cores(image: Image, weight: Image, psf: Psf, rough: Array, ceiling: float) -> tuple[Array, int]:
    """The rows and columns of the cores under some patches of pixels, and the number of those cores."""
    if not rough.size:
        return _NO_PIXELS, 0
    from scipy import ndimage  # slow to import, and most images have no rough pixel

    mask, grown = np.zeros((2, *image.shape), bool)
    mask[*rough] = True
    for step in np.argwhere(np.abs(np.mgrid[-2:3, -2:3]).sum(0) <= 2) - 2:  # far quicker than a dilation
        grown[*(rough + step[:, None]).clip(0, np.subtract(image.shape, 1)[:, None])] = True
    labels, _ = ndimage.label(grown)
    cores, count = np.zeros_like(mask), 0
    for label, spans in enumerate(ndimage.find_objects(labels)[:_MOST_PATCHES], 1):
        box = tuple(slice(max(span.start - _MARGIN, 0), span.stop + _MARGIN) for span in spans)
        patch = ndimage.binary_fill_holes(ndimage.binary_dilation(mask[box] & (labels[box] == label)))
        if (core := _core(image[box], weight[box], psf, patch, ceiling)) is not None:
            cores[box] |= core
            count += 1
    return np.array(np.divmod(np.flatnonzero(cores), image.shape[1])), count


def _core(image: Image, weight: Image, psf: Psf, patch: Array, ceiling: float) -> Array | None:
    """The pixels that a star spoils, if there is one under a rough patch."""
    from scipy import ndimage

    depth = ndimage.distance_transform_edt(patch)
    y, x = ndimage.center_of_mass(depth.clip(depth.max() - 2) - (depth.max() - 2))
    star, core = Sources.at(np.array([x]), np.array([y]), np.zeros((1, 1)), kind=SATURATED), patch
    for _ in range(2):
        star, _ = fitted_from_wings(image[None], (weight * ~core)[None], psf, star, least=0, move=False)
        if not len(star):
            return None
        model = star.flux[0, 0] * psf.placed(0, star.x[0], star.y[0], *image.shape)
        core = patch | ndimage.binary_dilation(model > _SPOILT * ceiling)
    seen = np.isfinite(image)
    top = middle(np.sort(image[patch & seen])[-3:]) - middle(image[seen])
    return core if model.max() > _SPOILT * max(ceiling, float(top)) else None
