"""Fitting a source, or a close pair, as a point, a pair or a galaxy, with its neighbours free."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array

from ...kernels.boxes import cut_boxes
from ...kernels.simd import kernel
from ...model.galaxies import BOXES, boxes_for, corners, stamps_at
from ...model.population import Population
from ...model.scene import Scene
from ...model.shapes import INDICES, major_sigma
from ...model.sources import POINT, Sources
from ...solver.local import Boxes, Prior, fit_locally
from ..significance import joint_scatter, scatter_at
from ..weighting import unfiltered_weights

_SIGMAS = 3  # of a galaxy that its box holds when it is fitted
_UNFILTERED = 24  # PSF sigmas across a box: the filter would hide most of so large a galaxy
_SHAPE_SCATTER = 0.6  # of e₁, e₂ and ln a about zero: discs at any tilt, and exponential to de Vaucouleurs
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
    """Hosts, each perhaps with a guest, cut out in boxes of one size. A row of −1 is no source."""

    scene: Scene
    population: Population
    hosts: Array
    guests: Array
    neighbours: Array
    """Those of all the groups in turn."""
    top: Array
    left: Array
    spectra: Array
    boxes: Boxes

    @classmethod
    def around(
        cls, scene: Scene, population: Population, hosts: Array, guests: Array, size: int, scatter: Array
    ) -> "Groups":
        """The weights are divided by the square of each group's `scatter`."""
        top, left = corners(scene.model.sources[hosts], size)
        if size >= max(_UNFILTERED * scene.model.psf.width, BOXES[2]):
            weight = unfiltered_weights(scene, top, left, size)
            scene = scene.having(replace(scene.noise, weighting=scene.noise.plain))
        else:
            weight = cut_boxes(scene.noise.weighting.weight, top, left, size)
            weight *= (scatter**-2).astype(np.float32)[:, None, None, None]
        sources, spectra = scene.model.sources, scene.view.spectra(size)
        light = cut_boxes(scene.filtered_residual, top, left, size)
        light += stamps_at(sources[hosts], spectra, top, left)
        paired = guests >= 0
        light[paired] += stamps_at(sources[guests[paired]], spectra, top[paired], left[paired])

        most = min(_MOST_NEIGHBOURS[0] * size // BOXES[0], _MOST_NEIGHBOURS[1])
        reach = 3 * population.width + 2 * major_sigma(sources.shape[hosts])
        order = np.argsort(sources.y, kind="stable")  # the list is nearly in this order
        neighbours = _neighbours(
            sources.x, sources.y, order[~sources.saturated[order]], hosts, guests, reach, most
        )
        counts, neighbours = (neighbours >= 0).sum(1), neighbours[neighbours >= 0]
        near = sources[neighbours]
        table, first_row, first_column, entry = scene.stamps(near)
        stamps = np.ascontiguousarray(table.swapaxes(0, 1)[entry])
        stamps[:, :, 1:] *= (near.flux.clip(0) * ~near.extended[:, None]).astype(np.float32)[
            ..., None, None, None
        ]
        offsets = np.column_stack([first_row - top.repeat(counts), first_column - left.repeat(counts)])
        boxes = Boxes(light, weight, stamps, offsets, np.append(0, counts.cumsum()))
        return cls(scene, population, hosts, guests, neighbours, top, left, spectra, boxes)

    @property
    def owners(self) -> Array:
        """The group of each neighbour."""
        return np.arange(len(self.hosts)).repeat(np.diff(self.boxes.first))

    def fit(self, *members: Sources, bar: Array | float = np.inf, only_fluxes: bool = False) -> Fitted:
        """Start from these sources, which stay points or galaxies, in the groups that may reach χ² `bar`."""
        bands, bars = self.scene.data.bands, np.minimum(bar, np.full(len(self.hosts), 1e300))
        if bars.max() < 0:
            still = np.zeros((len(self.neighbours), bands + 2))
            return Fitted(list(members), np.full(len(bars), np.inf), still)
        start = np.empty((len(bars), len(members), bands + 6))
        for values, member in zip(start.swapaxes(0, 1), members, strict=True):
            values[:, :bands], values[:, -4:] = member.flux, member.shape
            values[:, bands], values[:, bands + 1] = member.x - self.left, member.y - self.top
        prior = self._prior(start, only_fluxes)
        start = np.minimum(np.maximum(start, prior.lowest), prior.highest)
        fit = fit_locally(self.boxes, bars, self.spectra, start, prior)
        found = np.where(np.isfinite(fit.parameters), fit.parameters, start)
        fitted = [self._from(member, found[:, k], fit.variance[:, k]) for k, member in enumerate(members)]
        steps = np.where(np.isfinite(fit.neighbour_steps), fit.neighbour_steps, 0)
        return Fitted(fitted, np.where(fit.chi2 < 1e299, fit.chi2, np.inf), steps)

    def _from(self, start: Sources, values: Array, variance: Array) -> Sources:
        x, y = self.scene.data.within_border(values[:, -6] + self.left, values[:, -5] + self.top)
        flux, shape = values[:, :-6].copy(), values[:, -4:].copy()
        return Sources(x, y, flux, start.passno, start.saturated, shape, variance[:, :-4].copy())

    def _prior(self, start: Array, only_fluxes: bool) -> Prior:
        bands, size, mean = self.scene.data.bands, self.spectra.shape[-1], start.copy()
        mean[..., -4], of_size = self.population.size_prior(start[..., :bands] @ self.population.colour)
        mean[..., -3:] = 0
        precision, lowest, highest = np.transpose(
            [(0, -1e30, 1e30)] * bands
            + [((8 / size) ** 2, size / 4 - 1, 3 * size / 4)] * 2
            + [(of_size, np.log(self.population.width / 20), np.log(size / 6))]
            + [(_SHAPE_SCATTER**-2, -4, 4)] * 2
            + [(_SHAPE_SCATTER**-2, *np.log(INDICES))]
        )
        beyond_fluxes = np.where(start[..., -4:-3] > POINT, 6, 2) * (not only_fluxes)
        free = np.arange(bands + 6) < bands + beyond_fluxes
        return Prior(mean, free * precision, np.where(free, lowest, start), np.where(free, highest, start))


def fitted_boxes(scene: Scene, shape: Array) -> Array:
    return boxes_for(shape, scene.model.psf, _SIGMAS)


def refit_galaxies(scene: Scene) -> Sources:
    """Their fluxes only."""
    sources, rows = scene.model.sources, np.flatnonzero(scene.model.sources.extended)
    if not len(rows):
        return sources
    boxes, population, scatter = (
        fitted_boxes(scene, sources.shape[rows]),
        Population.of(scene),
        joint_scatter(scene),
    )
    for size in np.unique(boxes).tolist():
        hosts = rows[boxes == size]
        groups = Groups.around(
            scene,
            population,
            hosts,
            np.full(len(hosts), -1),
            size,
            scatter_at(scene, scatter, sources[hosts], 1),
        )
        sources = sources.with_rows(hosts, groups.fit(sources[hosts], only_fluxes=True).members[0])
    return sources


@kernel
def _neighbours(
    x: Array, y: Array, by_row: Array, hosts: Array, guests: Array, reach: Array, most: int
) -> Array:
    """For each host, the nearest rows within its reach, or −1."""
    out, rank, rows = np.full((len(hosts), most), -1), np.empty(most), y[by_row]
    for i, host in enumerate(hosts):
        rank[:] = reach[i] ** 2
        for place in range(np.searchsorted(rows, y[host] - reach[i]), len(rows)):
            if rows[place] > y[host] + reach[i]:
                break
            other, slot = by_row[place], most - 1
            square = (x[other] - x[host]) ** 2 + (y[other] - y[host]) ** 2
            if square < rank[slot] and other != host and other != guests[i]:
                while slot and square < rank[slot - 1]:
                    rank[slot], out[i, slot] = rank[slot - 1], out[i, slot - 1]
                    slot -= 1
                rank[slot], out[i, slot] = square, other
    return out
