"""The light of a large galaxy, drawn through its spectrum: on binned pixels for its fit, or on the image."""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from crowdsource_core.arrays import Array, Box, Image

from ..kernels.boxes import paste
from ..kernels.interpolation import resized
from ..kernels.simd import borrowing, filling
from ..model.large_galaxy import CELLS, FADE, LargeGalaxy
from ..model.psf import Psf

_GRID = CELLS + 2 * FADE
_LARGEST = 4 * _GRID  # pixels that are drawn by one transform
# The scale lengths, in half-light radii, of exponential discs; and the shares that turn the first into de
# Vaucouleurs' profile, whose curve of growth they follow within 0.3% out to ten radii.
_SCALES = np.array([0.5958, 0.0163, 0.0753, 0.269, 0.8835, 3.1609], np.float32)
_SHARES = np.array([-1, 0.0159, 0.0991, 0.2864, 0.3969, 0.2017], np.float32)


@dataclass(frozen=True)
class BinnedBox:
    """Draws on CELLS × CELLS binned pixels. Positions count from the first pixel of the box."""

    kx: Array
    ky: Array
    """The frequencies that the cells hold. If they are binned, those that alias to them follow."""
    blur: Array
    """The spectrum of each band's PSF and of the binning."""

    @classmethod
    def of(cls, psf: Image, binning: int) -> "BinnedBox":
        kx, ky = _frequencies(_GRID, binning)
        if binning > 1:  # without its aliases, a bulge would ring across the whole box
            kx, ky = (np.r_[k, k - np.copysign(np.float32(2 * np.pi / binning), k)] for k in (kx, ky))
        along, down = (
            np.sinc(k * binning / (2 * np.pi)) * np.exp(1j * k * ((binning - 1) / 2 - FADE * binning))
            for k in (kx, ky[:, None])
        )
        blur = _psf_spectra(psf, _GRID * binning, kx, ky) * (along * down / binning**2)
        return cls(kx, ky, blur.astype(np.complex64))

    def planes(self, geometry: Array, flux: Array) -> Image:
        """Each component at unit flux, and the light's derivatives by the geometry: (bands, planes, y, x)."""
        planes = np.zeros((len(flux), 12, CELLS, CELLS), np.float32)
        count = 12 if flux.any() else 2  # no light has no derivatives
        spectra = _spectra(geometry, flux, self.kx, self.ky, self.blur, _GRID, count)
        lines = np.fft.ifft(spectra, axis=2, out=spectra)[:, :, FADE : FADE + CELLS]
        np.matmul(lines.view(np.float32), _synthesis(), out=planes[:, :count])
        return planes


def add_light(images: Image, galaxy: LargeGalaxy, psf: Psf, scale: float = 1) -> None:
    box, light = light_of(galaxy, psf, images.shape[1:])
    images[:, *box] += scale * light


def light_of(galaxy: LargeGalaxy, psf: Psf, shape: tuple[int, ...]) -> tuple[Box, Image]:
    """The part of an image that a galaxy touches, and its light there."""
    side, first = _GRID * galaxy.binning, galaxy.corner - FADE * galaxy.binning
    (left, top), (right, bottom) = first.clip(0), np.minimum(first + side, shape[::-1])
    x, y = np.arange(left, right) - first[0], np.arange(top, bottom) - first[1]
    geometry, flux = galaxy.moved(*-first).geometry, galaxy.flux
    # Of a box too large for one transform, a coarse one draws all but the fine detail of the centre.
    size, step = min(side, _LARGEST), side / _LARGEST
    kx, ky = _frequencies(size, 1)
    start = np.rint(geometry[:2]).astype(int) - size // 2 if side > size else np.zeros(2, int)
    detail = _light_spectra(geometry - np.pad(start, (0, 8)), flux, psf, size, 1)
    light = np.zeros((len(flux), len(y), len(x)), np.float32)
    if side > size:
        detail *= 1 - _low_pass(kx, ky, step)
        kx, ky = _frequencies(size, step)
        coarse = _light_spectra(geometry, flux, psf, size, step) * _low_pass(kx, ky, step)
        down, across = _waves(kx, ky, x, y, side)
        light += (down @ coarse).view(np.float32) @ across
    fine = np.ascontiguousarray(np.fft.irfft2(detail))
    paste(light, fine[None], start[1:] - y[0], start[:1] - x[0])
    along, down = ((np.minimum(at + 1, side - at) / (FADE * galaxy.binning)).clip(0, 1) for at in (x, y))
    return (slice(top, bottom), slice(left, right)), light * np.outer(down, along).astype(np.float32)


def _light_spectra(geometry: Array, flux: Array, psf: Psf, size: int, step: float) -> Array:
    """Those of so many samples, `step` pixels apart."""
    spectra = _spectra(geometry, flux, *_frequencies(size, step), psf.derived(_blur, size, step), size, 2)
    return (spectra * flux.astype(np.float32)[..., None, None]).sum(1)


def _blur(psf: Image, size: int, step: float) -> Array:
    return _psf_spectra(psf, round(size * step), *_frequencies(size, step))


def _low_pass(kx: Array, ky: Array, step: float) -> Array:
    return np.exp(-((step / 2) ** 4) * (kx**2 + ky[:, None] ** 2) ** 2)


@cache
def _frequencies(size: int, step: float) -> tuple[Array, Array]:
    """Those of a real transform of so many samples, `step` pixels apart, along x and y."""
    kx, ky = (2 * np.pi * each(size, step).astype(np.float32) for each in (np.fft.rfftfreq, np.fft.fftfreq))
    return kx, ky


