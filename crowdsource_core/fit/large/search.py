"""Where large galaxies may be: under a catalog's mask, and at broad peaks that no star explains."""

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.holes import find_holes
from ..kernels.mesh import MAD_TO_SIGMA, middle
from ..kernels.sampling import DIRECTIONS, centred, medians, values_at
from ..model.large_galaxy import Start
from ..model.psf import Psf

_MASK_RADII = 2.5  # half-light radii in a catalog's isophote, for a typical disc
_CELL = 3.5  # PSF sigmas; a median over this hides the faint stars
_SURROUNDINGS = 3.5  # cells to the inner of two rings that give a peak its sky
_BREADTH = 0.05  # of a peak, in the cells beside it: a star's wings and a small galaxy fall faster
_PEAK, _SHOULDERS = 8, 3  # times the scatter of the cells, for a peak and for the cells beside it
_STAR_WINGS = 3  # times the model's: real wings are wrong by tens of per cent
_LEAST_RING = 3.5  # PSF sigmas to the ring that holds most of the light
_ALONG_DISC = 0.7  # the quantile of a ring that shows a tilted disc, and still no star


def listed_galaxies(mask: Array | None) -> list[Start]:
    """The middle of each round part of the mask, largest first."""
    if mask is None:
        return []
    step = max(int(np.sqrt(np.count_nonzero(mask)) / 400), 1)
    return [
        Start(x * step, y * step, radius * step / _MASK_RADII, True)
        for x, y, radius in zip(*find_holes(mask[::step, ::step]), strict=True)
    ]


