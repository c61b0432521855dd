"""A first look at an image, before anything is known of its PSF."""

import numpy as np
from scipy import ndimage

from crowdsource_core.arrays import Array, Image
from crowdsource_core.fit.kernels.mesh import MAD_TO_SIGMA, Mesh, smoothed

_CELL = 64
_SAMPLE = 500_000


def mesh_over(image: Array) -> Mesh:
    rows, columns = image.shape
    return Mesh.over((rows, columns), (slice(0, rows), slice(0, columns)), _CELL)


def cell_medians(image: Array, mesh: Mesh) -> Image:
    """The median of each cell's finite pixels. Unlike the fit's quick one, it is exact beside any outlier."""
    values = np.full(mesh.cells, np.nan, np.float32)
    for row, column in np.ndindex(mesh.cells):
        cell = image[slice(*mesh.row_edges[row : row + 2]), slice(*mesh.column_edges[column : column + 2])]
        if (known := cell[np.isfinite(cell)]).size > cell.size / 10:
            values[row, column] = np.median(known)
    if not np.isfinite(values).any():
        known = image[np.isfinite(image)]
        return np.full(mesh.cells, np.median(known) if known.size else 0, np.float32)
    return np.where(np.isfinite(values), values, np.nanmedian(values))


def without_sky(image: Image) -> Image:
    """The image less its sky. NaN stays NaN."""
    mesh = mesh_over(image)
    light = image - mesh.to_curved(cell_medians(image, mesh))
    return light - mesh.to_curved(cell_medians(light, mesh))  # on a slope, the first medians are less sure


def scatter(values: Array) -> float:
    """The robust sigma of finite values about zero."""
    values = np.abs(values[np.isfinite(values)])
    values = values[:: len(values) // _SAMPLE | 1]
    if not values.size:
        return 0.0
    # Counts that are mostly equal have no median deviation.
    return float(
        MAD_TO_SIGMA * np.median(values)
        or np.sqrt(np.mean(np.minimum(values, np.quantile(values, 0.99)) ** 2))
    )


def scatter_map(values: Array) -> Image:
    """The robust sigma of an image about zero, as it changes from place to place."""
    mesh, typical = mesh_over(values), scatter(values)
    cells = MAD_TO_SIGMA * cell_medians(np.abs(values), mesh)
    return mesh.to_pixels(smoothed(np.where(cells > typical / 10, cells, typical)))


def differences(image: Image, order: int) -> Image:
    """The image differenced along both axes, scaled to keep the sigma of white noise; NaN at the edges."""
    if min(image.shape) <= order:
        return np.full_like(image, np.nan)
    gain = np.sum(np.diff(np.eye(order + 1), order) ** 2)
    inner = np.diff(np.diff(image, order, 0), order, 1) / np.float32(gain)
    return np.pad(inner, (order // 2, order - order // 2), constant_values=np.nan)


def filled(image: Image, sigma: float = 0.7, *, everywhere: bool = False) -> Image:
    """The image with its NaNs, or all its pixels, replaced by a mean of the good pixels around."""
    known = np.isfinite(image)
    if known.all() and not everywhere:
        return image
    total, share = (
        ndimage.gaussian_filter(a, sigma) for a in (np.where(known, image, 0), known.astype(np.float32))
    )
    mean = total / np.maximum(share, 1e-3)
    return mean if everywhere else np.where(known, image, mean)
