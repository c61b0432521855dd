"""Nonlinear fits in small boxes, each of one or two sources together with their neighbours.

A source's parameters are its fluxes, x, y and the shape that its kind has. A neighbour's are its fluxes, x
and y, in which the model is taken to be linear.
"""

from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.cholesky import factorise, substitute, variance_of
from ..kernels.fourier import frequencies, waves
from ..kernels.prefetch import aligned, fetch_run
from ..kernels.simd import borrowing, filling
from ..model.kinds import shape_counts
from .local_equations import Workspace, linearise, place_neighbours

_MOST_STEPS = 15
_NEARLY_LINEAR = 0.5  # χ² for each pixel across a box: a step that saves less is taken on trust
_NEIGHBOUR_SHIFT = 0.3  # pixels; a prior that keeps it where its derivatives hold


class Boxes(NamedTuple):
    """The filtered image around each group, with the group's own light in it: (groups, bands, size, size)."""

    light: Image
    weight: Image
    neighbours: Image
    """Filtered stamps and their derivatives: (neighbours, bands, 3, side, side)."""
    offsets: Array
    """The first row and column of each of those in the box."""
    first: Array
    """Where each group's neighbours begin in those two, and where the last group's end."""


class Prior(NamedTuple):
    """Positions count from the corner of the box."""

    mean: Array
    """For each group, source and parameter."""
    free: Array
    """For each group and source, how many of its parameters may change: the first so many."""
    precision: Array
    lowest: Array
    highest: Array
    """These three are for each kind and parameter."""


class LocalFit(NamedTuple):
    parameters: Array
    variance: Array
    chi2: Array
    """With the priors' terms."""
    neighbour_steps: Array


def fit_locally(
    boxes: Boxes, cutoffs: Array, spectra: Array, kind: Array, start: Array, prior: Prior
) -> LocalFit:
    """Damped Gauss-Newton steps from `start`, which is (groups, sources, parameters), for each `kind`.

    A group is given up once its χ² is unlikely to fall below its cutoff, and not begun if that is negative.
    """
    (groups, members, each), (_, bands, _, size) = start.shape, boxes.light.shape
    crowd = int(np.diff(boxes.first).max())
    steps, most = np.zeros((boxes.first[-1], bands + 2)), members * each + crowd * (bands + 2)
    found = start.copy(), np.zeros(start.shape), np.full(groups, 1e300), steps
    count = (each - bands + 1) * members + 3 * crowd + 4  # `linearise` works in three spare planes
    workspace = Workspace(
        planes=aligned((count, 2 * len(spectra), size, size)),
        spans=np.empty((count, 2), np.intp),
        column=np.empty((count, bands), np.uintp),
        scale=np.ones((count, bands)),
        factors=aligned((each - bands + 1, size, size)),
        twiddles=aligned((4, size)),
        shifted=aligned(spectra.shape),
        products=np.empty((count, count, 2), np.float32),
    )
    models = spectra, waves(size), frequencies(size), kind, shape_counts()[kind]
    _fit_each(boxes, cutoffs, *models, start, prior, workspace, np.empty((8 + 2 * most) * most), found)
    return LocalFit(*found)


