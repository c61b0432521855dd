"""Small images from their spectra. At these sizes two products of matrices beat the FFT."""

from functools import cache

import numpy as np

from crowdsource_core.arrays import Array, Image

from .simd import inlined, load16, store, zeros16


@cache
def waves(size: int) -> Image:
    """The cosines and sines of each frequency at each pixel: (2, size, size). The size is whole vectors."""
    phase = 2 * np.pi * np.outer(np.arange(size), np.arange(size)) / size
    return np.array([np.cos(phase), np.sin(phase)], np.float32)


def half_spectra(stamps: Image, size: int) -> Array:
    """Of centred stamps, wrapped on a box of `size`, and scaled for `transform`: real and imaginary parts."""
    offsets = np.arange(stamps.shape[-1]) - stamps.shape[-1] // 2
    across = np.exp(-2j * np.pi * np.outer(np.arange(size), offsets) / size).astype(np.complex64)
    down = across[: size // 2 + 1] * np.float32(2 / size**2)
    down[[0, -1]] /= 2
    spectra = down @ stamps @ across.T
    return np.stack([spectra.real, spectra.imag], -3)


@inlined
def frequencies(size: int) -> Image:
    """Those of a half spectrum along x and along y, in radians a pixel."""
    grid = np.empty((2, size // 2 + 1, size), np.float32)
    for row in range(size // 2 + 1):
        for column in range(size):
            grid[0, row, column] = 2 * np.pi * (column if 2 * column <= size else column - size) / size
            grid[1, row, column] = 2 * np.pi * row / size
    return grid


@inlined
def shift_spectrum(spectrum: Image, x: float, y: float, out: Image) -> None:
    """Move a half spectrum's image from the corner of its box to x and y."""
    _, rows, size = spectrum.shape
    step, turn = np.exp(-2j * np.pi * x / size), 1 + 0j
    for column in range(rows):
        out[0, 0, -column], out[1, 0, -column] = turn.real, -turn.imag
        out[0, 0, column], out[1, 0, column] = turn.real, turn.imag
        turn *= step
    step = np.exp(2j * np.pi * y / size)
    turn = np.exp(-1j * np.pi * y)
    for row in range(rows - 1, -1, -1):  # the first row holds the turns along x until the last
        for column in range(0, size, 16):
            cosine, sine = load16(out, column), load16(out, rows * size + column)
            cosine, sine = cosine * turn.real - sine * turn.imag, cosine * turn.imag + sine * turn.real
            at = row * size + column
            real, imaginary = load16(spectrum, at), load16(spectrum, rows * size + at)
            store(out, at, real * cosine - imaginary * sine)
            store(out, rows * size + at, real * sine + imaginary * cosine)
        turn *= step


@inlined
def transform(spectrum: Image, factor: Image, is_odd: bool, waves: Image, work: Image, out: Image) -> None:
    """The image of a half spectrum times a real factor, and times −i if that `is_odd`.

    `work` has room for two spectra.
    """
    _, rows, size = spectrum.shape
    for at in range(0, rows * size, 16):
        store(work, at, load16(spectrum, at) * load16(factor, at))
        store(work, rows * size + at, load16(spectrum, rows * size + at) * load16(factor, at))
    # A frequency and its opposite share their cosine and their sine.
    for row in range(rows):
        for column in range(0, size, 16):
            a, b, c, d = zeros16() + work[0, row, 0], zeros16(), zeros16(), zeros16() + work[1, row, 0]
            last = load16(waves, (rows - 1) * size + column)
            a, d = a + last * work[0, row, rows - 1], d + last * work[1, row, rows - 1]
            for k in range(1, rows - 1):
                forth, back = np.uint64(k), np.uint64(size - k)
                cosine, sine = load16(waves, k * size + column), load16(waves, (size + k) * size + column)
                a += cosine * (work[0, row, forth] + work[0, row, back])
                b += sine * (work[1, row, forth] - work[1, row, back])
                c += sine * (work[0, row, forth] - work[0, row, back])
                d += cosine * (work[1, row, forth] + work[1, row, back])
            store(work, (2 * rows + row) * size + column, c + d if is_odd else a - b)
            store(work, (3 * rows + row) * size + column, b - a if is_odd else c + d)
    # So do a line of the image and its opposite.
    for line in range(rows):
        for column in range(0, size, 16):
            even, odd = zeros16(), zeros16()
            for row in range(rows):
                even += load16(work, (2 * rows + row) * size + column) * waves[0, line, row]
                odd += load16(work, (3 * rows + row) * size + column) * waves[1, line, row]
            store(out, (size - line) % size * size + column, even + odd)
            store(out, line * size + column, even - odd)
