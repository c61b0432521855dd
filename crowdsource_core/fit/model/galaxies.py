"""Drawing extended sources of any kind, through their spectra."""

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.boxes import cut_from_each, paste
from ..kernels.fourier import frequencies, shift_spectra, transform, waves
from ..kernels.prefetch import aligned
from ..kernels.simd import filling, load16, store
from . import kinds
from .psf import Psf
from .shapes import major_sigma
from .sources import Sources

BOXES = (16, 32, 48, 64, 96, 128, 192)
"""The sides of the boxes in which galaxies are drawn and fitted."""
_BOXES = np.array(BOXES)


def boxes_for(sources: Sources, psf: Psf, sigmas: float) -> Array:
    """The smallest box that holds each galaxy's core out to so many σ, or else the largest."""
    needed = np.maximum(2 * (3 * psf.width + sigmas * major_sigma(sources)), psf.stamp_size + 8)
    return _BOXES[_BOXES[:-1].searchsorted(needed)]


def drawn_boxes(galaxies: Sources, psf: Psf) -> Array:
    return boxes_for(galaxies, psf, 5)


def corners(sources: Sources, size: Array | int) -> tuple[Array, Array]:
    """The first row and column of each source's box."""
    top, left = (np.floor(along).astype(np.intp) - size // 2 + 1 for along in (sources.y, sources.x))
    return top, left


def stamps_at(sources: Sources, spectra: Array, top: Array, left: Array) -> Image:
    """Each source in a box with that corner, under a PSF's spectra: (sources, bands, size, size)."""
    places, size = (sources.x - left, sources.y - top), spectra.shape[-1]
    stamps = np.empty((len(sources), sources.flux.shape[1], size, size), np.float32)
    # The planes have the axes of the local fit's, so that both use one compiled transform.
    shapes = spectra.shape, (1, size, size), (4, size), (2 * len(spectra) + 2, 1, size, size)
    models = sources.flux, sources.kind, sources.shape
    _stamps(spectra, waves(size), frequencies(size), *places, *models, *map(aligned, shapes), stamps)
    return stamps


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
    share = galaxies.by_kind(lambda kind, shape: kind.cusp(shape))[:, None]
    return Sources.at(galaxies.x, galaxies.y, share * galaxies.flux)


@filling
def _stamps(
    spectra: Image, waves: Image, grid: Image, x: Array, y: Array, flux: Array, kind: Array, shape: Array,
    shifted: Image, factors: Image, twiddles: Image, planes: Image, stamps: Image,
) -> None:  # fmt: skip
    bands, size = flux.shape[1], spectra.shape[-1]
    for i in range(len(x)):
        kinds.fill_spectrum(kind[i], shape[i], grid, factors)
        shift_spectra(spectra, x[i], y[i], twiddles, shifted)
        transform(shifted, factors, 0, False, waves, planes, 0)
        for band in range(bands):
            for pixel in range(band * size**2, (band + 1) * size**2, 16):
                store(stamps, i * bands * size**2 + pixel, load16(planes, pixel) * flux[i, band])
