"""The image as the least-squares fit sees it: through the whitening filter, if there is one."""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.convolution import convolve_stamps, correlate
from ..kernels.interpolation import FINE, PHASES, phase_table, resized
from ..kernels.simd import kernel
from .psf import Psf
from .whitening import Whitening

_HELD = 0.99  # of the squared PSF
_STEPS = 128  # of distance, across half a stamp


@dataclass(frozen=True)
class Weighting:
    taps: Image
    """The filter of each band."""
    weight: Image
    """The inverse variance of each filtered pixel."""
    flux_weight: Image
    """The inverse variance of a point source's flux at each pixel: the paper's V."""
    typical: Array
    """Each band's mean weight, the errors of the model apart."""

    @classmethod
    def of(cls, psf: Psf, weight: Image, whitening: Whitening | None = None) -> "Weighting":
        taps = np.ones((len(weight), 1, 1), np.float32)
        if whitening is not None:
            # The filter sees a masked pixel as zero, which is wrong by about the scatter of the residual.
            taps, unseen = whitening.taps, whitening.residual_variance
            variance = correlate(_reciprocal(weight, weight, np.zeros_like(unseen), unseen), taps**2)
            weight = _reciprocal(variance, weight, whitening.structure_variance, np.zeros_like(unseen))
        flux_weight = correlate(weight, _matched_filter(psf, _filtered(psf, taps)) ** 2)
        return cls(taps, weight, flux_weight, weight[:, ::8, ::8].mean((1, 2)))

    def plus(self, view: "View", variance: Image) -> "Weighting":
        """The weighting once this variance is added to the unfiltered pixels."""
        weight = correlate(variance, self.taps**2)
        _to_total_weight(weight.ravel(), self.weight.ravel())
        return replace(self, weight=weight, flux_weight=correlate(weight, view.matched_filter**2))

    def matched(self, view: "View", images: Image) -> Image:
        """The weighted product of the PSF with a filtered image, at each pixel: the paper's N."""
        return correlate(images * self.weight, view.matched_filter)


def filtered(images: Image, taps: Image) -> Image:
    return images if taps.shape[-1] == 1 else correlate(images, taps)


