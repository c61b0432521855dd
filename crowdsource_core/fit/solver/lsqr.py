"""The paper's solver: the sparse design matrix, and LSQR."""

from typing import Any

import numpy as np

from crowdsource_core.arrays import Array

from ..model.image_groups import ImageGroup
from .problem import LinearProblem, Step


def solve(problem: LinearProblem) -> Step:
    # Imported here because the default solver would pay a fifth of a second for it.
    from scipy import sparse
    from scipy.sparse.linalg import lsqr

    count, bands = problem.flux.shape
    unknowns = count * (bands + 2)
    design = sparse.vstack([_source_columns(group, problem.flux, sparse) for group in problem.groups], "csr")
    if problem.sky_terms is not None:
        terms = problem.sky_terms * np.sqrt(problem.groups[0].weight, dtype=float)
        sky = sparse.hstack([sparse.block_diag([image.reshape(-1, 1) for image in term]) for term in terms])
        sky.resize(design.shape[0], sky.shape[1])
        design = sparse.hstack([design, sky], format="csr")
    diagonal = np.asarray(design.power(2).sum(0)).ravel()
    prior = np.zeros_like(diagonal)
    prior[:unknowns] = problem.damping * diagonal[:unknowns] + np.tile([0] * bands + [1, 1], count)
    scale = sparse.diags_array(1 / np.sqrt(np.maximum(diagonal + prior, 1e-30)))
    touched = np.flatnonzero(np.diff(design.indptr))
    system = sparse.vstack([design[touched], sparse.diags_array(np.sqrt(prior))], format="csr") @ scale
    pixels = np.concatenate([(group.residual * np.sqrt(group.weight)).ravel() for group in problem.groups])
    data = np.concatenate([pixels[touched], np.zeros_like(prior)])
    tolerance = problem.tolerance * 1e-3  # LSQR measures it against the norm of the whole matrix
    solution = scale @ lsqr(system, data, atol=tolerance, btol=tolerance, iter_lim=500)[0]
    return Step(
        solution[:unknowns].reshape(count, bands + 2),
        solution[unknowns:].reshape(-1, len(problem.groups[0].weight)),
    )


def _source_columns(group: ImageGroup, all_fluxes: Array, sparse: Any) -> Any:
    """A group's part of the design matrix: a row for each pixel of each of its images."""
    (count, bands), (table, top, left, entry) = (flux := group.fluxes(all_fluxes)).shape, group.stamps
    size = table.shape[-1]
    root_weight = np.sqrt(group.weight, dtype=float)
    height, width = root_weight.shape[1:]
    pixels = (top[:, None, None] + np.arange(size)[:, None]) * width + left[:, None, None] + np.arange(size)
    entries = []
    for band in range(bands):
        rows = (pixels + band * height * width).ravel()
        for plane, parameter in enumerate([band, bands, bands + 1]):
            values = table[band, entry, plane] * root_weight[band].ravel()[pixels]
            values *= flux[:, band, None, None] if plane else 1
            entries.append(
                (values.ravel(), rows, np.repeat(np.arange(count) * (bands + 2) + parameter, size**2))
            )
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    own = sparse.coo_array((values, (rows, columns)), shape=(root_weight.size, count * (bands + 2)))
    carry = group.derivatives(all_fluxes.shape[1])
    return own if carry is None else own @ sparse.kron(sparse.eye_array(count), carry)
