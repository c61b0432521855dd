"""The default solver: the normal equations, by block-Jacobi conjugate gradients."""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.simd import constant, inlined, kernel
from .blocks import NormalMatrix, gradient, normal_matrix
from .problem import LinearProblem, Step

_MAX_ITERATIONS = 200
_SOFT = 4  # times the damping, which is the least curvature that the whole matrix can have


def solve(problem: LinearProblem) -> Step:
    matrix = normal_matrix(problem)
    bands = len(problem.residual)
    pull = gradient(problem, problem.residual)
    step, softest = _solve(matrix, pull, problem.tolerance)
    if softest < _SOFT * problem.damping and np.isfinite(problem.reach):
        # In a tight cluster the overlaps that were left out can be all that holds some sources apart.
        return solve(replace(problem, reach=np.inf))
    if problem.sky_terms is None:
        return Step(step, np.zeros((0, bands)))

    # The sky's few columns touch every source, so they are eliminated by their Schur complement.
    terms = problem.sky_terms
    alone = np.eye(bands, dtype=np.float32)[:, :, None, None]
    coupling = np.array([gradient(problem, term * band) for term in terms for band in alone], float)
    response = np.array([_solve(matrix, column, problem.tolerance / 100)[0] for column in coupling])
    weighted = (terms * problem.weight).astype(float)
    own = np.einsum("kbyx,lbyx,bc->kblc", weighted, terms, np.eye(bands), optimize=True)
    schur = own.reshape(len(coupling), -1) - np.einsum("knp,lnp->kl", coupling, response)
    pull = np.einsum("kbyx,byx->kb", weighted, problem.residual).ravel()
    sky = np.linalg.lstsq(schur, pull - np.einsum("knp,np->k", coupling, step))[0]
    return Step(step - np.tensordot(sky, response, 1), sky.reshape(-1, bands))


def solve_alone(problem: LinearProblem) -> Array:
    """The step of each source if its neighbours stay as they are."""
    diagonal = normal_matrix(problem).diagonal
    return np.einsum("nij,nj->ni", invert_blocks(diagonal), gradient(problem, problem.residual))


def _solve(matrix: NormalMatrix, target: Array, tolerance: float) -> tuple[Array, float]:
    """The solution, and the least curvature met on the way, as a share of that of the sources alone."""
    block = constant(target.shape[1])
    inverse = invert_blocks(matrix.diagonal)
    solution, softest = _conjugate_gradients(*matrix, inverse, np.array(target, np.float32), tolerance, block)
    return solution.astype(float), softest


def invert_blocks(blocks: Array) -> Array:
    """The inverse of each symmetric, positive definite block."""
    return inverses(blocks, constant(blocks.shape[1]))


@inlined
def inverses(blocks: Array, side: tuple[int, ...]) -> Array:
    size = len(side)
    out = np.empty_like(blocks)
    work = np.empty((size, size))
    for block in range(len(blocks)):
        for i in range(size):
            for j in range(size):
                work[i, j] = blocks[block, i, j]
        for k in range(size):
            pivot = 1 / max(work[k, k], 1e-6 * blocks[block, k, k], 1e-30)
            work[k, k] = 1
            for j in range(size):
                work[k, j] *= pivot
            for i in range(size):
                if i != k:
                    factor, work[i, k] = work[i, k], 0
                    for j in range(size):
                        work[i, j] -= factor * work[k, j]
        for i in range(size):
            for j in range(size):
                out[block, i, j] = work[i, j]
    return out


@inlined
def _multiply(blocks: Image, vector: Image, out: Image, block: tuple[int, ...]) -> None:
    for i in range(len(blocks)):
        for row in range(len(block)):
            value = np.float32(0)
            for column in range(len(block)):
                value += blocks[i, row, column] * vector[i, column]
            out[i, row] = value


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


@kernel
def _conjugate_gradients(
    diagonal: Image, pairs: Image, first: Array, second: Array, inverse: Image, remainder: Image,
    tolerance: float, block: tuple[int, ...],
) -> tuple[Image, float]:  # fmt: skip
    solution, product, eased = np.zeros_like(remainder), np.empty_like(remainder), np.empty_like(remainder)
    _multiply(inverse, remainder, eased, block)
    direction = eased.copy()
    misfit = _dot(remainder, eased)
    goal, softest = tolerance**2 * misfit, 1.0
    for _ in range(_MAX_ITERATIONS):
        _multiply(diagonal, direction, product, block)
        alone = _dot(direction, product)
        for pair in range(len(pairs)):
            i, j = np.uint32(first[pair]), np.uint32(second[pair])
            for row in range(len(block)):
                forth, back = np.float32(0), np.float32(0)
                for column in range(len(block)):
                    forth += pairs[pair, row, column] * direction[j, column]
                    back += pairs[pair, column, row] * direction[i, column]
                product[i, row] += forth
                product[j, row] += back
        curvature = _dot(direction, product)
        softest = min(softest, curvature / alone) if alone > 0 else softest
        if curvature <= 0:
            break
        _combine(solution, solution, misfit / curvature, direction)
        _combine(remainder, remainder, -misfit / curvature, product)
        _multiply(inverse, remainder, eased, block)
        previous, misfit = misfit, _dot(remainder, eased)
        if misfit <= goal:
            break
        _combine(direction, eased, misfit / previous, direction)
    return solution, softest
