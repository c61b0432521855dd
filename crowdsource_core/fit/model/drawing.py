"""Model images: the core of every source, and the wings of those that are bright enough to show them."""

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.interpolation import PHASES, locate, resample
from ..kernels.simd import kernel, load8, store
from .galaxies import add_galaxies, cusps
from .psf import Psf
from .sources import Sources

_EXACT_ABOVE = 10  # times the faintest level drawn; below it, an error of half a pixel is lost in the noise


def draw_cores(sources: Sources, psf: Psf, like: Image) -> Image:
    images = np.zeros(like.shape, np.float32)
    add_whole_galaxies(images, sources[sources.extended], psf)
    add_points(images, sources, psf)
    return images


def add_whole_galaxies(images: Image, galaxies: Sources, psf: Psf) -> None:
    add_galaxies(images, galaxies, psf)
    if psf.sharp is not None:
        add_points(images, cusps(galaxies), psf)


def add_points(images: Image, sources: Sources, psf: Psf) -> None:
    """Galaxies are passed over."""
    places, rows = locate(sources.x, sources.y, psf.core_table.shape[-1]), np.flatnonzero(~sources.extended)
    _draw_cores(images, psf.core_table, rows, *places, sources.x, sources.y, sources.flux)


def add_stamps(images: Image, stamps: Image, stars: Sources, faintest: Array, *, exact: bool = True) -> None:
    """Add each star's stamp, out to where it falls below the `faintest` level of its band.

    Unless `exact`, every stamp is centred on the nearest pixel, which is ten times quicker.
    """
    if not len(stars):
        return
    for image, stamp, flux, level in zip(images, stamps, stars.flux.T, faintest, strict=True):
        profile = envelope(stamp)
        bright = np.flatnonzero(flux * profile[0] > level)
        flux = flux[bright]
        reach = np.searchsorted(-profile, -level / flux) - 1
        between_pixels = exact & (flux * profile[0] > _EXACT_ABOVE * level)
        _add_stamps(
            image, np.ascontiguousarray(stamp), stars.x[bright], stars.y[bright], flux, reach, between_pixels
        )


def envelope(stamp: Image) -> Array:
    """The brightest pixel at or beyond each distance, along either axis, from the centre."""
    lines = np.maximum(stamp.max(1), stamp.max(0))
    return np.maximum.accumulate(np.maximum(lines, lines[::-1])[: len(stamp) // 2 + 1])[::-1]


@kernel
def _draw_cores(
    images: Image,
    table: Image,
    rows: Array,
    top: Array,
    left: Array,
    phase: Array,
    x: Array,
    y: Array,
    flux: Array,
) -> None:
    """The nearest phase, moved the rest of the way by its derivatives, is right to 0.05% of the peak."""
    bands, height, width = images.shape
    size = table.shape[-1]
    for band in range(bands):
        for i in rows:
            dx = (x[i] * PHASES - np.floor(x[i] * PHASES) - 0.5) / PHASES
            dy = (y[i] * PHASES - np.floor(y[i] * PHASES) - 0.5) / PHASES
            f, fx, fy = (
                np.float32(flux[i, band]),
                np.float32(flux[i, band] * dx),
                np.float32(flux[i, band] * dy),
            )
            for column in range(0, size, 8):
                at = (band * table.shape[1] + phase[i]) * 3 * size**2 + column
                pixel = (band * height + top[i]) * width + left[i] + column
                for _ in range(size):
                    value = load8(images, pixel) + load8(table, at) * f
                    store(
                        images,
                        pixel,
                        value + load8(table, at + size**2) * fx + load8(table, at + 2 * size**2) * fy,
                    )
                    at, pixel = at + size, pixel + width


@kernel
def _add_stamps(
    image: Image, stamp: Image, x: Array, y: Array, flux: Array, reach: Array, exact: Array
) -> None:
    centre = len(stamp) // 2
    for i in range(len(x)):
        row, column, scale = round(y[i]), round(x[i]), np.float32(flux[i])
        top, bottom = max(row - reach[i], 0), min(row + reach[i] + 1, image.shape[0])
        left, right = max(column - reach[i], 0), min(column + reach[i] + 1, image.shape[1])
        if top >= bottom or left >= right:
            continue
        patch, down, across = stamp, centre + top - row, centre + left - column
        if exact[i]:
            patch = resample(stamp, centre + left - x[i], centre + top - y[i], bottom - top, right - left)
            down = across = 0
        whole = (right - left) // 8 * 8
        for line in range(bottom - top):
            source, target = (down + line) * patch.shape[1] + across, (top + line) * image.shape[1] + left
            for pixel in range(0, whole, 8):
                store(
                    image, target + pixel, load8(image, target + pixel) + load8(patch, source + pixel) * scale
                )
            for pixel in range(whole, right - left):
                image[top + line, left + pixel] += scale * patch[down + line, across + pixel]