def broad_peaks(images: Image, weight: Image, psf: Psf) -> list[Start]:
    """The peaks of medians, at every scale and in all bands together, that are too wide for a star."""
    image, step = _joint(images, weight), max(round(_CELL * psf.width / 2), 1)
    finer = image[step // 2 :: step, step // 2 :: step]
    cells, cell, found = _block_medians(finer), 2 * step, list[Start]()
    while min(cells.shape) >= 4:
        column, row, scatter = _peaks_of(cells)
        places = centred(image, (column + 0.5) * cell - 0.5 + 1j * ((row + 0.5) * cell - 0.5), cell)
        radii, light = _radii(image, finer, cell, psf, places, scatter)
        for at in sorted(np.flatnonzero(radii), key=lambda at: -light[at]):
            start = Start(places[at].real, places[at].imag, radii[at], False)
            if not any(_is_alike(start, each) for each in found):
                found.append(start)
        finer, cells, cell = cells, _block_medians(cells), 2 * cell
    return sorted(found, key=lambda start: -start.radius)


def _joint(images: Image, weight: Image) -> Image:
    """The mean of the bands, each less its sky and over its noise; NaN where none has data."""
    total, count = np.zeros((2, *images.shape[1:]), np.float32)
    for image, own, is_seen in zip(images, weight, weight > 0, strict=True):
        if (sample := is_seen[::7, ::7]).any():
            sky, typical = (middle(each[::7, ::7][sample]) for each in (image, own))
            total += is_seen * (image - sky) * np.sqrt(typical)
            count += is_seen
    return total / np.where(count > 0, count, np.nan)


def _is_alike(first: Start, second: Start) -> bool:
    least, most = sorted([first.radius, second.radius])
    return bool(np.hypot(first.x - second.x, first.y - second.y) < least and most < 3 * least)


def _peaks_of(cells: Image) -> tuple[Array, Array, Array]:
    """The column and row of each broad peak, and the scatter of the cells around it."""
    padded = np.pad(np.where(np.isnan(cells), -np.inf, cells), 1, constant_values=-np.inf)
    lines = np.maximum(np.maximum(padded[:-2], padded[2:]), padded[1:-1])
    row, column = np.nonzero(cells >= np.maximum(np.maximum(lines[:, :-2], lines[:, 2:]), lines[:, 1:-1]))
    beside = np.lib.stride_tricks.sliding_window_view(padded, (3, 3))[row, column].reshape(-1, 9)
    shoulders = np.minimum(beside[:, :4], beside[:, :4:-1]).max(1, initial=-np.inf)  # on both sides
    least = MAD_TO_SIGMA * medians(np.abs(np.diff(cells[:: len(cells) // 32 + 1], 2)).ravel()) / np.sqrt(6)
    # The cells on two rings show the sky and its scatter without the peak's own light.
    ring = (_SURROUNDINGS * DIRECTIONS * [[1], [1.3]]).ravel()
    rims = values_at(cells, (column + 1j * row)[:, None] + ring)
    # Opposite sides are alike under a tilted galaxy that reaches the rings, and on a slope their means are.
    one, other = (
        rims.reshape(-1, 2, 2, len(DIRECTIONS) // 2)
        .swapaxes(1, 2)
        .reshape(-1, 2, len(DIRECTIONS))
        .swapaxes(0, 1)
    )
    pairs = np.where(np.isnan(one + other).all(1, keepdims=True), np.fmin(one, other), (one + other) / 2)
    sky = np.fmin(medians(pairs), np.where(np.isnan(pairs).all(1), medians(cells.ravel(), 0.1), np.nan))
    below = np.sqrt(2) * medians(np.where(pairs <= sky[:, None], sky[:, None] - pairs, np.nan))
    below = np.fmin(below, medians(np.abs(one - other)))
    scatter, excess = np.fmax(MAD_TO_SIGMA * below, least), cells[row, column] - sky
    broad = (excess > _PEAK * scatter) & (
        shoulders - sky > np.maximum(_SHOULDERS * scatter, _BREADTH * excess)
    )
    return column[broad], row[broad], scatter[broad]


def _radii(
    image: Image, finer: Image, cell: int, psf: Psf, places: Array, scatter: Array
) -> tuple[Array, Array]:
    """Roughly each one's half-light radius and light. The radius is 0 if it is small, or a star would do."""
    near = np.array([1, 1j]) @ np.mgrid[-2:3, -2:3].reshape(2, -1) * max(psf.width, 1)
    core = values_at(image, places[:, None] + near)
    count = max(int(np.log(max(image.shape) / psf.width / 2) / np.log(1.25)), 5)
    distance = 2 * psf.width * 1.25 ** np.arange(count)
    rings, stamp = distance[:, None] * DIRECTIONS, psf.stamps.mean(0)
    # The wider rings are read from cells of half the size, in which a faint disc stands above the noise.
    around, is_wide = places[:, None, None] + rings, distance > 1.5 * cell
    wide = values_at(finer, (around[:, is_wide] + 0.5 + 0.5j) * 2 / cell - 0.5 - 0.5j)
    across = np.roll(wide, len(DIRECTIONS) // 2, -1)
    samples = values_at(image, around[:, ~is_wide]), np.where(np.isnan(across), wide, (wide + across) / 2)
    profile = medians(np.concatenate(samples, axis=1), _ALONG_DISC)
    of_star = (
        np.nan_to_num(medians(values_at(stamp, len(stamp) // 2 * (1 + 1j) + rings), _ALONG_DISC))
        / stamp.max()
    )
    # An exponential's light in a ring peaks near its half-light radius, whatever the sky.
    fall = np.nan_to_num(profile[:, :-3] - profile[:, 3:])
    is_inner = np.logical_and.accumulate((fall > 2 * scatter[:, None]) | ~is_wide[:-3], axis=1)
    wings = (medians(core, 1)[:, None] - profile[:, :-3]) * of_star[:-3]
    light = (fall - wings) * (is_inner & (fall > _PEAK * scatter[:, None])) * distance[:-3] ** 2
    ring = np.arange(len(places)), np.nan_to_num(light).argmax(1)
    is_broad = (light[ring] > 0) & (fall[ring] > _STAR_WINGS * wings[ring])
    is_broad &= (distance[ring[1]] > _LEAST_RING * psf.width) & (np.isnan(core).mean(1) < 0.5)
    return distance[ring[1]] * is_broad, light[ring]


def _block_medians(image: Image) -> Image:
    """The median of each block of 2 × 2 pixels, or nearly if some are NaN."""
    rows, columns = (side // 2 * 2 for side in image.shape)
    a, b, c, d = (image[row:rows:2, column:columns:2] for row, column in np.ndindex(2, 2))
    return (np.fmax(np.fmin(a, b), np.fmin(c, d)) + np.fmin(np.fmax(a, b), np.fmax(c, d))) / 2
