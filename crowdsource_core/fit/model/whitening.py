"""The filter that makes the noise of the residual white.

Sources too faint to fit, and nebulosity, are noise that has passed through the PSF. Least squares is
only optimal for white noise, so the fit compares data and model after both pass through this filter. It
sharpens a crowded image, takes the large scales out of a nebulous one, and does little on blank sky.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.interpolation import resized

RADIUS = 3
_PATCH = 32
_MOST_PATCHES = 64
_RINGS = 11
_NO_CLUSTER = 10  # sources; if fewer chose the patches, a galaxy in a cutout would be its own noise


@dataclass(frozen=True)
class Whitening:
    taps: Image
    """A filter for each band, whose squares sum to 1."""
    structure_variance: Array
    """The variance that confusion and nebulosity add to a filtered pixel."""
    residual_variance: Array
    """The typical variance of an unfiltered pixel."""


def measure_whitening(residual: Image, weight: Image, psf: Image, unsure: Array, places: Array) -> Whitening:
    """Fit the residual's spectrum with pixel noise, confusion and nebulosity, in the bands that have room.

    Where the sources' own shapes are `unsure`, by so many times the noise, the filter sharpens less.
    """
    unfiltered = resized(np.ones((len(psf), 1, 1), np.float32), RADIUS)
    whitening = Whitening(unfiltered, *np.zeros((2, len(psf)), np.float32))
    rows, columns = (side // _PATCH + 2 for side in residual.shape[1:])
    counts = np.bincount([columns, 1] @ (places.clip(0) // _PATCH), minlength=rows * columns).reshape(
        rows, -1
    )
    for band, stamp in enumerate(psf):
        patches, variances = _clean_patches(residual[band], weight[band], counts)
        if len(patches) < 2:
            whitening.residual_variance[band] = 1 / max(weight[band].max(), 1e-30)
            continue
        noise = float(np.median(variances))
        white, structure = _fit_spectrum(_power(patches), noise, stamp)
        whitening.taps[band] = _filter_for(white * (1 + unsure[band]) + structure)
        gain = np.abs(np.fft.fft2(whitening.taps[band], (_PATCH, _PATCH))) ** 2
        whitening.structure_variance[band] = np.mean(gain * (structure + white - noise))
        whitening.residual_variance[band] = np.mean(white + structure)
    return whitening


def _clean_patches(image: Image, weight: Image, counts: Array) -> tuple[Image, Array]:
    """Square patches in which nearly every pixel has weight, and the mean pixel variance of each.

    They are drawn by their `counts` of sources, so that a cluster is sharpened even on blank sky.
    """

    def cut(array: Image) -> Image:
        rows, columns = array.shape[0] // _PATCH, array.shape[1] // _PATCH
        return (
            array[: rows * _PATCH, : columns * _PATCH].reshape(rows, _PATCH, columns, _PATCH).swapaxes(1, 2)
        )

    rows, columns = np.nonzero(
        np.count_nonzero(cut(weight)[..., 1::4, 1::4], (2, 3)) > 0.9 * (_PATCH / 4) ** 2
    )
    share = np.cumsum(counts[rows, columns] + max(0.1, _NO_CLUSTER / max(len(rows), 1)))
    spread = np.searchsorted(
        share, (np.arange(count := min(len(rows), _MOST_PATCHES)) + 0.5) / max(count, 1) * share[-1:].sum()
    )
    chosen = rows[spread], columns[spread]
    weights = cut(weight)[..., ::2, ::2][chosen]
    return cut(image)[chosen], (1 / np.where(weights > 0, weights, np.inf)).mean((1, 2))


@cache
def _frequencies() -> tuple[Array, Array]:
    """The spatial frequency of each Fourier mode of a patch, and a matrix that averages them in rings."""
    frequency = np.hypot(*np.meshgrid(np.fft.fftfreq(_PATCH), np.fft.fftfreq(_PATCH)))
    edges = np.linspace(0.05, 0.6, _RINGS + 1)
    rings = (frequency.ravel() >= edges[:-1, None]) & (frequency.ravel() < edges[1:, None])
    return np.maximum(frequency, 1 / _PATCH), rings / rings.sum(1, keepdims=True)


def _power(patches: Image) -> Array:
    """The power in each ring, of the median patch."""
    spectra = _hartley().T @ (patches - patches.mean((1, 2), keepdims=True)) @ _hartley()
    return np.median((spectra**2).reshape(len(patches), -1) @ _frequencies()[1].T.astype(np.float32), axis=0)


@cache
def _hartley() -> Image:
    """A windowed transform that is real, and puts as much power in a ring as Fourier's."""
    hann = np.hanning(_PATCH + 2)[1:-1]
    transform = np.fft.fft(np.diag(hann / np.sqrt(hann @ hann)))
    return (transform.real - transform.imag).astype(np.float32)


def _fit_spectrum(power: Array, noise: float, psf: Image) -> tuple[float, Array]:
    """The white level, no less than `noise`, and the spectrum of the light that the model lacks."""
    frequency, rings = _frequencies()
    blur = np.abs(np.fft.fft2(resized(psf, _PATCH // 2 - 1), (_PATCH, _PATCH))) ** 2
    blur = (blur + blur.T + np.roll(blur[::-1], 1, 0) + np.roll(blur[::-1], 1, 0).T) / 4
    # Confusion is a white scene; interstellar dust has a spectrum near frequency⁻³.
    shapes = np.array([np.ones_like(blur), blur, blur * (0.1 / frequency) ** 3])
    scale = np.maximum(power, noise)
    design, target = rings @ shapes.reshape(3, -1).T / scale[:, None], (power - noise) / scale
    amounts = _non_negative_fit(design, target)
    return noise + amounts[0], np.tensordot(amounts[1:], shapes[1:], 1)


def _non_negative_fit(design: Array, target: Array) -> Array:
    """Non-negative least squares. With three terms, trying each subset is quicker than importing SciPy's."""
    subsets = design * np.array(list(np.ndindex(2, 2, 2)))[:, None]
    trials = (np.linalg.pinv(subsets) @ target).clip(0)
    return trials[((trials @ design.T - target) ** 2).sum(1).argmin()]


@cache
def _symmetric_filters() -> tuple[Array, Array]:
    """The filters that look the same turned or mirrored, and their responses."""
    offsets = np.sort(np.abs(np.mgrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1]), axis=0)
    orbit = offsets[0] * (RADIUS + 1) + offsets[1]
    filters = (orbit == np.unique(orbit)[:, None, None]).astype(float)
    wave = np.cos(2 * np.pi * np.outer(np.fft.fftfreq(_PATCH), np.arange(-RADIUS, RADIUS + 1)))
    return filters, (wave @ filters @ wave.T).reshape(len(filters), -1)


def _filter_for(spectrum: Array) -> Array:
    filters, responses = _symmetric_filters()
    amounts = np.linalg.lstsq((responses * np.sqrt(spectrum).ravel()).T, np.ones(spectrum.size))[0]
    taps = np.tensordot(amounts, filters, 1)
    return taps / np.sqrt(np.sum(taps**2))