@dataclass(frozen=True)
class View:
    """A PSF through the `taps` of a weighting."""

    psf: Psf
    taps: Image
    typical_weight: Array
    _spectra: dict[int, Image] = field(default_factory=dict, repr=False)

    def spectra(self, size: int) -> Image:
        if size not in self._spectra:
            self._spectra[size] = self.psf.spectra(size, self.taps)
        return self._spectra[size]

    @cached_property
    def filtered_psf(self) -> Image:
        return _filtered(self.psf, self.taps)

    @cached_property
    def matched_filter(self) -> Image:
        return _matched_filter(self.psf, self.filtered_psf)

    @cached_property
    def padded_filter(self) -> Image:
        """The matched filter, with rows of whole vectors."""
        return np.pad(resized(self.matched_filter, self.psf.stamp_size // 2 - 1), ((0, 0), (0, 0), (0, 1)))

    @cached_property
    def noise_gain(self) -> Array:
        """How much the filter raises the variance that pixel noise alone gives a flux, in each band."""
        plain, once = self.psf.centre, self.filtered_psf
        twice = np.array(list(map(convolve_stamps, once, self.taps)))
        return (plain**2).sum((1, 2)) * (twice**2).sum((1, 2)) / (once**2).sum((1, 2)) ** 2

    @cached_property
    def table(self) -> Image:
        """The `phase_table` of each band's filtered PSF."""
        sharp = None if self.psf.sharp is None else _filtered_finely(self.psf.sharp, self.taps)
        return phase_table(self.filtered_psf, self.psf.stamp_size, sharp=sharp)

    def distinctness(self, distance: Array) -> Array:
        """The share of a source's χ² that a neighbour cannot mimic by changing its flux and position."""
        return self._distinctness[_step_of(distance, self.psf.stamp_size)]

    @cached_property
    def distinctness_table(self) -> Image:
        """`distinctness` around a source, laid out like a `phase_table`."""
        return self._distinctness.astype(np.float32).take(_distance_steps(self.psf.stamp_size))

    @cached_property
    def _distinctness(self) -> Array:
        side = 4 * self.psf.stamp_size
        power = np.abs(np.fft.fft2(self.filtered_psf, (side, side))) ** 2
        power = np.tensordot(self.typical_weight + 1e-30, power.astype(float), 1)
        along = (power.sum(0) + power.sum(1)) / (2 * power.sum())
        frequency, cosines, sines = _waves_along(self.psf.stamp_size)
        by_flux, by_shift = cosines @ along, sines @ (along * frequency)
        shares = (1 - by_flux**2 - by_shift**2 / (along @ frequency**2)).clip(1e-6, 1)
        shares[-1] = 1
        return shares


@cache
def _waves_along(size: int) -> tuple[Array, Array, Array]:
    """The frequencies of a box of four stamps, and their cosines and sines at each step of distance."""
    distances, frequency = np.linspace(0, size / 2, _STEPS + 1), 2 * np.pi * np.fft.fftfreq(4 * size)
    phase = np.outer(distances, frequency)
    return frequency, np.cos(phase), np.sin(phase)


@cache
def _distance_steps(size: int) -> Array:
    """The step of distance of each pixel of a `phase_table`."""
    offset = np.arange(size) - (size - 1) // 2 - (np.arange(PHASES)[:, None] + 0.5) / PHASES
    distance = np.sqrt(offset[:, None, :, None] ** 2 + offset[None, :, None, :] ** 2)
    return _step_of(distance, size).reshape(PHASES**2, size, size)


def _step_of(distance: Array, size: int) -> Array:
    return np.minimum(distance * (2 * _STEPS / size) + 0.5, _STEPS).astype(np.intp)


def _filtered(psf: Psf, taps: Image) -> Image:
    stamps = resized(psf.centre, psf.stamp_size // 2 + 9)
    return stamps if taps.shape[-1] == 1 else np.array(list(map(convolve_stamps, stamps, taps)))


def _filtered_finely(sharp: Image, taps: Image) -> Image:
    side, span = sharp.shape[-1], taps.shape[-1]
    out = np.zeros((len(sharp), *[side + FINE * (span - 1)] * 2), np.float32)
    for row, column in np.ndindex(span, span):
        out[:, FINE * row :, FINE * column :][:, :side, :side] += taps[:, row, column, None, None] * sharp
    return out


def _matched_filter(psf: Psf, filtered_psf: Image) -> Image:
    """The least square that holds nearly all the S/N of a stamp. The time of a correlation is its area's."""
    whole = (resized(filtered_psf, widest := psf.stamp_size // 2 - 1) ** 2).sum((1, 2))
    held = (
        r for r in range(3, widest) if ((resized(filtered_psf, r) ** 2).sum((1, 2)) > _HELD * whole).all()
    )
    return np.ascontiguousarray(resized(filtered_psf, next(held, widest)))


@kernel
def _to_total_weight(variance: Image, weight: Image) -> None:
    for i in range(len(weight)):
        variance[i] = weight[i] / (np.float32(1) + variance[i] * weight[i])


@kernel
def _reciprocal(values: Image, weight: Image, added: Array, masked: Array) -> Image:
    """1 / (values + added) where there is weight, else `masked`; both have an entry for each band."""
    out = np.empty_like(values)
    for band in range(len(values)):
        source, usable, target = values[band].ravel(), weight[band].ravel(), out[band].ravel()
        extra, fallback = added[band], masked[band]
        for i in range(len(target)):
            inverse = np.float32(1) / max(source[i] + extra, np.float32(1e-30))
            target[i] = inverse if usable[i] > 0 else fallback
    return out
