"""The normal matrix, as one small block for each source and each overlapping pair."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.pairs import close_pairs
from ..kernels.prefetch import fetch_ahead
from ..kernels.simd import borrowing, constant, kernel, load8, store, total, totals, zeros8
from ..model.image_groups import ImageGroup
from .problem import LinearProblem


class NormalMatrix(NamedTuple):
    diagonal: Image
    """(sources, parameters, parameters), damping and priors included."""
    pairs: Image
    """The block at the rows of source `first` and the columns of source `second`."""
    first: Array
    second: Array


def normal_matrix(problem: LinearProblem) -> NormalMatrix:
    """The sum of the groups' matrices, each carried from its own parameters to the sources'."""
    (count, bands), reach = problem.flux.shape, max(group.reach for group in problem.groups)
    first, second, _ = close_pairs(problem.x, problem.y, min(problem.reach, reach))

    def of_group(group: ImageGroup) -> Image:
        flux, size = group.fluxes(problem.flux).astype(np.float32), group.stamps.table.shape[-1]
        own = _blocks(
            group.weight, *group.stamps, flux, first, second, constant(size), constant(flux.shape[1])
        )
        return own if (carry := group.derivatives(bands)) is None else carry.T @ own @ carry

    blocks = reduce(np.add, map(of_group, problem.groups))
    _add_priors(blocks[:count], problem.damping)
    return NormalMatrix(blocks[:count], blocks[count:], first, second)


def gradient(problem: LinearProblem) -> Image:
    """The weighted product of the residuals with each column of the design matrix."""

    def of_group(group: ImageGroup) -> Image:
        flux, side = group.fluxes(problem.flux), constant(group.stamps.table.shape[-1])
        own = _project(group.residual, group.weight, *group.stamps, flux, side)
        return own if (carry := group.derivatives(problem.flux.shape[1])) is None else own @ carry

    return reduce(np.add, map(of_group, problem.groups))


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
    for band in range(bands):
        for i in range(len(top)):
            fetch_ahead(image, band, top, left, i, size, 0)
            fetch_ahead(weight, band, top, left, i, size, 0)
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


@kernel
def _blocks(
    weight: Image, stamps: Image, top: Array, left: Array, entry: Array, flux: Image,
    first: Array, second: Array, side: tuple[int, ...], depth: tuple[int, ...],
) -> Image:  # fmt: skip
    """One group's blocks of the normal matrix: those of the sources, and then those of the pairs."""
    (_, height, width), bands, size = weight.shape, len(depth), len(side)
    start, stop = np.zeros(len(top), np.uintp), np.zeros(len(top), np.uintp)
    for pair in range(len(first)):
        start[first[-1 - pair]], stop[first[pair]] = len(first) - 1 - pair, pair + 1
    out, sums = np.zeros((len(top) + len(first), bands + 2, bands + 2), np.float32), np.empty(8, np.float32)
    # Zeros all round let a neighbour's stamp be laid over it at any offset.
    weighted, middle = np.zeros((3, 3 * size, 3 * size), np.float32), 3 * size**2 + size
    for band in range(bands):
        for i in range(np.uintp(len(top))):
            fetch_ahead(weight, band, top, left, np.intp(i), size, 0)
            own = (band * stamps.shape[1] + entry[i]) * 3 * size**2
            for column in range(0, size, 8):
                for row in range(size):
                    value = load8(weight, (band * height + top[i] + row) * width + left[i] + column)
                    for plane in range(3):
                        product = value * load8(stamps, own + (plane * size + row) * size + column)
                        store(weighted, middle + (plane * 3 * size + row) * 3 * size + column, product)
            _add_overlap(weighted, middle, stamps, own, flux, i, i, band, out, i, sums, size, bands)
            for pair in range(start[i], stop[i]):
                j, block = np.uintp(second[pair]), np.uintp(len(top)) + pair
                down, across = top[j] - top[i], left[j] - left[i]
                if max(abs(down), abs(across)) < size:
                    at, other = middle + down * 3 * size + across, own + (entry[j] - entry[i]) * 3 * size**2
                    _add_overlap(weighted, at, stamps, other, flux, i, j, band, out, block, sums, size, bands)
    return out


@kernel
def _add_priors(diagonal: Image, damping: float) -> None:
    bands = diagonal.shape[1] - 2
    for i in range(len(diagonal)):
        for k in range(bands + 2):
            damped = diagonal[i, k, k] * np.float32(1 + damping) + np.float32(k >= bands)
            diagonal[i, k, k] = damped if damped else 1  # a band with no weight here: leave its flux alone


@borrowing
def _add_overlap(
    weighted: Image, offset: int, stamps: Image, stamp: int, flux: Image, i: int, j: int, band: int,
    blocks: Image, block: int, sums: Image, size: int, bands: int,
) -> None:  # fmt: skip
    """Add one band's products of source i's weighted stamps with j's plain ones."""
    ff = fx = fy = xf = xx = xy = yf = yx = yy = zeros8()
    for column in range(0, size, 8):
        for row in range(size):
            own, other = offset + row * 3 * size + column, stamp + row * size + column
            f, x, y = load8(stamps, other), load8(stamps, other + size**2), load8(stamps, other + 2 * size**2)
            value = load8(weighted, own)
            ff, fx, fy = ff + value * f, fx + value * x, fy + value * y
            value = load8(weighted, own + 9 * size**2)
            xf, xx, xy = xf + value * f, xx + value * x, xy + value * y
            value = load8(weighted, own + 18 * size**2)
            yf, yx, yy = yf + value * f, yx + value * x, yy + value * y
    store(sums, 0, totals((fx, fy, xf, yf, xx, xy, yx, yy)))
    across, down = bands, bands + 1
    own_flux, other_flux = flux[i, band], flux[j, band]
    blocks[block, band, band] = total(ff)
    blocks[block, band, across], blocks[block, band, down] = sums[0] * other_flux, sums[1] * other_flux
    blocks[block, across, band], blocks[block, down, band] = sums[2] * own_flux, sums[3] * own_flux
    for k in range(4):
        blocks[block, across + k // 2, across + k % 2] += sums[4 + k] * own_flux * other_flux
