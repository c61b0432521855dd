"""Pixels that hold no measurement, though no weight map says so: padding and saturation."""

from functools import reduce

import numpy as np
from scipy import ndimage

from crowdsource_core.arrays import Array, Image
from crowdsource_core.io.dead_pixels import dead_pixels

from .background import differences, scatter, strips_of, without_sky

_FLAT_PATCH = 7
_CLIPPED_PIXELS = 5  # four can be equal around the centre of a star
_BRIGHT_RIM = 20  # times the scatter of the image
_WIDEST_CORE = 200


def without_extremes(image: Array) -> Image:
    """NaN for the ±1e30 and the like that some programs write for no data, in an image of values near 1."""
    return np.where(np.abs(image) < 1e14, image, np.nan).astype(np.float32)


def without_padding(image: Image) -> Image:
    """NaN in flat patches and dead lines, such as a mosaic's gaps, if the rest of the image is noisy."""
    level = np.pad(image, _FLAT_PATCH // 2, "edge")
    along, down = level[:, 1:] == level[:, :-1], level[1:] == level[:-1]
    flat = _throughout(along, _FLAT_PATCH, _FLAT_PATCH - 1) & _throughout(down, _FLAT_PATCH - 1, _FLAT_PATCH)
    rest = np.where(
        _throughout(np.pad(~flat, _FLAT_PATCH // 2, "edge"), _FLAT_PATCH, _FLAT_PATCH), image, np.nan
    )
    steps = differences(strips_of(rest), 2)
    is_noisy = (
        scatter(steps) > 0.05 * scatter(without_sky(rest))
        and np.sum(steps == 0) < np.isfinite(steps).sum() / 20
    )
    return np.where(dead_pixels(rest, np.isfinite(rest)), np.nan, rest) if is_noisy else image


def _throughout(mask: Array, rows: int, columns: int) -> Array:
    """Which windows of that size hold nothing but True."""
    for side in (rows, columns):
        mask = reduce(np.logical_and, (mask[start : len(mask) - side + 1 + start] for start in range(side))).T
    return mask


def without_clipping(image: Image) -> Image:
    """NaN where a detector's highest count is reached, as is shown by several pixels that share it."""
    known = image[np.isfinite(image)]
    is_clipped = known.size and _CLIPPED_PIXELS <= np.sum(known == known.max()) < known.size / 10
    if is_clipped and known.max() - np.median(known) > _BRIGHT_RIM * scatter(without_sky(image)):
        return np.where(image == known.max(), np.nan, image)
    return image


def saturated_cores(light: Image, fwhm: float) -> Array:
    """The gaps that hide the core of a bright star, and their rims, which are seldom linear."""
    found = np.zeros(light.shape, bool)
    if not (gaps := np.isnan(light)).any():
        return found
    labels, _ = ndimage.label(gaps)
    sizes = np.bincount(labels[gaps])
    bright = _BRIGHT_RIM * scatter(light)
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if sizes[label] < 1.5 * fwhm**2 or max(span.stop - span.start for span in box) > _WIDEST_CORE:
            continue
        box = tuple(slice(max(span.start - 1, 0), span.stop + 1) for span in box)
        grown = ndimage.binary_dilation(labels[box] == label)
        # Only beside its widest part, since a bleed trail runs on into the dark.
        depth = ndimage.distance_transform_edt(grown)
        centre = np.reshape(ndimage.center_of_mass(depth > depth.max() - 0.5), (2, 1, 1))
        is_near = np.hypot(*(np.indices(depth.shape) - centre)) < 1.5 * depth.max() + 1
        rim = light[box][grown & is_near & np.isfinite(light[box])]
        if rim.size and np.quantile(rim, 0.25) > bright:
            found[box] |= grown
    return found
