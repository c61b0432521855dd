"""Which of many sources an image shows, and the flux of each with only those free beside it.

A coarse image may have several known sources in each beam. If all were free, none could be measured. So a
source is drawn only if the data ask for it, by stepwise regression, and every other is measured on the rest.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from crowdsource_core.arrays import Array

from ..kernels.pairs import close_pairs
from ..kernels.simd import kernel
from .templates import Overlaps, Templates

_DAMPING = 1e-4  # of the diagonal
_MOST_ROUNDS = 30
_MOST_NEIGHBOURS = 12
_RIVALS = 1.3  # of the least reach: only one of two such sources changes sides in a round


class Estimates(NamedTuple):
    """Of each source when its drawn neighbours are free. The arrays are (bands, sources)."""

    flux: Array
    weight: Array
    """The inverse variance."""
    overlaps: Overlaps
    response: Array
    """For each of the overlaps, the flux that the neighbour loses for each unit that the source gains."""

    def evidence(self, scatter: Array) -> Array:
        """The χ² that each source saves, in the bands where its flux is positive."""
        return (self.flux.clip(0) ** 2 * self.weight / scatter**2).sum(0)


def solve(templates: Templates, overlaps: Overlaps, drawn: Array, gradient: Array) -> Array:
    """The least-squares fluxes of the drawn sources, and zero for the others."""
    flux, rows = np.zeros_like(gradient), np.flatnonzero(drawn)
    for band, diagonal in enumerate(templates.diagonal[:, rows] if len(rows) else ()):
        scale = sparse.diags_array(np.where(diagonal > 0, diagonal, np.inf) ** -0.5)
        normal = scale @ _matrix(overlaps, band)[rows][:, rows] @ scale
        normal += (1 + _DAMPING) * sparse.eye_array(len(rows))
        flux[band, rows] = scale @ np.atleast_1d(
            spsolve(normal, scale @ gradient[band, rows], "MMD_AT_PLUS_A")
        )
    return flux


def product(templates: Templates, overlaps: Overlaps, flux: Array) -> Array:
    """The normal matrix times the fluxes of the sources whose `overlaps` these are."""
    return templates.diagonal * flux + [_matrix(overlaps, band) @ each for band, each in enumerate(flux)]


def estimate(templates: Templates, overlaps: Overlaps, flux: Array, gradient: Array) -> Estimates:
    """`gradient` is that of the residual which these fluxes leave."""
    step, weight, response = _marginalised(templates.diagonal, gradient, *overlaps)
    return Estimates(flux + step, weight, overlaps, response)


def select(
    templates: Templates, gradient: Array, drawn: Array, cost: Array, least: Array, scatter: Array
) -> tuple[Array, Array]:
    """Draw the sources that save more χ² than they `cost`, with over their `least` flux, and give all fluxes.

    `gradient` is that of an image from which none has been taken away.
    """
    x, y, drawn = templates.sources.x, templates.sources.y, drawn.copy()
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        overlaps = templates.overlaps(drawn)
        flux = solve(templates, overlaps, drawn, gradient)
        found = estimate(templates, overlaps, flux, gradient - product(templates, overlaps, flux))
        gain = np.where(found.flux.sum(0) > least, found.evidence(scatter), 0) - cost
        movers = np.flatnonzero(np.where(drawn, gain < -0.5, gain > 0.5))  # the gap stops a flicker
        if not (len(movers) and rounds_left):
            break
        first, second, _ = close_pairs(x[movers], y[movers], _RIVALS * templates.reach.min())
        urgency = np.abs(gain[movers])
        drawn[np.delete(movers, np.where(urgency[first] < urgency[second], first, second))] ^= True
    return drawn, flux


def attribution_variance(found: Estimates, drawn: Array, cost: Array, scatter: Array) -> Array:
    """What each drawn flux gains in variance by the chance that a neighbour holds some of it, or all."""
    starts, own, _ = found.overlaps
    rival = np.repeat(np.arange(len(drawn)), np.diff(starts))
    own, response, rival = own[~drawn[rival]], found.response[:, ~drawn[rival]], rival[~drawn[rival]]
    gain, variance = found.evidence(scatter) - cost, scatter**2 / (found.weight + 1e-100)
    # Once the rival is drawn, the source itself may be needless.
    left = found.flux[:, own] - response * found.flux[:, rival]
    needed = (left.clip(0) ** 2 / (variance[:, own] + response**2 * variance[:, rival])).sum(0) - cost[own]
    shared = np.minimum(response**2 * (found.flux**2 + variance)[:, rival], found.flux[:, own] ** 2 / 3)
    both, instead = (np.exp(each.clip(-100, 0) / 2) for each in (gain[rival], gain[rival] - needed))
    parts = (both * shared + instead * found.flux[:, own] ** 2) / (1 + both + instead)
    return np.array([np.bincount(own, part, len(drawn)) for part in parts], float)


def _matrix(overlaps: Overlaps, band: int) -> sparse.csr_array:
    count = len(overlaps.starts) - 1
    return sparse.csr_array((overlaps.values[band], overlaps.columns, overlaps.starts), (count, count))


@kernel
def _marginalised(
    diagonal: Array, gradient: Array, starts: Array, columns: Array, values: Array
) -> tuple[Array, Array, Array]:
    """Each source's step and inverse variance, with its nearest neighbours free; and their response."""
    step, weight, response = np.zeros_like(gradient), np.zeros_like(gradient), np.zeros_like(values)
    work, entries = np.empty((_MOST_NEIGHBOURS, _MOST_NEIGHBOURS + 1)), np.empty(_MOST_NEIGHBOURS, np.intp)
    likeness, slot = np.empty(_MOST_NEIGHBOURS), np.full(len(starts), -1)
    for band, i in np.ndindex(gradient.shape):
        count = 0
        for entry in range(starts[i], starts[i + 1]):
            alike = values[band, entry] ** 2 / (diagonal[band, columns[entry]] + 1e-300)
            place = count if count < _MOST_NEIGHBOURS else int(likeness.argmin())
            if alike > (0 if count < _MOST_NEIGHBOURS else likeness[place]):
                entries[place], likeness[place], count = entry, alike, max(count, place + 1)
        for k in range(count):
            slot[columns[entries[k]]] = k
        for k in range(count):
            j = columns[entries[k]]
            work[k, :count] = 0
            work[k, k], work[k, count] = diagonal[band, j] * (1 + _DAMPING), values[band, entries[k]]
            for entry in range(starts[j], starts[j + 1]):
                if slot[columns[entry]] >= 0:
                    work[k, slot[columns[entry]]] = values[band, entry]
        for k in range(count):  # Gauss-Jordan, of a matrix that is positive definite
            pivot = max(work[k, k], _DAMPING * diagonal[band, columns[entries[k]]])
            for column in range(k, count + 1):
                work[k, column] /= pivot
            for row in range(count):
                factor = work[row, k] * (row != k)
                for column in range(k, count + 1):
                    work[row, column] -= factor * work[k, column]
        left, pull = diagonal[band, i], gradient[band, i]
        for k in range(count):
            j = columns[entries[k]]
            slot[j], response[band, entries[k]] = -1, work[k, count]
            left -= work[k, count] * values[band, entries[k]]
            pull -= work[k, count] * gradient[band, j]
        weight[band, i] = max(left, _DAMPING * diagonal[band, i])
        step[band, i] = pull / (weight[band, i] + 1e-300)
    return step, weight, response
