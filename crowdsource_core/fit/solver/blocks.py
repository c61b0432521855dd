"""The normal matrix, as one small block for each source and each overlapping pair."""

from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.pairs import close_pairs
from ..kernels.simd import borrowing, constant, kernel, load8, store, total, zeros8
from .problem import LinearProblem


class NormalMatrix(NamedTuple):
    diagonal: Image
    """(sources, parameters, parameters), damping and priors included."""
    pairs: Image
    """The block at the rows of source `first` and the columns of source `second`."""
    first: Array
    second: Array


def normal_matrix(problem: LinearProblem) -> NormalMatrix:
    size, parameters = problem.stamps.table.shape[-1], problem.flux.shape[1] + 2
    first, second, _ = close_pairs(problem.x, problem.y, min(problem.reach, 1.5 * size))
    diagonal = np.zeros((len(problem.x), parameters, parameters), np.float32)
    pairs = np.zeros((len(first), parameters, parameters), np.float32)
    matrix = NormalMatrix(diagonal, pairs, first, second)
    _fill(problem.weight, *problem.stamps, problem.flux, *matrix, constant(size), constant(parameters - 2))
    along = np.einsum("nii->ni", diagonal)
    along *= 1 + problem.damping
    along[:, -2:] += 1
    along[along == 0] = 1  # a band with no weight here: leave its flux alone
    return matrix


def gradient(problem: LinearProblem, image: Image) -> Image:
    """The weighted product of an image with each column of the design matrix."""
    return _project(
        image, problem.weight, *problem.stamps, problem.flux, constant(problem.stamps.table.shape[-1])
    )


@kernel
def _project(
    image: Image,
    weight: Image,
    stamps: Image,
    top: Array,
    left: Array,
    entry: Array,
    flux: Array,
    side: tuple[int, ...],
) -> Image:
    bands, height, width = image.shape
    size = len(side)
    out = np.zeros((len(top), bands + 2), np.float32)
    for i in range(len(top)):
        for band in range(bands):
            stamp = (band * stamps.shape[1] + entry[i]) * 3 * size**2
            f, x, y = zeros8(), zeros8(), zeros8()
            for column in range(0, size, 8):
                for row in range(size):
                    pixel = (band * height + top[i] + row) * width + left[i] + column
                    value = load8(image, pixel) * load8(weight, pixel)
                    at = stamp + row * size + column
                    f += value * load8(stamps, at)
                    x += value * load8(stamps, at + size**2)
                    y += value * load8(stamps, at + 2 * size**2)
            out[i, band] = total(f)
            out[i, bands] += total(x) * flux[i, band]
            out[i, bands + 1] += total(y) * flux[i, band]
    return out


@borrowing
def _add_overlap(
    weighted: Image, offset: int, stamps: Image, stamp: int, rows: int, blocks: Image, block: int,
    band: int, own_flux: float, other_flux: float, size: int, bands: int,
) -> None:  # fmt: skip
    """Add one band's products of a source's weighted stamps with another's plain ones."""
    ff, fx, fy, xf, xx, xy = zeros8(), zeros8(), zeros8(), zeros8(), zeros8(), zeros8()
    yf, yx, yy = zeros8(), zeros8(), zeros8()
    for column in range(0, size, 8):
        for row in range(rows):
            own, other = offset + row * 3 * size + column, stamp + row * size + column
            f, x, y = load8(stamps, other), load8(stamps, other + size**2), load8(stamps, other + 2 * size**2)
            value = load8(weighted, own)
            ff, fx, fy = ff + value * f, fx + value * x, fy + value * y
            value = load8(weighted, own + 3 * size**2)
            xf, xx, xy = xf + value * f, xx + value * x, xy + value * y
            value = load8(weighted, own + 6 * size**2)
            yf, yx, yy = yf + value * f, yx + value * x, yy + value * y
    across, down = bands, bands + 1
    blocks[block, band, band] = total(ff)
    blocks[block, band, across] = total(fx) * other_flux
    blocks[block, band, down] = total(fy) * other_flux
    blocks[block, across, band] = total(xf) * own_flux
    blocks[block, down, band] = total(yf) * own_flux
    blocks[block, across, across] += total(xx) * own_flux * other_flux
    blocks[block, across, down] += total(xy) * own_flux * other_flux
    blocks[block, down, across] += total(yx) * own_flux * other_flux
    blocks[block, down, down] += total(yy) * own_flux * other_flux


@kernel
def _fill(
    weight: Image, stamps: Image, top: Array, left: Array, entry: Array, flux: Array,
    diagonal: Image, pairs: Image, first: Array, second: Array, side: tuple[int, ...], depth: tuple[int, ...],
) -> None:  # fmt: skip
    (_, height, width), bands, size = weight.shape, len(depth), len(side)
    start, stop = np.zeros(len(top), np.intp), np.zeros(len(top), np.intp)
    for pair in range(len(first)):
        if stop[first[pair]] == 0:
            start[first[pair]] = pair
        stop[first[pair]] = pair + 1
    # Zeros on both sides of each row let a neighbour's stamp be laid over it at any offset.
    weighted = np.zeros((3, size, 3 * size), np.float32)
    for i in range(len(top)):
        for band in range(bands):
            own = (band * stamps.shape[1] + entry[i]) * 3 * size**2
            for column in range(0, size, 8):
                for row in range(size):
                    value = load8(weight, (band * height + top[i] + row) * width + left[i] + column)
                    for plane in range(3):
                        line = plane * size + row
                        product = value * load8(stamps, own + line * size + column)
                        store(weighted, line * 3 * size + size + column, product)
            _add_overlap(
                weighted,
                size,
                stamps,
                own,
                size,
                diagonal,
                i,
                band,
                flux[i, band],
                flux[i, band],
                size,
                bands,
            )
            for pair in range(start[i], stop[i]):
                j = second[pair]
                down, across = top[j] - top[i], left[j] - left[i]
                if abs(down) < size and abs(across) < size:
                    offset = max(down, 0) * 3 * size + size + across
                    other = (band * stamps.shape[1] + entry[j]) * 3 * size**2 + max(-down, 0) * size
                    rows = size - abs(down)
                    _add_overlap(
                        weighted,
                        offset,
                        stamps,
                        other,
                        rows,
                        pairs,
                        pair,
                        band,
                        flux[i, band],
                        flux[j, band],
                        size,
                        bands,
                    )
