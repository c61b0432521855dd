"""Drawing galaxies, through their spectra. `shapes.py` defines the profile."""

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.fourier import frequencies, shift_spectrum, transform, waves
from ..kernels.simd import inlined, kernel, load8, store
from .psf import Psf
from .shapes import major_sigma
from .sources import POINT, Sources

BOXES = (16, 32, 48, 64, 96, 128, 192)
"""The sides of the boxes in which galaxies are drawn and fitted."""
_ONE = np.float32(1)


def boxes_for(shape: Array, psf: Psf, sigmas: float) -> Array:
    """The smallest box that holds each galaxy's core out to so many σ, or else the largest."""
    needed = np.maximum(2 * (3 * psf.width + sigmas * major_sigma(shape)), psf.stamp_size + 8)
    return np.take(BOXES, np.searchsorted(BOXES, needed), mode="clip")


def drawn_boxes(galaxies: Sources, psf: Psf) -> Array:
    return boxes_for(galaxies.shape, psf, 5)


def corners(sources: Sources, size: int) -> tuple[Array, Array]:
    """The first row and column of each source's box."""
    top, left = (np.floor(along).astype(np.intp) - size // 2 + 1 for along in (sources.y, sources.x))
    return top, left


def stamps_at(sources: Sources, spectra: Array, top: Array, left: Array) -> Image:
    """Each source in a box with that corner, under a PSF's spectra: (sources, bands, size, size)."""
    places = sources.x - left, sources.y - top
    return _stamps(spectra, waves(spectra.shape[-1]), *places, sources.flux, sources.shape)


def central_stamps(galaxies: Sources, psf: Psf, top: Array, left: Array, shape: tuple[int, int]) -> Image:
    """Each galaxy alone, as it is drawn, on the pixels of a small box with that corner."""
    out, boxes = np.zeros((len(galaxies), len(psf.stamps), *shape), np.float32), drawn_boxes(galaxies, psf)
    for size in np.unique(boxes).tolist():
        rows = np.flatnonzero(boxes == size)
        first_row, first_column = corners(galaxies[rows], size)
        stamps = stamps_at(galaxies[rows], psf.spectra(size), first_row, first_column)
        down, across = first_row - top[rows], first_column - left[rows]
        for i, row in enumerate(rows):
            _paste(out[row], stamps[i : i + 1], down[i : i + 1], across[i : i + 1])
    return out


def add_galaxies(images: Image, galaxies: Sources, psf: Psf) -> None:
    """Add their light, as far as the canvas goes; under a sharp PSF, all but their `cusps`."""
    boxes = drawn_boxes(galaxies, psf)
    for size in np.unique(boxes).tolist():
        corner = corners(group := galaxies[boxes == size], size)
        stamps = stamps_at(group, psf.spectra(size), *corner)
        if psf.sharp is not None:
            stamps -= stamps_at(cusps(group), psf.spectra(size), *corner)
        _paste(images, stamps, *corner)


def cusps(galaxies: Sources) -> Sources:
    """Points with the galaxies' power at the scale of a pixel, which a spectrum would draw with ripples."""
    square, index = np.exp(2 * galaxies.shape[:, :1]), np.exp(galaxies.shape[:, 3:])
    share = (1 + np.pi**2 * square / (2 * index)) ** -index
    return Sources.at(galaxies.x, galaxies.y, share * galaxies.flux)


@inlined
def _log(x: np.float32) -> np.float32:
    """For x from 1 to 10⁶, to four digits. Unlike the library's, it vectorises."""
    root = np.sqrt(np.sqrt(np.sqrt(np.sqrt(x))))
    z = (root - _ONE) / (root + _ONE)
    return (
        np.float32(32)
        * z
        * (_ONE + z * z * (np.float32(1 / 3) + z * z * (np.float32(1 / 5) + z * z * np.float32(1 / 7))))
    )


@inlined
def _decay(t: np.float32) -> np.float32:
    """exp(−t), likewise."""
    t *= np.float32(1 / 16)
    value = _ONE / (
        _ONE + t * (_ONE + t * (np.float32(1 / 2) + t * (np.float32(1 / 6) + t * np.float32(1 / 24))))
    )
    for _ in range(4):
        value *= value
    return value


@inlined
def fill_factors(shape: Array, grid: Image, factors: Image) -> None:
    """A profile's half spectrum; and if there is room, what gives its derivatives by x, y and the shape."""
    kx, ky, out = grid[0].ravel(), grid[1].ravel(), factors.reshape(len(factors), -1)
    scale, index = np.float32(np.exp(2 * shape[0] - shape[3]) / 2), np.float32(np.exp(shape[3]))
    e1, e2 = np.float32(shape[1]), np.float32(shape[2])
    s = np.sqrt(_ONE + e1 * e1 + e2 * e2)
    xx, yy, xy = scale * (s + e1), scale * (s - e1), scale * (e2 + e2)
    value, is_extended = out[0], shape[0] > POINT
    for k in range(len(kx)):
        u = xx * kx[k] * kx[k] + yy * ky[k] * ky[k] + xy * kx[k] * ky[k]
        value[k] = _decay(index * _log(_ONE + u)) if is_extended else _ONE
    if len(factors) == 1:
        return
    by_x, by_y, by_size, by_e1, by_e2, by_index = out[1], out[2], out[3], out[4], out[5], out[6]
    for k in range(len(kx)):
        by_x[k], by_y[k] = kx[k] * value[k], ky[k] * value[k]
    if is_extended:
        for k in range(len(kx)):
            u = xx * kx[k] * kx[k] + yy * ky[k] * ky[k] + xy * kx[k] * ky[k]
            by_size[k] = -(index + index) * u * value[k] / (_ONE + u)
            by_index[k] = index * value[k] * (u / (_ONE + u) - _log(_ONE + u))
        for k in range(len(kx)):
            x2, y2, cross = kx[k] * kx[k], ky[k] * ky[k], kx[k] * ky[k]
            slope = -index * scale * value[k] / (_ONE + xx * x2 + yy * y2 + xy * cross)
            by_e1[k], by_e2[k] = (
                (e1 / s * (x2 + y2) + x2 - y2) * slope,
                (e2 / s * (x2 + y2) + cross + cross) * slope,
            )


@kernel
def _stamps(spectra: Array, waves: Image, x: Array, y: Array, flux: Array, shape: Array) -> Image:
    bands, _, rows, size = spectra.shape
    stamps = np.empty((len(x), bands, size, size), np.float32)
    factors, work = np.empty((1, rows, size), np.float32), np.empty((4, rows, size), np.float32)
    shifted, grid = np.empty((2, rows, size), np.float32), frequencies(size)
    for i in range(len(x)):
        fill_factors(shape[i], grid, factors)
        for band in range(bands):
            shift_spectrum(spectra[band], x[i], y[i], shifted)
            transform(shifted, factors[0], False, waves, work, stamps[i, band])
            pixels = stamps[i, band].ravel()
            for pixel in range(len(pixels)):
                pixels[pixel] *= np.float32(flux[i, band])
    return stamps


@kernel
def cut_boxes(images: Image, top: Array, left: Array, size: int) -> Image:
    """(boxes, bands, size, size), with zeros beyond the images."""
    bands, height, width = images.shape
    out = np.zeros((len(top), bands, size, size), np.float32)
    for i in range(len(top)):
        first, last = max(-left[i], 0), min(size, width - left[i])
        for band in range(bands):
            for row in range(max(-top[i], 0), min(size, height - top[i])):
                source, target = (
                    (band * height + top[i] + row) * width + left[i],
                    ((i * bands + band) * size + row) * size,
                )
                _add_line(out, target + first, images, source + first, last - first)
    return out


@kernel
def _paste(images: Image, stamps: Image, top: Array, left: Array) -> None:
    bands, height, width = images.shape
    size = stamps.shape[-1]
    for i in range(len(top)):
        first, last = max(-left[i], 0), min(size, width - left[i])
        for band in range(bands):
            for row in range(max(-top[i], 0), min(size, height - top[i])):
                target, source = (
                    (band * height + top[i] + row) * width + left[i],
                    ((i * bands + band) * size + row) * size,
                )
                _add_line(images, target + first, stamps, source + first, last - first)


@inlined
def _add_line(target: Image, at: int, source: Image, start: int, length: int) -> None:
    """At flat indices."""
    for pixel in range(0, length - 7, 8):
        store(target, at + pixel, load8(target, at + pixel) + load8(source, start + pixel))
    for pixel in range(max(length, 0) // 8 * 8, length):
        target.flat[at + pixel] += source.flat[start + pixel]
