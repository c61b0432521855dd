"""Moving light between pixels of different sizes.

The fit is made for a FWHM of two to five pixels. A wider PSF tells no more, so its image is binned.
"""

import numpy as np
from scipy.interpolate import make_interp_spline

from crowdsource_core.arrays import Array, Image

from .background import filled


def regridded(image: Array, row_edges: Array, column_edges: Array) -> Image:
    """The light between new edges, in pixels from the image's first edge, taking it to be smooth."""
    for edges in (row_edges, column_edges):
        below = np.concatenate([np.zeros((1, image.shape[1])), np.cumsum(image, 0, float)])
        spline = make_interp_spline(np.arange(len(below)), below, min(5, len(image)))
        image = np.diff(spline(edges.clip(0, len(image))), axis=0).T
    return np.ascontiguousarray(image, np.float32)


def summing_matrix(pixels: int, centres: Array, width: float) -> Array:
    """What takes a row of pixels to the light within `width` about each centre, as `regridded` does."""
    below = make_interp_spline(np.arange(pixels + 1) - 0.5, np.tri(pixels + 1, pixels, -1), min(5, pixels))
    low, high = (below((centres + side * width / 2).clip(-0.5, pixels - 0.5)) for side in (-1, 1))
    return high - low


def binned(image: Image, factor: int) -> Image:
    """The sums of squares of pixels. Gaps are interpolated, unless they make up over half of a square."""
    if factor == 1:
        return image
    whole = np.pad(image, [(0, -side % factor) for side in image.shape], constant_values=np.nan)
    known = _sums(np.isfinite(whole), factor)
    return np.where(2 * known > factor**2, _sums(filled(whole, factor / 3), factor), np.nan)


def unbinned(image: Image, factor: int, shape: tuple[int, ...]) -> Image:
    if factor == 1:
        return image
    return regridded(image, np.arange(shape[0] + 1) / factor, np.arange(shape[1] + 1) / factor)


def repeated(image: Array, factor: int, shape: tuple[int, ...]) -> Array:
    return image.repeat(factor, 0).repeat(factor, 1)[: shape[0], : shape[1]]


def _sums(image: Array, factor: int) -> Array:
    return image.reshape(len(image) // factor, factor, -1, factor).sum((1, 3), np.float32)
