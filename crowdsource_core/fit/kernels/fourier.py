"""Small images from their spectra, two bands at a time: as the real and imaginary parts of one image.

A spectrum is two planes, real and imaginary, in which kx runs down and ky across. A library's FFT would spend
longer on being called than this one does on a box of 16 pixels.
"""

from functools import cache
from typing import Any

import numpy as np

from crowdsource_core.arrays import Array, Image

from .simd import WIDE, borrowing, load_wide, store, transpose_wide


@cache
def waves(size: int) -> Image:
    """The cosine and the sine of each step round the circle. The size is a multiple of 16."""
    phase = 2 * np.pi * np.arange(size) / size
    return np.array([np.cos(phase), np.sin(phase)], np.float32)


@cache
def frequencies(size: int) -> Image:
    """1, kx, ky, kx², ky² and kx·ky. Odd powers of the highest are zero: it has no sign."""
    k = 2 * np.pi * np.fft.fftfreq(size)
    odd = np.where(np.arange(size) == size // 2, 0, k)
    planes = 1, odd[:, None], odd, k[:, None] ** 2, k**2, np.outer(odd, odd)
    return np.array(np.broadcast_arrays(*planes), np.float32)


def spectra_of(stamps: Image, size: int) -> Array:
    """The complex spectra of centred stamps, wrapped on a box of `size`."""
    twiddles = _twiddles(size, stamps.shape[-1])
    return twiddles @ stamps.swapaxes(1, 2) @ twiddles.T


@cache
def _twiddles(size: int, side: int) -> Array:
    return np.exp(-2j * np.pi * np.outer(np.arange(size), np.arange(side) - side // 2) / size).astype(
        np.complex64
    )


def paired(spectra: Array) -> Image:
    """Complex spectra as `transform` takes them: (pairs of bands, 2, size, size)."""
    pairs = spectra[::2] / spectra[0].size
    pairs[: len(spectra) // 2] += spectra[1::2] * (1j / spectra[0].size)
    return np.stack([pairs.real, pairs.imag], 1, dtype=np.float32)


@borrowing
def shift_spectra(spectra: Image, x: float, y: float, twiddles: Image, out: Image) -> None:
    """Move the images from the corner of their box to x and y. `twiddles` is room for four rows."""
    size = spectra.shape[-1]
    for row, along in ((0, y), (2, x)):
        step, turn = np.exp(-2j * np.pi * along / size), 1 + 0j
        for k in range(size // 2 + 1):
            twiddles[row, k], twiddles[row + 1, k] = turn.real, turn.imag
            twiddles[row, -k], twiddles[row + 1, -k] = turn.real, -turn.imag
            turn *= step
        twiddles[row + 1, size // 2] = 0
    for pair in range(len(spectra)):
        for row in range(size):
            for column in range(0, size, WIDE):
                at = (2 * pair * size + row) * size + column
                cosine, sine = load_wide(twiddles, column), load_wide(twiddles, size + column)
                cosine, sine = _product(cosine, sine, twiddles[2, row], twiddles[3, row])
                real, imaginary = _product(
                    load_wide(spectra, at), load_wide(spectra, at + size**2), cosine, sine
                )
                store(out, at, real)
                store(out, at + size**2, imaginary)


@borrowing
def transform(
    spectra: Image, factors: Image, which: int, is_odd: bool, waves: Image, out: Image, at: int
) -> None:
    """The images of spectra times one of the real `factors`, and times −i if that `is_odd`.

    They are written to `out` from a flat index, and its last two planes are used for work.
    """
    size = spectra.shape[-1]
    # With a size that is known to the compiler, the commonest boxes are twice as quick.
    if size == 16:
        _transform(spectra, factors, which, is_odd, waves, out, at, 16)
    elif size == 32:
        _transform(spectra, factors, which, is_odd, waves, out, at, 32)
    else:
        _transform(spectra, factors, which, is_odd, waves, out, at, size)


@borrowing
def _transform(
    spectra: Image, factors: Image, which: int, is_odd: bool, waves: Image, out: Image, at: int, size: int
) -> None:
    area = size * size
    for pair in range(len(spectra)):
        source, target = out.size - 2 * area, at + 2 * pair * area
        # Times −i, the imaginary part is the real one, and the real part changes its sign.
        real, imaginary = (2 * pair + is_odd) * area, (2 * pair + 1 - is_odd) * area
        sign = np.float32(-1 if is_odd else 1)
        for row in range(0, area, size):
            for column in range(0, size, WIDE):
                mode = row + column
                factor = load_wide(factors, which * area + mode)
                value = (
                    load_wide(spectra, real + mode) * factor,
                    load_wide(spectra, imaginary + mode) * (factor * sign),
                )
                _put(out, source + mode, area, value)
        for axis in range(2):
            # Stockham's FFT down the columns, which is the same for every lane of a vector.
            _stage_of_four(out, source, target, size, 1, waves)
            _stage_of_four(out, target, source, size, 4, waves)
            done = 16
            if size % 64 == 0:
                _stage_of_four(out, source, target, size, 16, waves)
                source, target, done = target, source, 64
            if done < size:
                _last_stage(out, source, target, size, done, waves)
                source, target = target, source
            if axis == 0:
                for row in range(0, size, WIDE):
                    for column in range(0, size, WIDE):
                        here, there = source + row * size + column, target + column * size + row
                        transpose_wide(out, here, there, size)
                        transpose_wide(out, here + area, there + area, size)
                source, target = target, source


@borrowing
def _product(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    """The real and imaginary parts of (a + ib)(c + id)."""
    return a * c - b * d, a * d + b * c


@borrowing
def _stage_of_four(planes: Image, source: int, target: int, size: int, done: int, waves: Image) -> None:
    """Do one radix-4 stage of the transform. `done` is the product of the radices so far."""
    area, run, quarter = size * size, done * size, size * size // 4
    for term in range(size // (4 * done)):
        k1, k2, k3 = np.uint32(term * done), np.uint32(2 * term * done), np.uint32(3 * term * done)
        twiddles = (waves[0, k1], waves[1, k1]), (waves[0, k2], waves[1, k2]), (waves[0, k3], waves[1, k3])
        for pixel in range(0, run, WIDE):
            at, to = source + term * run + pixel, target + 4 * term * run + pixel
            ar, br, cr, dr = _four(planes, at, quarter)
            ai, bi, ci, di = _four(planes, at + area, quarter)
            _put(planes, to, area, (ar + br, ai + bi))
            one, two, three = (cr - di, ci + dr), (ar - br, ai - bi), (cr + di, ci - dr)
            if term:
                one, two, three = (
                    _product(*one, *twiddles[0]),
                    _product(*two, *twiddles[1]),
                    _product(*three, *twiddles[2]),
                )
            _put(planes, to + run, area, one)
            _put(planes, to + 2 * run, area, two)
            _put(planes, to + 3 * run, area, three)


@borrowing
def _four(planes: Image, at: int, apart: int) -> tuple[Any, Any, Any, Any]:
    """The sums and the differences of the first and third, and of the second and fourth, of four vectors."""
    a, b = load_wide(planes, at), load_wide(planes, at + apart)
    c, d = load_wide(planes, at + 2 * apart), load_wide(planes, at + 3 * apart)
    return a + c, b + d, a - c, b - d


@borrowing
def _put(planes: Image, at: int, area: int, value: tuple[Any, Any]) -> None:
    store(planes, at, value[0])
    store(planes, at + area, value[1])


@borrowing
def _last_stage(planes: Image, source: int, target: int, size: int, done: int, waves: Image) -> None:
    """The two, three or six terms that fours leave, by the definition."""
    area, run, length = size * size, done * size, size // done
    for output in range(length):
        step = output * done
        for pixel in range(0, run, WIDE):
            real, imaginary, k = (
                load_wide(planes, source + pixel),
                load_wide(planes, source + area + pixel),
                step,
            )
            for term in range(1, length):
                at, turn = source + term * run + pixel, np.uint32(k)
                a, b = _product(
                    load_wide(planes, at), load_wide(planes, at + area), waves[0, turn], waves[1, turn]
                )
                real, imaginary, k = real + a, imaginary + b, k + step - size * (k + step >= size)
            _put(planes, target + output * run + pixel, area, (real, imaginary))
