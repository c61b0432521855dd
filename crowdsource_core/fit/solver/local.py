"""Nonlinear fits in small boxes, each of one or two sources together with their neighbours.

A source's parameters are its fluxes, x, y and its shape. A neighbour's are its fluxes, x and y, in which the
model is taken to be linear.
"""

from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.fourier import frequencies, shift_spectrum, transform, waves
from ..kernels.simd import inlined, kernel, load16, store, total, zeros16
from ..model.galaxies import fill_factors
from ..model.sources import POINT

_MOST_STEPS = 15
_NEARLY_LINEAR = 1.5 / 16  # χ² for each pixel across a box: a step that saves less is taken on trust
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
    """For each group, source and parameter; positions count from the corner of the box."""

    mean: Array
    precision: Array
    lowest: Array
    highest: Array
    """A parameter with no room between these is fixed."""


class LocalFit(NamedTuple):
    parameters: Array
    variance: Array
    chi2: Array
    """With the priors' terms."""
    neighbour_steps: Array


def fit_locally(boxes: Boxes, bars: Array, spectra: Array, start: Array, prior: Prior, most: int) -> LocalFit:
    """Damped Gauss-Newton steps from `start`, which is (groups, sources, parameters).

    A group is given up once its χ² is unlikely to fall below its bar, and not begun if that is negative.
    None may have over `most` neighbours.
    """
    return LocalFit(*_fit(*boxes, bars, spectra, waves(spectra.shape[-1]), start, *prior, most))


