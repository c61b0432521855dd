"""A bulge and a disc with one geometry, drawn through their spectra on a box and on its binned pixels."""

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.interpolation import resized
from ..model.spergel import half_light_table

CELLS = 48
"""The binned pixels across a box."""
INDICES = np.array([1.5, 0.55])
"""Spergel's a of the disc, an exponential, and of the bulge, which is near Sérsic's n = 3."""


def half_light_radii(geometry: Array) -> Array:
    """Those of the disc and the bulge, along the major axis. `geometry` is x, y, e₁, e₂ and each ln σ."""
    e = np.hypot(*geometry[2:4])
    return (
        np.exp(geometry[4:]) * np.sqrt(e + np.hypot(1, e)) * np.interp(np.log(INDICES), *half_light_table())
    )


class Box:
    """A square of CELLS × `binning` pixels. Positions count from its first pixel."""

    def __init__(self, psf: Image, binning: int) -> None:
        self.binning, self.side = binning, CELLS * binning
        stamps = resized(psf, radius := min(psf.shape[-1] // 2, self.side // 2 - 1))
        spectra = np.fft.rfft2(stamps, (self.side, self.side))
        self._k = 2 * np.pi * np.fft.rfftfreq(self.side), 2 * np.pi * np.fft.fftfreq(self.side)[:, None]
        self._psf = (spectra * np.exp(1j * radius * (self._k[0] + self._k[1]))).astype(np.complex64)
        low = np.fft.fftfreq(CELLS, 1 / CELLS).astype(int)
        self._low_k = self._k[0][: CELLS // 2 + 1], self._k[1][low]
        along, down = (
            np.sinc(k * binning / (2 * np.pi)) * np.exp(0.5j * k * (binning - 1)) for k in self._low_k
        )
        self._low_psf = (self._psf[:, low, : CELLS // 2 + 1] * along * down / binning**2).astype(np.complex64)

    def light(self, geometry: Array, flux: Array) -> Image:
        """Each band on the box's own pixels. `flux` is (bands, components)."""
        spectra = np.tensordot(flux.astype(np.float32), _spectra(geometry[None], *self._k)[0], 1)
        return np.fft.irfft2(spectra * self._psf).astype(np.float32, copy=False)

    def binned(self, geometries: Array) -> Array:
        """Components of unit flux, as means of the binned pixels: (geometries, components, bands, cells)."""
        spectra = _spectra(geometries, *self._low_k)[:, :, None] * self._low_psf
        return np.fft.irfft2(spectra).reshape(*spectra.shape[:3], -1)


def _spectra(geometries: Array, kx: Array, ky: Array) -> Array:
    x, y, e1, e2 = geometries[:, :4].T.astype(np.float32)[..., None, None]
    kx, ky, index = kx.astype(np.float32), ky.astype(np.float32), INDICES.astype(np.float32)[:, None, None]
    square = np.sqrt(1 + e1**2 + e2**2) * (kx**2 + ky**2) + e1 * (kx**2 - ky**2) + 2 * e2 * kx * ky
    variance = np.exp(2 * geometries[:, 4:, None, None]).astype(np.float32)
    shift = np.exp(-1j * kx * x) * np.exp(-1j * ky * y)
    return (1 + variance * square[:, None] / (2 * index)) ** -index * shift[:, None]
