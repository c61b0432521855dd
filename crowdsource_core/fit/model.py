"""Model images: the inner PSF of every source by one FFT, and the outer wings of bright stars."""

import numpy as np
from scipy import fft

from .arrays import Array, Image
from .interpolation import draw_points, resample
from .psf import INNER_RADIUS, Psf
from .sources import Sources


def transfer_function(psf: Psf, shape: tuple[int, int]) -> Array:
    """The Fourier transform of the inner PSF on a canvas."""
    offsets = np.arange(-INNER_RADIUS, INNER_RADIUS + 1)
    down = np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(shape[0]), offsets)).astype(np.complex64)
    across = np.exp(-2j * np.pi * np.outer(offsets, np.fft.rfftfreq(shape[1]))).astype(np.complex64)
    return down @ (psf.inner @ across)


def draw_inner(sources: Sources, transfer: Array, shape: tuple[int, int]) -> Image:
    points = np.zeros((len(transfer), *shape), np.float32)
    if not len(sources):
        return points
    draw_points(points, sources.x, sources.y, sources.flux)
    for image, band_transfer in zip(points, transfer, strict=True):
        spectrum = fft.rfft2(image)
        spectrum *= band_transfer
        image[:] = fft.irfft(fft.ifft(spectrum, axis=0, overwrite_x=True), shape[1], overwrite_x=True)
    return points


def add_stamps(images: Image, stamps: Image, stars: Sources, faintest: Array) -> None:
    """Add each star's stamp, out to where it falls below the `faintest` level of its band."""
    height, width = images.shape[1:]
    for image, stamp, fluxes, level in zip(images, stamps, stars.flux.T, faintest, strict=True):
        reaches = np.searchsorted(-_envelope(stamp), -level / np.maximum(fluxes, 1e-30))
        for star in np.flatnonzero(reaches):
            x, y, reach = stars.x[star], stars.y[star], int(reaches[star])
            top, bottom = max(round(y) - reach, 0), min(round(y) + reach + 1, height)
            left, right = max(round(x) - reach, 0), min(round(x) + reach + 1, width)
            if top < bottom and left < right:
                centre = len(stamp) // 2
                patch = resample(stamp, centre + left - x, centre + top - y, bottom - top, right - left)
                image[top:bottom, left:right] += np.float32(fluxes[star]) * patch


def _envelope(stamp: Image) -> Array:
    """The brightest pixel outside each square about the centre."""
    rows, columns, centre = stamp.max(1), stamp.max(0), len(stamp) // 2
    lines = np.maximum(rows, columns)
    return np.maximum.accumulate(np.maximum(lines, lines[::-1])[: centre + 1])[::-1]
