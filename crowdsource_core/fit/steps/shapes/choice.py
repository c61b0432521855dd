"""The step that turns doubtful sources into points, pairs or galaxies."""

import numpy as np

from crowdsource_core.arrays import Array

from ...kernels.interpolation import resized
from ...kernels.pairs import is_outranked
from ...model.population import RARE, Population
from ...model.scene import Scene
from ...model.shapes import as_galaxies, is_large, joined, major_sigma
from ...model.sources import Sources
from ..peaks import curvatures
from ..significance import TAILS, joint_scatter, scatter_at
from .groups import Groups, fitted_boxes
from .judgement import Verdicts, judge

_WORTH_TRYING, _WORTH_TRYING_EARLY = 2.3, 3.0  # sigma, of the residual's curvature
_SIGMAS_ACROSS = 7  # a box that holds fewer of a galaxy's is about to limit its size


def judge_shapes(scene: Scene, passno: int, *, thorough: bool = False) -> Verdicts | None:
    """What explains each doubtful source best; if `thorough`, every galaxy too."""
    sources, psf, population = scene.model.sources, scene.model.psf, Population.of(scene)
    scatter = scatter_at(scene, joint_scatter(scene), sources, np.where(sources.extended, 1, TAILS))
    paired, guests = population.close_pairs(sources, max(population.galaxy_share, RARE))
    alone = _is_doubtful(scene, population, (_WORTH_TRYING if thorough else _WORTH_TRYING_EARLY) * scatter)
    alone |= sources.extended if thorough else is_large(sources, psf)
    broad = _is_broad(scene, population)
    alone |= broad
    alone[paired] = alone[guests] = False
    hosts = np.concatenate([paired, np.flatnonzero(alone)])
    starts = joined(sources[paired], sources[guests], population.colour, psf)
    starts += as_galaxies(sources[alone], np.log(psf.width * np.where(broad[alone], 4, 0.5))[:, None])
    guests = np.pad(guests, (0, len(hosts) - len(guests)), constant_values=-1)
    boxes, verdicts = fitted_boxes(scene, starts), []
    while len(hosts):  # until none has outgrown its box
        order = np.argsort(boxes, kind="stable")
        hosts, guests, boxes = hosts[order], guests[order], boxes[order]
        groups = Groups.around(scene, population, hosts, guests, boxes, scatter[hosts])
        verdict = judge(groups, starts[order], passno)
        needed = fitted_boxes(scene, verdict.sources)
        is_tight = _SIGMAS_ACROSS * major_sigma(verdict.sources) > boxes
        outgrown = is_tight & (needed > boxes) & (verdict.merit > 0)
        verdicts.append(verdict[~outgrown & (verdict.merit > 0)])
        hosts, guests, boxes = hosts[outgrown], guests[outgrown], needed[outgrown]
        starts = verdict.sources[outgrown]
    return sum(verdicts[1:], verdicts[0]) if verdicts else None


def _is_doubtful(scene: Scene, population: Population, sigmas: Array) -> Array:
    """Which sources leave a residual curved by so many sigma, of which a galaxy could be the cause."""
    sources, colour = scene.model.sources, population.colour
    flux_weight = sources.values_in(scene.noise.weighting.flux_weight)
    bar = np.sqrt(colour**2 @ flux_weight) * sigmas
    rows = np.flatnonzero((sources.flux * flux_weight.T) @ colour > 2 * bar)
    colours = np.tile(colour, (len(rows), 1))
    _, least, most = curvatures(scene.matched_residual, sources.x[rows], sources.y[rows], colours)
    taps = scene.view.matched_filter[scene.data.sigma.argmin()]
    taps = taps / np.linalg.norm(taps)
    bend = np.diff(resized(taps, len(taps) // 2 + 1), 2)[1:-1]
    least, most = np.where(sources.extended[rows] & (least + most < 0), [-most, -least], [least, most])
    rise = np.maximum(most, (most + least) / np.sqrt(2)) / np.sqrt(np.sum(bend**2) - np.sum(bend * taps) ** 2)
    curved = rise > bar[rows]
    rows, light = rows[curved], (rise / (colour @ flux_weight[:, rows] + 1e-30))[curved]
    chance = population.chance_of_companion(sources[rows], light, 1.5 * population.width)
    doubtful = np.zeros(len(sources), bool)
    doubtful[rows] = chance**2 < population.share_at(sources[rows])
    return doubtful & ~sources.saturated


def _is_broad(scene: Scene, population: Population) -> Array:
    """Which points stand on light all round. A large galaxy is its own scatter, and would seem no more."""
    sources, psf, band = scene.model.sources, scene.model.psf, scene.data.sigma.argmin()
    least = np.maximum(sources.flux[:, band] * psf.centre[band].max() / 8, 3 * scene.pixel_scatter[band])
    rows, (row, column) = np.flatnonzero(sources.is_point), sources.pixels
    for step in np.round(3 * psf.width * np.exp(0.25j * np.pi * np.arange(8))):
        light = scene.residual[band, row[rows] + int(step.imag), column[rows] + int(step.real)]
        rows = rows[light > least[rows]]
    chance = population.chance_of_companion(
        sources[rows], sources.flux[rows] @ population.colour, 3 * psf.width
    )
    broad = np.zeros(len(sources), bool)
    broad[rows] = chance**2 < population.share_at(sources[rows])
    return broad


def reshaped(scene: Scene, verdicts: Verdicts | None) -> Sources:
    """Of changes that would explain the same light, only the best is made."""
    if verdicts is None:
        return scene.model.sources
    sources, width, fitted = scene.model.sources, scene.model.psf.width, verdicts.sources
    size, is_new = major_sigma(fitted), np.isfinite(verdicts.merit)
    rivals = np.flatnonzero(is_new | (size > 1.2 * major_sigma(sources[verdicts.hosts]) + 0.2 * width))
    rank = np.where(is_new, -1 / verdicts.merit, fitted.flux @ scene.colours[0])
    beaten = is_outranked(*(each[rivals] for each in (fitted.x, fitted.y, rank, 2 * (width + size))))
    made = verdicts[np.bincount(rivals[beaten], minlength=len(size)) == 0]

    step = np.zeros((len(sources), scene.data.bands + 2))
    step[made.neighbours] = made.steps * ~sources.extended[made.neighbours, None]
    dx, dy = step[:, -2:].clip(-0.5, 0.5).T
    moved = sources.moved(dx, dy, step[:, :-2]).with_rows(made.hosts, made.sources)
    staying = moved.without(made.guests[made.guests >= 0])
    return scene.data.confined(staying + made.companions[np.flatnonzero(made.companions.flux.any(1))])
