"""Fitting a source, or a close pair, as a point, a pair or a galaxy, with its neighbours free."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array

from ...kernels.simd import kernel
from ...model.galaxies import BOXES, boxes_for, corners
from ...model.kinds import shape_counts
from ...model.population import Population
from ...model.scene import Scene
from ...model.shapes import major_sigma
from ...model.sources import Sources
from ...solver.local import Prior, fit_locally
from ..significance import joint_scatter, scatter_at
from .batch import Batch, cut_batch

_SIGMAS = 3  # of a galaxy that its box holds when it is fitted
_MOST_NEIGHBOURS = 4, 10  # in the smallest box, and in any


class Fitted(NamedTuple):
    """For each group."""

    members: list[Sources]
    chi2: Array
    """Infinite if it was not fitted."""
    steps: Array
    """Of all the groups' neighbours in turn: (neighbours, bands + 2)."""


@dataclass(frozen=True)
class Groups:
    """Primaries, each perhaps with a companion, cut out in boxes. A row of −1 is no source."""

    scene: Scene
    population: Population
    primaries: Array
    companions: Array
    neighbours: Array
    """Those of all the groups in turn."""
    owners: Array
    """The group of each neighbour."""
    top: Array
    left: Array
    batches: list[Batch]

    @classmethod
    def around(
        cls,
        scene: Scene,
        population: Population,
        primaries: Array,
        companions: Array,
        sizes: Array,
        scatter: Array,
    ) -> "Groups":
        """Cut out groups, in order of box size, with their weights divided by `scatter` squared."""
        sources, members = scene.model.sources, np.column_stack([primaries, companions])
        top, left = corners(sources[primaries], sizes)
        most = np.minimum(_MOST_NEIGHBOURS[0] * sizes // BOXES[0], _MOST_NEIGHBOURS[1])
        reach = 3 * population.width + 2 * major_sigma(sources[primaries])
        order = np.argsort(sources.y, kind="stable")  # the list is nearly in this order
        near = _neighbours(sources.x, sources.y, order[~sources.saturated[order]], members, reach, most)
        batches = []
        for start, stop in pairwise([*np.flatnonzero(np.diff(sizes, prepend=0)), len(sizes)]):
            own, size = slice(start, stop), int(sizes[start])
            batches.append(
                cut_batch(scene, own, members[own], near[own], top[own], left[own], size, scatter[own])
            )
        owners, slots = np.nonzero(near >= 0)
        return cls(scene, population, primaries, companions, near[owners, slots], owners, top, left, batches)

    def fit(self, *members: Sources, cutoff: Array | float = np.inf, only_fluxes: bool = False) -> Fitted:
        """Start from these sources, which keep their kinds, in the groups that may reach χ² `cutoff`."""
        bands, cutoffs = self.scene.data.bands, np.minimum(cutoff, np.full(len(self.primaries), 1e300))
        if cutoffs.max() < 0:
            still = np.zeros((len(self.neighbours), bands + 2))
            return Fitted(list(members), np.full(len(cutoffs), np.inf), still)
        start = np.empty((len(cutoffs), len(members), bands + 2 + members[0].shape.shape[1]))
        for values, member in zip(start.swapaxes(0, 1), members, strict=True):
            values[:, :bands], values[:, bands + 2 :] = member.flux, member.shape
            values[:, bands], values[:, bands + 1] = member.x - self.left, member.y - self.top
        kind = np.column_stack([member.kind for member in members])
        mean, free = start.copy(), bands + (2 + shape_counts()[kind]) * (not only_fluxes)
        mean[..., bands + 2], of_size = self.population.size_prior(
            start[..., :bands] @ self.population.colour
        )
        mean[..., bands + 3 :] = 0
        fits = []
        for batch in self.batches:
            rows, limits = batch.rows, batch.limits(bands, self.population.width, of_size)
            prior = Prior(mean[rows], free[rows], *limits)
            fits.append(
                fit_locally(batch.boxes, cutoffs[rows], batch.spectra, kind[rows], start[rows], prior)
            )
        found, variance, chi2, steps = map(np.concatenate, zip(*fits, strict=True))
        found = np.where(np.isfinite(found), found, start)
        fitted = [self._from(member, found[:, k], variance[:, k]) for k, member in enumerate(members)]
        return Fitted(fitted, np.where(chi2 < 1e299, chi2, np.inf), np.where(np.isfinite(steps), steps, 0))

    def _from(self, start: Sources, values: Array, variance: Array) -> Sources:
        bands = self.scene.data.bands
        x, y = self.scene.data.within_border(values[:, bands] + self.left, values[:, bands + 1] + self.top)
        flux, shape = values[:, :bands].copy(), values[:, bands + 2 :].copy()
        return Sources(x, y, flux, start.passno, start.kind, shape, variance[:, : bands + 2].copy())


def fitted_boxes(scene: Scene, sources: Sources) -> Array:
    return boxes_for(sources, scene.model.psf, _SIGMAS)


def refit_galaxies(scene: Scene) -> Sources:
    """Fit the fluxes of the extended sources, which keep their places and their shapes."""
    sources, rows = scene.model.sources, np.flatnonzero(scene.model.sources.extended)
    if not len(rows):
        return sources
    boxes = fitted_boxes(scene, sources[rows])
    rows = rows[np.argsort(boxes, kind="stable")]
    scatter = scatter_at(scene, joint_scatter(scene), sources[rows], 1)
    groups = Groups.around(scene, Population.of(scene), rows, np.full(len(rows), -1), np.sort(boxes), scatter)
    return sources.with_rows(rows, groups.fit(sources[rows], only_fluxes=True).members[0])


@kernel
def _neighbours(x: Array, y: Array, by_row: Array, members: Array, reach: Array, most: Array) -> Array:
    """For each primary, the nearest rows within its reach, or −1."""
    out, rank, rows = np.full((len(members), most.max()), -1), np.empty(most.max()), y[by_row]
    for i in range(len(members)):
        primary, companion = members[i, 0], members[i, 1]
        rank[:] = reach[i] ** 2
        for place in range(np.searchsorted(rows, y[primary] - reach[i]), len(rows)):
            if rows[place] > y[primary] + reach[i]:
                break
            other, slot = by_row[place], most[i] - 1
            square = (x[other] - x[primary]) ** 2 + (y[other] - y[primary]) ** 2
            if square < rank[slot] and other != primary and other != companion:
                while slot and square < rank[slot - 1]:
                    rank[slot], out[i, slot] = rank[slot - 1], out[i, slot - 1]
                    slot -= 1
                rank[slot], out[i, slot] = square, other
    return out