@filling
def _fit_each(
    boxes: Boxes, cutoffs: Array, spectra: Image, waves: Image, grid: Image, kind: Array, shapes: Array,
    start: Array, prior: Prior, workspace: Workspace, work: Array, found: tuple[Array, Array, Array, Array],
) -> None:  # fmt: skip
    """Fit each group in turn. It makes no array, so that no view of one need be counted.

    `shapes` counts the parameters in the shape of each source.
    """
    (light, weight, neighbours, offsets, first), (mean, free, precision, lowest, highest) = boxes, prior
    (groups, members, each), (fitted, variance, chi2, steps) = start.shape, found
    bands, size, own = light.shape[1], light.shape[-1], members * each
    for group in range(groups):
        if cutoffs[group] < 0:
            continue
        fetch_run(weight, group * weight[0].size, weight[0].size)
        fetch_run(light, (group + 1) * light[0].size, light[0].size)
        count, drawn = first[group + 1] - first[group], 1
        for member in range(members):
            drawn += 3 + shapes[group, member]
        place_neighbours(neighbours[first[group] :], offsets[first[group] :], count, drawn, workspace)
        total_count = own + count * (bands + 2)
        rows = work[: (8 + 2 * total_count) * total_count].reshape(-1, total_count)
        rows[:8] = 0
        centre, tightness, low, high = rows[0], rows[1], rows[2], rows[3]
        best, trial, best_gradient, gradient = rows[4], rows[5], rows[6], rows[7]
        best_normal, normal = rows[8 : 8 + total_count], rows[8 + total_count :]
        for k in range(own):
            member, which = divmod(k, each)
            low[k] = high[k] = start[group, member, which]
            if which < free[group, member]:
                at = kind[group, member], which
                centre[k], tightness[k] = mean[group, member, which], precision[at]
                low[k], high[k] = lowest[at], highest[at]
            trial[k] = min(max(start[group, member, which], low[k]), high[k])
        for k in range(own, total_count):
            tightness[k] = _NEIGHBOUR_SHIFT**-2 if (k - own) % (bands + 2) >= bands else 0
            low[k], high[k] = -1e30, 1e30
        least, damping = 1e300, 1e-3
        for _ in range(_MOST_STEPS):
            misfit = linearise(
                light[group],
                weight[group],
                spectra,
                waves,
                grid,
                kind[group],
                shapes[group],
                trial,
                each,
                workspace,
                normal,
                gradient,
            )
            for k in range(total_count):
                misfit += tightness[k] * (trial[k] - centre[k]) ** 2
                normal[k, k] += tightness[k]
                gradient[k] -= tightness[k] * (trial[k] - centre[k])
            if misfit < least:
                least, damping = misfit, damping / 5
                best, trial = trial, best
                best_normal, normal = normal, best_normal
                best_gradient, gradient = gradient, best_gradient
            else:
                damping = max(10 * damping, 0.03)
            gain = _step(
                best_normal, best_gradient, damping, best, low, high, own, each, bands, normal, trial
            )
            if least - 1.5 * gain > cutoffs[group] and damping < 0.01:
                break
            if gain < _NEARLY_LINEAR * size:
                if damping < 0.01:
                    best, least = trial, least - gain
                break
        chi2[group] = least
        for k in range(own, total_count):
            steps.flat[first[group] * (bands + 2) + k - own] = best[k]
        if damping > 1e-3:
            factorise(best_normal, 0.0, low, high, normal)
        for member, which in np.ndindex(members, each):
            k = member * each + which
            fitted[group, member, which] = best[k]
            # The last step left its factor in `normal`.
            if which < bands + 2 and shapes[group, member]:
                variance[group, member, which] = variance_of(normal, k, gradient)


@borrowing
def _step(
    normal: Array, gradient: Array, damping: float, now: Array, low: Array, high: Array, own: int, each: int,
    bands: int, work: Array, out: Array,
) -> float:  # fmt: skip
    """Write the next parameters, and return the χ² that the step should save."""
    for k in range(len(now)):
        is_stuck = (now[k] <= low[k] and gradient[k] < 0) or (now[k] >= high[k] and gradient[k] > 0)
        out[k] = low[k] if is_stuck else high[k]
    factorise(normal, damping, low, out, work)
    for k in range(len(now)):
        out[k] = gradient[k]
    substitute(work, out)
    longest, gain = 1.0, 0.0
    for k in range(len(now)):
        gain += out[k] * gradient[k]
        if k < own and k % each >= bands:  # the derivatives by position and shape hold for about one unit
            longest = max(longest, abs(out[k]) / 0.7)
    for k in range(len(now)):
        out[k] = min(max(now[k] + out[k] / longest, low[k]), high[k])
    return gain
