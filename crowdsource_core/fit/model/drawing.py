"""Model images: the core of every source, and the wings of those that are bright enough to show them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.boxes import add_line
from ..kernels.interpolation import PHASES, locate, resample
from ..kernels.prefetch import fetch_ahead
from ..kernels.simd import constant, filling, inlined, kernel, load, store
from .galaxies import add_galaxies, cusps
from .psf import Psf, envelope
from .sources import Sources

_EXACT_ABOVE = 10  # times the faintest level drawn; below it, an error of half a pixel is lost in the noise


class GalaxyLight(NamedTuple):
    galaxies: Sources
    images: Image

    @classmethod
    def of(cls, galaxies: Sources, psf: Psf, like: Image, earlier: "GalaxyLight | None") -> "GalaxyLight":
        """Draw galaxies; or, if few differ from those drawn `earlier` under this PSF, only those."""
        if earlier is not None:
            before, now = earlier.galaxies.fingerprints(), galaxies.fingerprints()
            gone, new = _is_absent(before, now), _is_absent(now, before)
            if not gone.any() and not new.any():
                return earlier
            if gone.sum() + new.sum() < len(galaxies) / 2:
                erased = earlier.galaxies[gone]
                change = galaxies[new] + replace(erased, flux=-erased.flux)
                add_whole_galaxies(images := earlier.images.copy(), change, psf)
                return cls(galaxies, images)
        add_whole_galaxies(images := np.zeros_like(like), galaxies, psf)
        return cls(galaxies, images)


def _is_absent(values: Array, others: Array) -> Array:
    """Which values are not among the others, in a third of the time of `np.isin`."""
    others = np.sort(np.append(others, np.nan))  # last, and equal to nothing
    return others[others.searchsorted(values)] != values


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
    """Add the cores of the sources that are not extended to the images."""
    places, rows = locate(sources.x, sources.y, psf.core_table.shape[-1]), np.flatnonzero(~sources.extended)
    side = constant(psf.core_table.shape[-1])
    _draw_cores(images, psf.core_table, rows, *places, sources.x, sources.y, sources.flux, side)


def add_stamps(
    images: Image,
    stamps: Image,
    stars: Sources,
    faintest: Array,
    profiles: Array | None = None,
    *,
    exact: bool = True,
) -> None:
    """Add each star's stamp, out to where it falls below the `faintest` level of its band.

    Unless `exact`, every stamp is centred on the nearest pixel, which is ten times quicker. The
    `profiles` are the stamps' `envelope`, if that is known.
    """
    if not len(stars):
        return
    profiles = envelope(stamps) if profiles is None else profiles
    stamps, faintest = np.ascontiguousarray(stamps), faintest.astype(float)
    _add_stamps(images, stamps, profiles, stars.x, stars.y, stars.flux, faintest, exact)


@filling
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
    side: tuple[int, ...],
) -> None:
    """The nearest phase, moved the rest of the way by its derivatives, is right to 0.05% of the peak."""
    bands, height, width = images.shape
    size = len(side)
    for band in range(bands):
        for i in rows:
            dx = (x[i] * PHASES - np.floor(x[i] * PHASES) - 0.5) / PHASES
            dy = (y[i] * PHASES - np.floor(y[i] * PHASES) - 0.5) / PHASES
            f, fx, fy = (
                np.float32(flux[i, band]),
                np.float32(flux[i, band] * dx),
                np.float32(flux[i, band] * dy),
            )
            at = (band * table.shape[1] + phase[i]) * 3 * size**2
            pixel = (band * height + top[i]) * width + left[i]
            fetch_ahead(images, band, top, left, i, size, 0)
            for _ in range(size):
                value = load(images, pixel, side) + load(table, at, side) * f
                value += load(table, at + size**2, side) * fx
                store(images, pixel, value + load(table, at + 2 * size**2, side) * fy)
                at, pixel = at + size, pixel + width


@kernel
def _add_stamps(
    images: Image,
    stamps: Image,
    profiles: Array,
    x: Array,
    y: Array,
    flux: Array,
    faintest: Array,
    exact: bool,
) -> None:
    for band in range(len(images)):
        falling = -profiles[band]
        for i in range(len(x)):
            if flux[i, band] * profiles[band, 0] > faintest[band]:
                level = faintest[band] / flux[i, band]
                reach = np.searchsorted(falling, -level) - 1
                inner = np.searchsorted(falling, -_EXACT_ABOVE * level) * exact - 1
                _add_stamp(images[band], stamps[band], x[i], y[i], flux[i, band], reach, inner)


@inlined
def _add_stamp(image: Image, stamp: Image, x: float, y: float, flux: float, reach: int, inner: int) -> None:
    """Add one star's stamp: exactly out to its `inner` reach, and beyond that on its nearest pixel."""
    centre, (height, width), row, column = len(stamp) // 2, image.shape, round(y), round(x)
    left, right = max(column - reach, 0), min(column + reach + 1, width)
    top, bottom = max(row - inner, 0), min(row + inner + 1, height)
    first, last = max(column - inner, 0), min(column + inner + 1, width)
    if top < bottom and first < last:
        patch = resample(stamp, centre + first - x, centre + top - y, bottom - top, last - first)
        for line in range(top, bottom):
            add_line(image, line * width + first, patch, (line - top) * (last - first), last - first, flux)
    else:
        bottom = top
    for line in range(max(row - reach, 0), min(row + reach + 1, height)):
        target, source = line * width, (centre + line - row) * len(stamp) + centre - column
        if top <= line < bottom:
            add_line(image, target + left, stamp, source + left, first - left, flux)
            add_line(image, target + last, stamp, source + last, right - last, flux)
        else:
            add_line(image, target + left, stamp, source + left, right - left, flux)
