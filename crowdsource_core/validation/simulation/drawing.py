"""Drawing known sources into images.

This shares no interpolation with the fit, so that an error in either shows up as a wrong flux.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import fft, sparse

from crowdsource_core.unwise.psf.coadd import flux_box

Image = NDArray[np.floating]

_HALF_WIDTH = 6  # of the Kaiser-windowed sinc that places a point between pixels
_KAISER_BETA = 5.0
_PHASES = 4096
_TAPS = np.arange(1 - _HALF_WIDTH, _HALF_WIDTH + 1)
_POINTS_AT_ONCE = 200_000
_BLOCK = 600  # pixels that share a PSF
_HALF_LIGHT_SCALES = 1.678  # an exponential disc holds half its light within this many scale lengths


@dataclass(frozen=True, kw_only=True)
class PsfMismatch:
    """How the PSF in the images differs from the model that the fit is given."""

    width: float = 1.0
    """Factor on its size."""
    ellipticity: float = 0.0
    """Fraction by which it is stretched along x, and squeezed along y."""
    wings: float = 1.0
    """Factor on its light beyond about 4 pixels."""
    far_wings: float = 1.0
    """A further factor beyond about 20 pixels, where the halo and the spikes are."""

    def apply(self, psf: Image) -> Image:
        if self == PsfMismatch():
            return psf
        offsets = np.arange(len(psf)) - len(psf) // 2
        across, down = (
            _windowed_sinc(offsets[:, None] / (self.width * stretch) - offsets)
            for stretch in (1 + self.ellipticity, 1 / (1 + self.ellipticity))
        )
        outside_core = 1 - np.exp(-((np.hypot(offsets[:, None], offsets) / 4) ** 4))
        wrong = down @ psf @ across.T * (1 + (self.wings - 1) * outside_core)
        wrong *= 1 + (self.far_wings - 1) * (1 - np.exp(-((np.hypot(offsets[:, None], offsets) / 20) ** 4)))
        return wrong / flux_box(wrong).sum()


def draw_points(shape: tuple[int, int], x: NDArray, y: NDArray, flux: NDArray) -> Image:
    """Point sources, band-limited to the pixel grid and not yet convolved with a PSF."""
    image = np.zeros(shape)
    for start in range(0, len(x), _POINTS_AT_ONCE):
        part = slice(start, start + _POINTS_AT_ONCE)
        rows, columns = _spread(y[part], shape[0], flux[part]), _spread(x[part], shape[1], np.ones(1))
        image += (rows.T @ columns).toarray()
    return image


def disc_as_points(
    radius: NDArray, axis_ratio: NDArray, angle: NDArray, count: int
) -> tuple[NDArray, NDArray, NDArray]:
    """Exponential discs as `count` points each: offsets in x and y (discs, count), and shares of the light.

    `radius` holds half the light along the major axis, which is `angle` radians from +y towards −x.
    """
    spiral, share = face_on_disc(count)
    offsets = np.outer(axis_ratio, spiral.real) + 1j * spiral.imag
    offsets *= (radius / _HALF_LIGHT_SCALES * np.exp(1j * angle))[:, None]
    return offsets.real, offsets.imag, share


def face_on_disc(count: int) -> tuple[NDArray, NDArray]:
    """The x + iy of an exponential disc's points, in scale lengths, and their shares of the light."""
    step = np.arange(count // 2)
    scales = 8 * (step + 0.5) / len(step)
    spiral, share = scales * np.exp(1j * np.pi * (3 - np.sqrt(5)) * step), scales * np.exp(-scales)
    return np.concatenate([spiral, -spiral]), np.tile(share, 2) / (2 * share.sum())


def observe(points: Image, margin: int, psf_at: Callable[[float, float], Image]) -> Image:
    """Convolve each block of `points` with the PSF at its centre, then cut `margin` pixels off every side.

    `psf_at` takes x and y in the cut image.
    """
    image: Image = np.zeros(points.shape)
    for top, left in product(range(0, points.shape[0], _BLOCK), range(0, points.shape[1], _BLOCK)):
        block = points[top : top + _BLOCK, left : left + _BLOCK]
        psf = psf_at(left + (block.shape[1] - 1) / 2 - margin, top + (block.shape[0] - 1) / 2 - margin)
        size = [fft.next_fast_len(length + len(psf) - 1, real=True) for length in block.shape]
        light = fft.irfft2(fft.rfft2(block, size) * fft.rfft2(psf.astype(float), size), size)
        reach = len(psf) // 2
        light = light[max(reach - top, 0) :, max(reach - left, 0) :]
        target = image[max(top - reach, 0) :, max(left - reach, 0) :][: light.shape[0], : light.shape[1]]
        target += light[: target.shape[0], : target.shape[1]]
    return image[margin : image.shape[0] - margin, margin : image.shape[1] - margin]


def _windowed_sinc(offsets: NDArray) -> NDArray:
    """Interpolation weights, summing to 1 along the last axis wherever there are any."""
    inside = np.clip(1 - (offsets / _HALF_WIDTH) ** 2, 0, None)
    weights = np.sinc(offsets) * (np.i0(_KAISER_BETA * np.sqrt(inside)) - 1)
    total = weights.sum(axis=-1, keepdims=True)
    return weights / np.maximum(total, np.i0(_KAISER_BETA) / 2)


_WEIGHTS = _windowed_sinc(_TAPS - (np.arange(_PHASES)[:, None] + 0.5) / _PHASES)


def _spread(position: NDArray, length: int, scale: NDArray) -> sparse.csr_array:
    """A matrix whose row i spreads point i over the pixels of one axis."""
    pixel, phase = np.divmod(np.floor(position * _PHASES).astype(np.int64), _PHASES)
    pixels = pixel[:, None] + _TAPS
    weights = _WEIGHTS[phase] * scale[:, None] * ((pixels >= 0) & (pixels < length))
    starts = np.arange(len(position) + 1) * len(_TAPS)
    return sparse.csr_array(
        (weights.ravel(), pixels.clip(0, length - 1).ravel(), starts), (len(position), length)
    )
