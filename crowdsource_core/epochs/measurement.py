"""Every source's flux and place in one epoch, each fitted together with those of its neighbours that change.

A steady neighbour has cancelled in the difference image. To free it too would only add its noise.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image
from crowdsource_core.fit.kernels.interpolation import locate
from crowdsource_core.fit.model.drawing import add_stamps, draw_cores
from crowdsource_core.fit.model.image_groups import ImageGroup
from crowdsource_core.fit.model.psf import Psf
from crowdsource_core.fit.model.sources import Sources
from crowdsource_core.fit.model.stamps import Stamps
from crowdsource_core.fit.solver import LinearProblem, normal
from crowdsource_core.fit.solver.blocks import NormalMatrix, gradient, normal_matrix

_UNIT = 30.0  # pixels; the solver's prior on a shift is one unit, and must not shrink a faint source's
_CHANGED = 25.0  # the χ² of a source's fluxes and place; noise gives it to one in 20,000
_ROUNDS = 4
_REACH = 0.7  # of the stamp size


class Measured(NamedTuple):
    """Changes of each source's fluxes, x and y, along the last axis."""

    value: Array
    variance: Array
    """Infinite where there is no measurement."""


def drawn_change(rest: Sources, now: Sources, psf: Psf, wings: Image, like: Image, faintest: Array) -> Image:
    """The light that takes points from how they are in the full-depth image to how they are `now`."""
    changed = (now.x != rest.x) | (now.y != rest.y) | (now.flux != rest.flux).any(1)
    rest, now = rest[changed], now[changed]
    light = draw_cores(now + replace(rest, flux=-rest.flux), psf, like)
    add_stamps(light, wings, now, faintest)
    add_stamps(before := np.zeros_like(like), wings, rest, faintest)
    return np.subtract(light, before, out=light)


def measure_epoch(difference: Image, weight: Image, psf: Psf, points: Sources, free: Array) -> Measured:
    """Measure the changes in one epoch. The `free` points are fitted with any that change clearly."""
    size, bands = psf.stamp_size, len(weight)
    table = np.ascontiguousarray(psf.core_table[..., 4 : 4 + size, 4 : 4 + size])
    problem = LinearProblem(
        groups=(ImageGroup(difference, weight, Stamps(table, *locate(points.x, points.y, size))),),
        x=points.x,
        y=points.y,
        flux=_UNIT * points.flux.clip(0),
        damping=1e-4,
        tolerance=1e-3,
        reach=_REACH * size,
    )
    matrix, residual_gradient = normal_matrix(problem), gradient(problem).astype(float)
    alone = normal.invert_blocks(matrix.diagonal.astype(float))
    for _ in range(_ROUNDS):
        value, variance = _beside(free, problem, matrix, residual_gradient, alone)
        evidence = (value**2 / variance).sum(1)
        evidence /= max(np.median(np.append(evidence, [0] * 5)) / (bands + 1.4), 1)
        if not (new := standing_out(evidence * ~free, _CHANGED, matrix.first, matrix.second)).any():
            break
        free = free | new
    seen = (residual_gradient[:, :bands] != 0) | (weight[:, *points.pixels].T > 0)
    seen = np.column_stack([seen, *[(seen & (points.flux > 0)).any(1)] * 2])
    units = np.array([1] * bands + [_UNIT] * 2)
    return Measured(value * units * seen, np.where(seen, variance * units**2, np.inf))


def standing_out(evidence: Array, threshold: float, first: Array, second: Array) -> Array:
    """Which sources are above a threshold, and above those that they are paired with."""
    chosen = evidence > threshold
    chosen[np.where(evidence[first] < evidence[second], first, second)] = False
    return chosen


def _beside(
    free: Array, problem: LinearProblem, matrix: NormalMatrix, residual_gradient: Array, alone: Array
) -> tuple[Array, Array]:
    """What each source would get if it were fitted with all the `free` ones, and its variance."""
    groups, step = tuple(group.of_sources(free) for group in problem.groups), np.zeros_like(residual_gradient)
    some = replace(problem, groups=groups, x=problem.x[free], y=problem.y[free], flux=problem.flux[free])
    step[free] = normal.solve(some).sources
    forth, back = free[matrix.second], free[matrix.first]
    own = np.concatenate([matrix.first[forth], matrix.second[back]])
    other = np.concatenate([matrix.second[forth], matrix.first[back]])
    blocks = np.concatenate([matrix.pairs[forth], matrix.pairs[back].swapaxes(1, 2)]).astype(float)
    left, covariance = residual_gradient.copy(), alone.copy()
    np.subtract.at(left, own, np.einsum("nij,nj->ni", blocks, step[other]))
    together = normal.invert_blocks(matrix.diagonal[own] - blocks @ alone[other] @ blocks.swapaxes(1, 2))
    np.add.at(covariance, own, together - alone[own])
    value = np.where(free[:, None], step, np.einsum("nij,nj->ni", covariance, left))
    return value, np.maximum(np.einsum("nii->ni", covariance), np.einsum("nii->ni", alone))
