"""Conjugate gradients on a matrix of blocks, with symmetric Gauss-Seidel as the preconditioner.

Each source's parameters are first changed so that its own block is the identity. The matrix is then
1 + L + Lᵀ, and by Eisenstat's trick a sweep each way through the pairs both applies it and preconditions it.
"""

from typing import Any

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.simd import borrowing, constant, element, inlined, kernel, load, store
from .blocks import NormalMatrix

_MAX_ITERATIONS = 200


def solve_blocks(matrix: NormalMatrix, target: Array, tolerance: float) -> tuple[Array, float]:
    """The solution, and the least curvature met on the way, as a share of that of the sources alone.

    No source may be the second of a pair after it has been the first of one, as `close_pairs` ensures.
    """
    side = constant(target.shape[1])
    solution, softest = _solve(*matrix, np.ascontiguousarray(target, np.float32), tolerance, side)
    return solution.astype(float), softest


@kernel
def _solve(
    diagonal: Image, pairs: Image, first: Array, second: Array, target: Image, tolerance: float,
    side: tuple[int, ...],
) -> tuple[Image, float]:  # fmt: skip
    scales, forth, back = _inverse_roots(diagonal, side), np.empty_like(pairs), np.empty_like(pairs)
    _scale_pairs(pairs, first, second, scales, forth, back, side)
    remainder, solution = np.empty_like(target), np.zeros_like(target)
    for i in range(len(target)):
        store(remainder, i * len(side), _times(target, i, scales, i, side))
    _sweep(remainder, forth, first, second, range(len(pairs)), side)
    direction, step, product = remainder.copy(), remainder.copy(), np.empty_like(target)
    misfit = _dot(remainder, remainder)
    goal, softest = tolerance**2 * misfit, 1.0
    for _ in range(_MAX_ITERATIONS):
        _sweep(step, back, second, first, range(len(pairs) - 1, -1, -1), side)
        _combine(product, direction, -1.0, step)
        _sweep(product, forth, first, second, range(len(pairs)), side)
        _combine(product, product, 1.0, step)
        curvature, alone = _dot(direction, product), _dot(step, step)
        softest = min(softest, curvature / alone) if alone > 0 else softest
        if curvature <= 0:
            break
        _combine(solution, solution, misfit / curvature, step)
        _combine(remainder, remainder, -misfit / curvature, product)
        previous, misfit = misfit, _dot(remainder, remainder)
        if misfit <= goal:
            break
        _combine(direction, remainder, misfit / previous, direction)
        _combine(step, direction, 0.0, direction)
    for i, row in np.ndindex(len(target), len(side)):
        step[i, row] = 0
        for column in range(len(side)):
            step[i, row] += scales[i, row, column] * solution[i, column]
    return step, softest


@inlined
def _inverse_roots(blocks: Image, side: tuple[int, ...]) -> Image:
    """For each block B, an upper triangle S such that SᵀBS is the identity."""
    size, out = len(side), np.zeros_like(blocks)
    factor = np.empty((size, size), np.float32)
    for i in range(len(blocks)):
        for j in range(size):
            left = blocks[i, j, j]
            for k in range(j):
                value = blocks[i, j, k]
                for m in range(k):
                    value -= factor[j, m] * factor[k, m]
                factor[j, k] = value * out[i, k, k]
                left -= factor[j, k] ** 2
            floor = max(np.float32(1e-6) * blocks[i, j, j], np.float32(1e-30))
            out[i, j, j] = np.float32(1) / np.sqrt(max(left, floor))
            for k in range(j):
                value = np.float32(0)
                for m in range(k, j):
                    value -= factor[j, m] * out[i, k, m]
                out[i, k, j] = value * out[i, j, j]
    return out


@inlined
def _scale_pairs(
    pairs: Image, first: Array, second: Array, scales: Image, forth: Image, back: Image, side: tuple[int, ...]
) -> None:
    """Write each pair's block between the scales of its two sources, and its transpose."""
    size = len(side)
    half = np.empty((size, size), np.float32)
    for pair in range(len(pairs)):
        for row in range(size):
            store(half, row * size, _times(pairs, pair * size + row, scales, second[pair], side))
        for row in range(size):
            own = first[pair] * size**2 + row
            line = load(half, 0, side) * element(scales, own)
            for k in range(1, size):
                line += load(half, k * size, side) * element(scales, own + k * size)
            store(forth, (pair * size + row) * size, line)
    for pair in range(len(pairs)):
        for row in range(size):
            for column in range(size):
                back[pair, row, column] = element(forth, (pair * size + column) * size + row)


@borrowing
def _sweep(
    vector: Image, blocks: Image, source: Array, target: Array, order: range, side: tuple[int, ...]
) -> None:
    """Solve a triangle, in place."""
    for pair in order:
        at, known = target[np.uintp(pair)] * len(side), source[np.uintp(pair)]
        store(vector, at, load(vector, at, side) - _times(vector, known, blocks, pair, side))


@borrowing
def _times(rows: Image, row: int, blocks: Image, block: int, side: tuple[int, ...]) -> Any:
    """A row times a block."""
    size = len(side)
    product = load(blocks, block * size**2, side) * element(rows, row * size)
    for k in range(1, size):
        product += load(blocks, (block * size + k) * size, side) * element(rows, row * size + k)
    return product


@inlined
def _dot(a: Image, b: Image) -> float:
    a, b, value = a.ravel(), b.ravel(), 0.0
    for i in range(len(a)):
        value += a[i] * b[i]
    return value


@inlined
def _combine(out: Image, a: Image, scale: float, b: Image) -> None:
    out, a, b, factor = out.ravel(), a.ravel(), b.ravel(), np.float32(scale)
    for i in range(len(out)):
        out[i] = a[i] + factor * b[i]
