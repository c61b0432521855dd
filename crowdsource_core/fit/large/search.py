"""Where large galaxies may be: broad peaks that no star explains."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.mesh import MAD_TO_SIGMA
from ..model.psf import Psf

_CELL = 7  # PSF sigmas; a median over this hides all but the brightest stars
_SURROUNDINGS = 7  # cells across the inner of two rings that give a peak its sky
_BREADTH = 0.05  # of a peak, in the cells beside it: a star's wings and a small galaxy fall faster
_PEAK, _SHOULDERS = 8, 3  # times the scatter of the cells, for a peak and for the cells beside it
_STAR_WINGS = 3  # times the model's: real wings are wrong by tens of per cent
_DIRECTIONS = np.exp(2j * np.pi * np.arange(24) / 24)


class Candidate(NamedTuple):
    x: float
    y: float
    radius: float
    """Roughly that which holds half of its light."""


def broad_peaks(image: Image, psf: Psf) -> Iterator[tuple[int, int, int, float]]:
    """The x and y of each peak of medians, its cell's side, and the scatter of the cells around it."""
    step = max(round(_CELL * psf.width / 4), 1)
    cells, cell = block_medians(image[::step, ::step], 4), 4 * step
    while min(cells.shape) >= 4:
        padded = np.pad(cells, 1, constant_values=-np.inf)
        around = np.lib.stride_tricks.sliding_window_view(np.where(np.isnan(padded), -np.inf, padded), (3, 3))
        row, column = np.nonzero(cells >= around.max((2, 3)))
        # The cells on two rings show the sky and its scatter without the peak's own light.
        ring = np.rint(_SURROUNDINGS / 2 * _DIRECTIONS * [[1], [1.3]]).ravel()
        rims = _values_at(cells, column[:, None] + ring.real, row[:, None] + ring.imag)
        sky = medians(rims)
        excess = cells[row, column] - sky
        beside = around[row, column].reshape(-1, 9)
        shoulders = np.minimum(beside[:, :4], beside[:, :4:-1]).max(1, initial=-np.inf) - sky  # on both sides
        below = medians(np.where(rims <= sky[:, None], sky[:, None] - rims, np.nan))
        scatter = MAD_TO_SIGMA * np.maximum(below, medians(np.abs(np.diff(cells)).ravel()) / np.sqrt(2))
        broad = np.flatnonzero(
            (excess > _PEAK * scatter) & (shoulders > np.maximum(_SHOULDERS * scatter, _BREADTH * excess))
        )
        for peak in broad[np.argsort(-excess[broad])]:
            yield column[peak] * cell + cell // 2, row[peak] * cell + cell // 2, cell, scatter[peak]
        cells, cell = block_medians(cells, 2), 2 * cell


def candidate_at(
    image: Image, psf: Psf, band: int, x: int, y: int, cell: int, scatter: float
) -> Candidate | None:
    """The galaxy that a broad peak may be; None if a star would do, or it is small."""
    place = complex(x, y)
    for reach in (cell, cell / 2, cell / 2):  # towards the centre of its light, with stars clipped
        offsets = (reach * np.linspace(0.25, 1, 4)[:, None] * _DIRECTIONS).ravel()
        light = _values_at(image, (place + offsets).real, (place + offsets).imag)
        if np.isfinite(light).mean() < 0.5:
            return None
        ordered = np.sort(light[np.isfinite(light)])
        low, high = ordered[len(ordered) * 3 // 10], ordered[len(ordered) * 9 // 10]
        share = np.nan_to_num(light.clip(low, high) - low)
        place += share @ offsets / (share.sum() + 1e-30)
    near = np.mgrid[-3:4, -3:4].reshape(2, -1) * max(psf.width, 1)
    core = _values_at(image, place.real + near[0], place.imag + near[1])
    if np.isnan(core).mean() > 0.2:  # saturated, or off the image
        return None
    distance = (
        3 * psf.width * 1.25 ** np.arange(int(np.log(max(image.shape) / (3 * psf.width)) / np.log(1.25)))
    )
    rings = place + distance[:, None] * _DIRECTIONS
    profile = medians(_values_at(image, rings.real, rings.imag))
    # An exponential's light in a ring peaks near its half-light radius, whatever the sky.
    fall = np.nan_to_num(profile[:-3] - profile[3:])
    stop = np.argmax(np.append(fall, 0) <= 0.02 * fall.max(initial=0))
    if not stop:
        return None
    ring = np.argmax((fall * distance[:-3] ** 2)[:stop])
    if fall[ring] < _PEAK * scatter:
        return None
    stamp, offsets = psf.stamps[band], rings[ring] - place
    wings = np.nan_to_num(
        _values_at(stamp, offsets.real + len(stamp) // 2, offsets.imag + len(stamp) // 2)
    ).mean()
    if fall[ring] < _STAR_WINGS * (np.nanmax(core) - profile[ring]) * wings / stamp.max():
        return None
    return Candidate(place.real, place.imag, distance[ring])


def medians(values: Array) -> Array:
    """The median along the last axis of the values that are not NaN; NaN if there is none."""
    ordered, count = np.sort(values), np.isfinite(values).sum(-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, at.clip(0), -1)[..., 0] for at in ((count - 1) // 2, count // 2))
    return (low + high) / 2


def block_medians(images: Array, side: int) -> Array:
    """The `medians` of square blocks. Any pixels beyond the last whole block are left out."""
    *planes, rows, columns = images.shape
    rows, columns = rows // side, columns // side
    blocks = images[..., : rows * side, : columns * side].reshape(*planes, rows, side, columns, side)
    return medians(blocks.swapaxes(-3, -2).reshape(*planes, rows, columns, side**2))


def _values_at(image: Array, x: Array, y: Array) -> Array:
    """The nearest pixels; NaN off the image."""
    row, column = np.rint(y).astype(np.intp), np.rint(x).astype(np.intp)
    inside = (row >= 0) & (row < image.shape[0]) & (column >= 0) & (column < image.shape[1])
    return np.where(inside, image[row * inside, column * inside], np.nan)
