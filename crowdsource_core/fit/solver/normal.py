"""The default solver: the normal equations, by conjugate gradients."""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array

from ..kernels.simd import constant, inlined
from .blocks import gradient, normal_matrix
from .conjugate_gradient import solve_blocks
from .problem import LinearProblem, Step

_SOFT = 4  # times the damping, which is the least curvature that the whole matrix can have


def solve(problem: LinearProblem) -> Step:
    matrix = normal_matrix(problem)
    group, bands = problem.groups[0], len(problem.groups[0].residual)
    step, softest = solve_blocks(matrix, gradient(problem), problem.tolerance)
    if softest < _SOFT * problem.damping and np.isfinite(problem.reach):
        # In a tight cluster the overlaps that were left out can be all that holds some sources apart.
        return solve(replace(problem, reach=np.inf))
    if problem.sky_terms is None:
        return Step(step, np.zeros((0, bands)))

    # The sky's few columns touch every source, so they are eliminated by their Schur complement.
    terms = problem.sky_terms
    alone = np.eye(bands, dtype=np.float32)[:, :, None, None]
    of_terms = (replace(group, residual=term * band) for term in terms for band in alone)
    coupling = np.array([gradient(replace(problem, groups=(each,))) for each in of_terms], float)
    response = np.array([solve_blocks(matrix, column, problem.tolerance / 100)[0] for column in coupling])
    weighted = (terms * group.weight).astype(float)
    own = np.einsum("kbyx,lbyx,bc->kblc", weighted, terms, np.eye(bands), optimize=True)
    schur = own.reshape(len(coupling), -1) - np.einsum("knp,lnp->kl", coupling, response)
    sky_gradient = np.einsum("kbyx,byx->kb", weighted, group.residual).ravel()
    sky = np.linalg.lstsq(schur, sky_gradient - np.einsum("knp,np->k", coupling, step))[0]
    return Step(step - np.tensordot(sky, response, 1), sky.reshape(-1, bands))


def solve_alone(problem: LinearProblem) -> Array:
    """The step of each source if its neighbours stay as they are."""
    diagonal = normal_matrix(problem).diagonal
    return np.einsum("nij,nj->ni", invert_blocks(diagonal), gradient(problem))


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
