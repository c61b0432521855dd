"""Fitting a source, or a close pair, as a point, a pair or a galaxy, with its neighbours free."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array

from ...kernels.simd import kernel
from ...model.galaxies import BOXES, boxes_for, corners, cut_boxes, stamps_at
from ...model.population import Population
from ...model.scene import Scene
from ...model.shapes import INDICES, major_sigma
from ...model.sources import Sources
from ...solver.local import Boxes, Prior, fit_locally
from ..significance import joint_scatter, scatter_at
from ..weighting import unfiltered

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
    """Of the neighbours: (groups, neighbours, bands + 2)."""

    def overlaid(self, other: "Fitted") -> "Fitted":
        """With the groups that another fit has done."""
        done = np.isfinite(other.chi2)
        members = [
            own.with_rows(done, new[done]) for own, new in zip(self.members, other.members, strict=True)
        ]
        return Fitted(
            members, np.minimum(self.chi2, other.chi2), np.where(done[:, None, None], other.steps, self.steps)
        )


@dataclass(frozen=True)
class Groups:
    """Hosts, each perhaps with a guest, cut out in boxes of one size. A row of −1 is no source."""

    scene: Scene
    population: Population
    hosts: Array
    guests: Array
    neighbours: Array
    top: Array
    left: Array
    spectra: Array
    boxes: Boxes

    @classmethod
    def around(
        cls, scene: Scene, population: Population, hosts: Array, guests: Array, size: int, scatter: Array
    ) -> "Groups":
        """The weights are divided by the square of each group's `scatter`."""
        if size >= max(_UNFILTERED * scene.model.psf.width, BOXES[2]):
            scene, scatter = scene.having(unfiltered(scene)), np.ones_like(scatter)
        sources, spectra = scene.model.sources, scene.view.spectra(size)
        top, left = corners(sources[hosts], size)
        light, weight = (
            cut_boxes(a, top, left, size) for a in (scene.filtered_residual, scene.noise.weighting.weight)
        )
        weight *= (scatter**-2).astype(np.float32)[:, None, None, None]
        light += stamps_at(sources[hosts], spectra, top, left)
        paired = guests >= 0
        light[paired] += stamps_at(sources[guests[paired]], spectra, top[paired], left[paired])

        most = min(_MOST_NEIGHBOURS[0] * size // BOXES[0], _MOST_NEIGHBOURS[1])
        reach = 3 * population.width + 2 * major_sigma(sources.shape[hosts])
        order = np.argsort(sources.y)
        neighbours = _neighbours(
            sources.x, sources.y, order[~sources.saturated[order]], hosts, guests, reach, most
        )
        counts = (neighbours >= 0).sum(1)
        near = sources[neighbours[neighbours >= 0]]
        table, first_row, first_column, entry = scene.stamps(near)
        stamps = np.ascontiguousarray(table.swapaxes(0, 1)[entry])
        stamps[:, :, 1:] *= (near.flux.clip(0) * ~near.extended[:, None]).astype(np.float32)[
            ..., None, None, None
        ]
        offsets = np.column_stack([first_row - top.repeat(counts), first_column - left.repeat(counts)])
        boxes = Boxes(light, weight, stamps, offsets, np.append(0, counts.cumsum()))
        padded = np.pad(neighbours, ((0, 0), (0, _MOST_NEIGHBOURS[1] - most)), constant_values=-1)
        return cls(scene, population, hosts, guests, padded, top, left, spectra, boxes)

    def fit(self, *members: Sources, bar: Array | float = np.inf, only_fluxes: bool = False) -> Fitted:
        """Start from these sources, which stay points or galaxies, in the groups that may reach χ² `bar`."""
        bands, size = self.scene.data.bands, self.spectra.shape[-1]
        start = np.stack(
            [
                np.column_stack([each.flux, each.x - self.left, each.y - self.top, each.shape])
                for each in members
            ],
            1,
        )
        mean, precision, lowest, highest = start.copy(), np.zeros_like(start), start.copy(), start.copy()
        lowest[..., :bands], highest[..., :bands] = -1e30, 1e30
        if not only_fluxes:
            place = slice(bands, bands + 2)
            lowest[..., place], highest[..., place] = size / 4 - 1, 3 * size / 4
            precision[..., place] = (8 / size) ** 2
            free = np.stack([each.extended for each in members], 1)
            mean[free, -3:], precision[free, -3:] = 0, _SHAPE_SCATTER**-2.0
            mean[free, -4], precision[free, -4] = self.population.size_prior(
                start[free, :bands] @ self.population.colour
            )
            lowest[free, -4:] = np.log(self.population.width / 20), -4, -4, np.log(INDICES[0])
            highest[free, -4:] = np.log(size / 6), 4, 4, np.log(INDICES[1])
        bars = np.full(len(start), 1e300).clip(max=bar)
        prior, start = Prior(mean, precision, lowest, highest), start.clip(lowest, highest)
        fit = fit_locally(self.boxes, bars, self.spectra, start, prior, _MOST_NEIGHBOURS[1])
        found = np.where(np.isfinite(fit.parameters), fit.parameters, start)
        fitted = [
            replace(
                member,
                flux=values[:, :bands].copy(),
                x=values[:, bands] + self.left,
                y=values[:, bands + 1] + self.top,
                shape=values[:, -4:].copy(),
                variance=variance[:, : bands + 2].copy(),
            )
            for member, values, variance in zip(
                members, found.swapaxes(0, 1), fit.variance.swapaxes(0, 1), strict=True
            )
        ]
        chi2, steps = np.where(fit.chi2 < 1e299, fit.chi2, np.inf), np.nan_to_num(fit.neighbour_steps)
        return Fitted(list(map(self.scene.data.confined, fitted)), chi2, steps)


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
