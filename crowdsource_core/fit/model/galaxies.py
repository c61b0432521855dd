"""Drawing galaxies, through their spectra. `shapes.py` defines the profile."""

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.boxes import cut_from_each, paste
from ..kernels.fetching import aligned
from ..kernels.fourier import frequencies, shift_spectra, transform, waves
from ..kernels.simd import borrowing, kernel, load16, store
from .psf import Psf
from .shapes import major_sigma
from .sources import Sources

BOXES = (16, 32, 48, 64, 96, 128, 192)
"""The sides of the boxes in which galaxies are drawn and fitted."""
_BOXES = np.array(BOXES)
_ONE, _LN2 = np.float32(1), np.float32(np.log(2))
_ROOT_HALF = np.float32(0.5**0.5).view(np.int32)


def boxes_for(shape: Array, psf: Psf, sigmas: float) -> Array:
    """The smallest box that holds each galaxy's core out to so many σ, or else the largest."""
    needed = np.maximum(2 * (3 * psf.width + sigmas * major_sigma(shape)), psf.stamp_size + 8)
    return _BOXES[_BOXES[:-1].searchsorted(needed)]


def drawn_boxes(galaxies: Sources, psf: Psf) -> Array:
    return boxes_for(galaxies.shape, psf, 5)


def corners(sources: Sources, size: Array | int) -> tuple[Array, Array]:
    """The first row and column of each source's box."""
    top, left = (np.floor(along).astype(np.intp) - size // 2 + 1 for along in (sources.y, sources.x))
    return top, left


def stamps_at(sources: Sources, spectra: Array, top: Array, left: Array) -> Image:
    """Each source in a box with that corner, under a PSF's spectra: (sources, bands, size, size)."""
    places = sources.x - left, sources.y - top
    size = spectra.shape[-1]
    return _stamps(spectra, waves(size), frequencies(size), *places, sources.flux, sources.shape)


def central_stamps(galaxies: Sources, psf: Psf, top: Array, left: Array, shape: tuple[int, int]) -> Image:
    """Each galaxy alone, as it is drawn, on the pixels of a small box with that corner."""
    out, boxes = np.zeros((len(galaxies), len(psf.stamps), *shape), np.float32), drawn_boxes(galaxies, psf)
    for size in np.unique(boxes).tolist():
        rows = np.flatnonzero(boxes == size)
        first_row, first_column = corners(galaxies[rows], size)
        stamps = stamps_at(galaxies[rows], psf.spectra(size), first_row, first_column)
        out[rows] = cut_from_each(stamps, top[rows] - first_row, left[rows] - first_column, *shape)
    return out


def add_galaxies(images: Image, galaxies: Sources, psf: Psf) -> None:
    """Add their light, as far as the canvas goes; under a sharp PSF, all but their `cusps`."""
    boxes = drawn_boxes(galaxies, psf)
    for size in np.unique(boxes).tolist():
        corner = corners(group := galaxies[boxes == size], size)
        stamps = stamps_at(group, psf.spectra(size), *corner)
        if psf.sharp is not None:
            stamps -= stamps_at(cusps(group), psf.spectra(size), *corner)
        paste(images, stamps, *corner)


def cusps(galaxies: Sources) -> Sources:
    """Points with the galaxies' power at the scale of a pixel, which a spectrum would draw with ripples."""
    square, index = np.exp(2 * galaxies.shape[:, :1]), np.exp(galaxies.shape[:, 3:])
    share = (1 + np.pi**2 * square / (2 * index)) ** -index
    return Sources.at(galaxies.x, galaxies.y, share * galaxies.flux)


@borrowing
def _log(x: np.float32) -> np.float32:
    """To six digits. Unlike the library's, it vectorises."""
    power = np.int32(np.int32(np.float32(x).view(np.int32) - _ROOT_HALF) >> 23)
    rest = np.int32(np.float32(x).view(np.int32) - (power << 23)).view(np.float32)
    z = (rest - _ONE) / (rest + _ONE)
    return np.float32(power) * _LN2 + (z + z) * (
        _ONE + z * z * (np.float32(1 / 3) + z * z * np.float32(0.206))
    )


@borrowing
def _decay(t: np.float32) -> np.float32:
    """exp(−t) for a positive t, likewise."""
    t = min(t, np.float32(40))
    halvings = np.int32(t / _LN2 + np.float32(0.5))
    z = np.float32(halvings) * _LN2 - t
    tail = np.float32(1 / 6) + z * (np.float32(0.0419) + z * np.float32(1 / 120))
    return (_ONE + z * (_ONE + z * (np.float32(1 / 2) + z * tail))) * np.int32((127 - halvings) << 23).view(
        np.float32
    )


@borrowing
def fill_factors(shape: Array, grid: Image, factors: Image) -> None:
    """A profile's spectrum; and if there is room, what gives its derivatives by x, y and the shape."""
    k, out = grid.reshape(len(grid), -1), factors.reshape(len(factors), -1)
    kx, ky, x2, y2, cross = k[1], k[2], k[3], k[4], k[5]
    scale, index = np.float32(np.exp(2 * shape[0] - shape[3]) / 2), np.float32(np.exp(shape[3]))
    e1, e2 = np.float32(shape[1]), np.float32(shape[2])
    s = np.sqrt(_ONE + e1 * e1 + e2 * e2)
    xx, yy, xy = scale * (s + e1), scale * (s - e1), scale * (e2 + e2)
    value, logarithm = out[0], out[-1]
    for i in range(len(value)):
        logarithm[i] = _log(_ONE + xx * x2[i] + yy * y2[i] + xy * cross[i])
    if len(factors) == 1:
        for i in range(len(value)):
            value[i] = _decay(index * value[i])
        return
    for i in range(len(value)):
        value[i] = _decay(index * logarithm[i])
    by_x, by_y, by_size, by_e1, by_e2, by_index = out[1], out[2], out[3], out[4], out[5], out[6]
    for i in range(len(value)):
        by_x[i], by_y[i] = kx[i] * value[i], ky[i] * value[i]
    for i in range(len(value)):
        u = xx * x2[i] + yy * y2[i] + xy * cross[i]
        by_size[i] = -(index + index) * u * value[i] / (_ONE + u)
        by_index[i] = index * value[i] * (u / (_ONE + u) - by_index[i])
    for i in range(len(value)):
        slope = -index * scale * value[i] / (_ONE + xx * x2[i] + yy * y2[i] + xy * cross[i])
        by_e1[i] = (e1 / s * (x2[i] + y2[i]) + x2[i] - y2[i]) * slope
        by_e2[i] = (e2 / s * (x2[i] + y2[i]) + cross[i] + cross[i]) * slope


@kernel
def _stamps(
    spectra: Image, waves: Image, grid: Image, x: Array, y: Array, flux: Array, shape: Array
) -> Image:
    bands, size = flux.shape[1], spectra.shape[-1]
    stamps, shifted = np.empty((len(x), bands, size, size), np.float32), aligned(spectra.shape)
    factors, turns = aligned((1, size, size)), aligned((4, size))
    planes = aligned((2 * len(spectra) + 2, size, size))
    for i in range(len(x)):
        fill_factors(shape[i], grid, factors)
        shift_spectra(spectra, x[i], y[i], turns, shifted)
        transform(shifted, factors, 0, False, waves, planes, 0)
        for band in range(bands):
            for pixel in range(band * size**2, (band + 1) * size**2, 16):
                store(stamps, i * bands * size**2 + pixel, load16(planes, pixel) * flux[i, band])
    return stamps