def _psf_spectra(psf: Image, side: int, kx: Array, ky: Array) -> Array:
    """The spectrum of the part of each stamp that a box of that side holds."""
    stamps = resized(psf, radius := min(psf.shape[-1] // 2, 3 * side // 8))
    along, down = (_phases(k.tobytes(), radius) for k in (kx, ky))
    return down.T @ (stamps @ along.view(np.float32)).view(np.complex64)


@lru_cache(maxsize=32)
def _phases(frequencies: bytes, radius: int) -> Array:
    """exp(−ikx) for each pixel across a stamp and each frequency."""
    offsets = np.arange(-radius, radius + 1, dtype=np.float32)
    return np.exp(-1j * np.outer(offsets, np.frombuffer(frequencies, np.float32)))


def _waves(kx: Array, ky: Array, x: Array, y: Array, side: int) -> tuple[Array, Array]:
    """Two matrices that take half a spectrum to some pixels: the first is complex, and the second real."""
    twice = np.r_[1, np.full(len(kx) - 2, 2), 1] / side**2
    across = (twice * np.exp(-1j * np.outer(x, kx))).astype(np.complex64).view(np.float32)
    return np.exp(1j * np.outer(y, ky)).astype(np.complex64), np.ascontiguousarray(across.T)


@cache
def _synthesis() -> Array:
    """What takes the half spectrum of a row to its cells."""
    cells = np.arange(FADE, FADE + CELLS)
    return _waves(*_frequencies(_GRID, 1), cells, cells, _GRID)[1] * _GRID


def _spectra(
    geometry: Array, flux: Array, kx: Array, ky: Array, blur: Array, size: int, planes: int
) -> Array:
    """Half spectra of the first so many of `BinnedBox.planes`, with any aliases folded in."""
    out = np.zeros((len(blur), planes, size, size // 2 + 1), np.complex64)
    along, down = (
        np.exp(-1j * at * k.astype(float)).astype(np.complex64)
        for at, k in zip(geometry, (kx, ky), strict=False)
    )
    real, points = np.empty((11, len(kx)), np.float32), np.empty((2, len(kx)), np.complex64)
    _add_spectra(geometry, flux, kx, ky, blur, along, down, real, points, out)
    return out


@filling
def _add_spectra(
    geometry: Array, flux: Array, kx: Array, ky: Array, blur: Array, along: Array, downward: Array,
    real: Image, points: Array, out: Array,
) -> None:  # fmt: skip
    """`along` and `downward` shift it to its place. `real` and `points` are room to work in."""
    (_, planes, size, half), count, factors = out.shape, len(kx), real[10]
    for row in range(len(ky)):
        for part in range(2):
            _profile(geometry[2 + 4 * part :], kx, ky[row], real[5 * part :])
        down = downward[row]
        for band in range(len(blur)):
            disc, bulge = np.float32(flux[band, 0]), np.float32(flux[band, 1])
            for i in range(count):
                points[0, i] = blur[band, row, i] * along[i] * down
                points[1, i] = np.complex64(-1j) * points[0, i]
            for plane in range(planes):
                is_shift = 2 <= plane < 4
                if is_shift:
                    for i in range(count):
                        factors[i] = (disc * real[0, i] + bulge * real[5, i]) * (
                            kx[i] if plane == 2 else ky[row]
                        )
                else:
                    scale = np.float32(1) if plane < 2 else disc if plane < 8 else bulge
                    source = real[5 * plane if plane < 2 else plane - 3 if plane < 8 else plane - 2]
                    for i in range(count):
                        factors[i] = scale * source[i]
                for first in range(0, count, half):
                    _add_product(out[band, plane, row % size], points[int(is_shift), first:], factors[first:])


@borrowing
def _add_product(target: Array, values: Array, factors: Image) -> None:
    for i in range(len(target)):
        target[i] += complex(values[i].real * factors[i], values[i].imag * factors[i])


@borrowing
def _profile(shape: Array, kx: Array, ky: np.float32, out: Image) -> None:
    """One row of a component's spectrum, and of its derivatives by ln r, e₁, e₂ and its form."""
    one, square, e1, e2 = (
        np.float32(1),
        np.float32(np.exp(2 * shape[0])),
        np.float32(shape[1]),
        np.float32(shape[2]),
    )
    s = np.sqrt(one + e1 * e1 + e2 * e2)
    value, moment, slope, by_form = out[0], out[1], out[2], out[4]
    for i in range(len(kx)):
        moment[i] = square * ((s + e1) * kx[i] * kx[i] + (s - e1) * ky * ky + (e2 + e2) * kx[i] * ky)
        value[i] = slope[i] = by_form[i] = 0
    for term in range(len(_SCALES)):
        scale, change = _SCALES[term] * _SCALES[term], _SHARES[term]
        share = np.float32(shape[3]) * change + np.float32(term == 0)
        for i in range(len(kx)):
            inverse = one / (one + scale * moment[i])
            light = inverse * np.sqrt(inverse)
            value[i] += share * light
            by_form[i] += change * light
            slope[i] -= np.float32(1.5) * scale * share * light * inverse
    for i in range(len(kx)):
        total = (kx[i] * kx[i] + ky * ky) / s
        out[1, i] = (slope[i] + slope[i]) * moment[i]
        out[3, i] = slope[i] * square * (e2 * total + (ky + ky) * kx[i])
        out[2, i] = slope[i] * square * (e1 * total + kx[i] * kx[i] - ky * ky)