@kernel
def _fit(
    light: Image, weight: Image, neighbours: Image, offsets: Array, first: Array, bars: Array,
    spectra: Array, waves: Image, start: Array, mean: Array, precision: Array, lowest: Array, highest: Array,
    most: int,
) -> tuple[Array, Array, Array, Array]:  # fmt: skip
    groups, members, each = start.shape
    bands, _, rows, size = spectra.shape
    own = members * each
    fitted, variance, chi2 = start.copy(), np.zeros(start.shape), np.full(groups, 1e300)
    steps = np.zeros((groups, most, bands + 2))
    planes = np.empty((bands, 7 * members + 3 * most + 1, size, size), np.float32)
    factors, work = np.empty((7, rows, size), np.float32), np.empty((4, rows, size), np.float32)
    shifted, weighted = np.empty((2, rows, size), np.float32), np.empty((size, size), np.float32)
    grid, spans = frequencies(size), np.empty((planes.shape[1], 2), np.intp)
    for group in np.flatnonzero(bars >= 0):
        count = first[group + 1] - first[group]
        _place_neighbours(neighbours[first[group] :], offsets[first[group] :], count, planes, spans)
        total_count = own + count * (bands + 2)
        centre, tightness = np.zeros(total_count), np.zeros(total_count)
        low, high = np.full(total_count, -1e30), np.full(total_count, 1e30)
        best, trial = np.zeros(total_count), np.zeros(total_count)
        for k in range(own):
            member, which = divmod(k, each)
            centre[k], tightness[k] = mean[group, member, which], precision[group, member, which]
            low[k], high[k] = lowest[group, member, which], highest[group, member, which]
            trial[k] = start[group, member, which]
        for k in range(own, total_count):
            tightness[k] = _NEIGHBOUR_SHIFT**-2 if (k - own) % (bands + 2) >= bands else 0
        normal, pull = np.empty((total_count, total_count)), np.empty(total_count)
        best_normal, best_pull, least, damping = normal.copy(), pull.copy(), 1e300, 1e-3
        for _ in range(_MOST_STEPS):
            misfit = _linearise(
                light[group], weight[group], spectra, waves, grid, trial, members, count, planes, spans,
                factors, work, shifted, weighted, normal, pull,
            )  # fmt: skip
            for k in range(total_count):
                misfit += tightness[k] * (trial[k] - centre[k]) ** 2
                normal[k, k] += tightness[k]
                pull[k] -= tightness[k] * (trial[k] - centre[k])
            if misfit < least:
                least, damping = misfit, damping / 5
                best, trial, best_normal, normal, best_pull, pull = (
                    trial,
                    best,
                    normal,
                    best_normal,
                    pull,
                    best_pull,
                )
            else:
                damping = max(10 * damping, 0.03)
            gain = _step(best_normal, best_pull, damping, best, low, high, own, each, normal, trial)
            if least - 1.5 * gain > bars[group] and damping < 0.01:
                break
            if gain < _NEARLY_LINEAR * size:
                if damping < 0.01:
                    best, least = trial, least - gain
                break
        chi2[group] = least
        for k in range(own, total_count):
            steps[group, (k - own) // (bands + 2), (k - own) % (bands + 2)] = best[k]
        if damping > 1e-3:
            _factorise(best_normal, 0.0, low, high, normal)
        for k in range(own):
            fitted[group, k // each, k % each] = best[k]
            # The last step left its factor in `normal`.
            if k % each < bands + 2 and start[group, k // each, bands + 2] > POINT:
                for j in range(total_count):
                    pull[j] = j == k
                _substitute(normal, pull)
                variance[group, k // each, k % each] = pull[k]
    return fitted, variance, chi2, steps


@inlined
def _place_neighbours(stamps: Image, offsets: Array, count: int, planes: Image, spans: Array) -> None:
    """They follow the residual, which is the first plane. Each holds only within its span of pixels."""
    size, side = planes.shape[-1], stamps.shape[-1]
    spans[:, 0], spans[:, 1] = 0, size**2
    for band in range(len(planes)):
        for k in range(3 * count):
            plane, stamp = planes[band, 1 + k], stamps[k // 3, band, k % 3]
            top, left = offsets[k // 3, 0], offsets[k // 3, 1]
            # Pairs of rows, for the products take 32 pixels at a time.
            spans[1 + k, 0] = max(top // 2 * 2, 0) * size
            spans[1 + k, 1] = min((top + side + 1) // 2 * 2, size) * size
            for pixel in range(spans[1 + k, 0], spans[1 + k, 1], 16):
                store(plane, pixel, zeros16())
            for row in range(max(-top, 0), min(side, size - top)):
                for column in range(max(-left, 0), min(side, size - left)):
                    plane[top + row, left + column] = stamp[row, column]


@inlined
def _linearise(
    light: Image, weight: Image, spectra: Array, waves: Image, grid: Image, parameters: Array, members: int,
    count: int, planes: Image, spans: Array, factors: Image, work: Image, shifted: Array, weighted: Image,
    normal: Array, pull: Array,
) -> float:  # fmt: skip
    """χ² at these parameters, and its normal equations."""
    bands, pixels = len(light), light[0].size
    each = bands + 6
    column, scale = np.zeros((bands, planes.shape[1]), np.intp), np.ones((bands, planes.shape[1]))
    for band in range(bands):
        for pixel in range(0, pixels, 16):
            store(planes[band], pixel, load16(light[band], pixel))
        for k in range(3 * count):
            column[band, 1 + k] = (
                members * each + k // 3 * (bands + 2) + (bands + k % 3 - 1 if k % 3 else band)
            )
            _subtract(planes[band], spans, 1 + k, parameters[column[band, 1 + k]])
    used = 1 + 3 * count
    for member in range(members):
        values = parameters[member * each : (member + 1) * each]
        fill_factors(values[bands + 2 :], grid, factors)
        needed = 7 if values[bands + 2] > POINT else 3
        for band in range(bands):
            shift_spectrum(spectra[band], values[bands], values[bands + 1], shifted)
            for k in range(needed):
                transform(shifted, factors[k], 0 < k < 3, waves, work, planes[band, used + k])
                column[band, used + k] = member * each + (bands + k - 1 if k else band)
                scale[band, used + k] = values[band] if k else 1
            _subtract(planes[band], spans, used, values[band])
        used += needed
    misfit = 0.0
    normal[:], pull[:] = 0, 0
    for band in range(bands):
        plane, trust = planes[band], weight[band]
        for j in range(used):
            for pixel in range(spans[j, 0], spans[j, 1], 16):
                store(weighted, pixel, load16(plane, j * pixels + pixel) * load16(trust, pixel))
            for k in range(j + 1):
                even, odd = zeros16(), zeros16()
                for pixel in range(max(spans[j, 0], spans[k, 0]), min(spans[j, 1], spans[k, 1]), 32):
                    even += load16(weighted, pixel) * load16(plane, k * pixels + pixel)
                    odd += load16(weighted, pixel + 16) * load16(plane, k * pixels + pixel + 16)
                product, first, second = (
                    total(even + odd) * scale[band, j] * scale[band, k],
                    column[band, j],
                    column[band, k],
                )
                if j == 0:
                    misfit += product
                elif k == 0:
                    pull[first] += product
                else:
                    normal[first, second] += product
                    normal[second, first] += product * (j != k)
    return misfit


@inlined
def _subtract(planes: Image, spans: Array, plane: int, amount: float) -> None:
    pixels = planes.shape[-1] ** 2
    for pixel in range(spans[plane, 0], spans[plane, 1], 16):
        store(planes, pixel, load16(planes, pixel) - load16(planes, plane * pixels + pixel) * amount)


@inlined
def _step(
    normal: Array, pull: Array, damping: float, now: Array, low: Array, high: Array, own: int, each: int,
    work: Array, out: Array,
) -> float:  # fmt: skip
    """Write the next parameters, and return the χ² that the step should save."""
    stuck = high.copy()
    for k in range(len(now)):
        if (now[k] <= low[k] and pull[k] < 0) or (now[k] >= high[k] and pull[k] > 0):
            stuck[k] = low[k]
        out[k] = pull[k]
    _factorise(normal, damping, low, stuck, work)
    _substitute(work, out)
    longest, gain = 1.0, 0.0
    for k in range(len(now)):
        gain += out[k] * pull[k]
        if k < own and k % each >= each - 6:  # the derivatives by position and shape hold for about one unit
            longest = max(longest, abs(out[k]) / 0.7)
    for k in range(len(now)):
        out[k] = min(max(now[k] + out[k] / longest, low[k]), high[k])
    return gain


@inlined
def _factorise(normal: Array, damping: float, low: Array, high: Array, out: Array) -> None:
    """Cholesky's factor, with reciprocals on its diagonal: zero for parameters that are fixed or unseen."""
    for j in range(len(normal)):
        for k in range(j + 1):
            value = normal[j, k] * (1 + damping * (j == k))
            for i in range(k):
                value -= out[j, i] * out[k, i]
            if k < j:
                out[j, k] = value * out[k, k]
            else:
                out[j, j] = (
                    1 / np.sqrt(value) if high[j] > low[j] and value > 1e-7 * normal[j, j] + 1e-200 else 0
                )


@inlined
def _substitute(factor: Array, vector: Array) -> None:
    for j in range(len(vector)):
        for k in range(j):
            vector[j] -= factor[j, k] * vector[k]
        vector[j] *= factor[j, j]
    for j in range(len(vector) - 1, -1, -1):
        for k in range(j + 1, len(vector)):
            vector[j] -= factor[k, j] * vector[k]
        vector[j] *= factor[j, j]
