"""A first look at an image, before anything is known of its PSF."""

from itertools import pairwise

import numpy as np

from crowdsource_core.arrays import Array, Image
from crowdsource_core.fit.kernels.convolution import smoothed_by
from crowdsource_core.fit.kernels.mesh import MAD_TO_SIGMA, Mesh, smoothed
from crowdsource_core.fit.kernels.sampling import medians

_CELL = 64
_SAMPLE = 150_000  # pixels, which give a scatter to 0.3%
_LARGE, _STRIP = 2**20, 32  # the pixels of an image that is only sampled, and the rows of a sample


def mesh_over(image: Array) -> Mesh:
    rows, columns = image.shape
    return Mesh.over((rows, columns), (slice(0, rows), slice(0, columns)), _CELL)


def cell_medians(image: Array, mesh: Mesh, step: int = 1) -> Image:
    """The median of each cell's finite pixels. Unlike the fit's quick one, it is exact beside any outlier."""
    values, (starts, stops) = (
        np.empty(mesh.cells, np.float32),
        (mesh.column_edges[:-1], mesh.column_edges[1:]),
    )
    columns = starts[:, None] + np.arange(0, (stops - starts).max(), step)
    for row, span in enumerate(pairwise(mesh.row_edges)):
        cells = image[slice(*span, step)].take(columns, axis=1, mode="clip").swapaxes(0, 1).copy()
        cells[~np.isfinite(cells) | (columns >= stops[:, None])[:, None]] = np.nan
        cells = cells.reshape(len(cells), -1)
        values[row] = np.where(np.isnan(cells).mean(1) < 0.9, medians(cells), np.nan)
    if not np.isfinite(values).any():
        known = image[np.isfinite(image)]
        return np.full(mesh.cells, np.median(known) if known.size else 0, np.float32)
    return np.where(np.isfinite(values), values, np.nanmedian(values))


def without_sky(image: Image) -> Image:
    """The image less its sky. NaN stays NaN."""
    mesh, step = mesh_over(image), 1 if image.size <= _LARGE else 3
    light = image - mesh.to_curved(cell_medians(image, mesh, step))
    return light - mesh.to_curved(
        cell_medians(light, mesh, step)
    )  # on a slope, the first medians are less sure


def sample_of(values: Array) -> Array:
    """The finite values, or an even sample of them that is large enough for their quantiles."""
    sample = values.ravel()[:: values.size // _SAMPLE | 1]
    sample = sample[np.isfinite(sample)]
    return sample if len(sample) > _SAMPLE / 10 else values[np.isfinite(values)]


def strips_of(image: Image) -> Image:
    """An image, or if it is large some strips of it with NaN between them, to measure its noise."""
    if image.size <= _LARGE or len(image) < 16 * _STRIP:
        return image
    count = max(_LARGE // 3 // _STRIP // image.shape[1], 16)
    starts = (
        ((np.arange(count) + 0.5) * len(image) / count - _STRIP / 2).astype(int).clip(0, len(image) - _STRIP)
    )
    strips = image[starts[:, None] + np.arange(_STRIP)]
    strips[:, 0] = np.nan
    return strips.reshape(-1, image.shape[1]) if np.isfinite(strips).mean() > 0.2 else image


def scatter(values: Array) -> float:
    """The robust sigma of finite values about zero."""
    values = np.abs(sample_of(values))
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
    taps = np.exp(-0.5 * (np.arange(-(radius := int(3 * sigma + 0.5)), radius + 1) / sigma) ** 2)
    total, share = (smoothed_by(each, taps / taps.sum()) for each in (np.where(known, image, 0), known))
    mean: Array = total / np.maximum(share, 1e-3)
    return mean if everywhere else np.where(known, image, mean)
