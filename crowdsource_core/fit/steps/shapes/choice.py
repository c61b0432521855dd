"""The step that makes each source that may not be one star into a point, a pair or a galaxy."""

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
from .model_selection import Selection, select_models

_WORTH_TRYING, _WORTH_TRYING_EARLY = 2.3, 3.0  # sigma, of the residual's curvature
_SIGMAS_ACROSS = 7  # a box that holds fewer of a galaxy's is about to limit its size


def select_shapes(scene: Scene, passno: int, *, thorough: bool = False) -> Selection | None:
    """Select the best model of each source that may not be one star; if `thorough`, every galaxy too."""
    sources, psf, population = scene.model.sources, scene.model.psf, Population.of(scene)
    scatter = scatter_at(scene, joint_scatter(scene), sources, np.where(sources.extended, 1, TAILS))
    paired, companions = population.close_pairs(sources, max(population.galaxy_share, RARE))
    alone = _may_be_extended(
        scene, population, (_WORTH_TRYING if thorough else _WORTH_TRYING_EARLY) * scatter
    )
    alone |= sources.extended if thorough else is_large(sources, psf)
    broad = _is_broad(scene, population)
    alone |= broad
    alone[paired] = alone[companions] = False
    primaries = np.concatenate([paired, np.flatnonzero(alone)])
    starts = joined(sources[paired], sources[companions], population.colour, psf)
    starts += as_galaxies(sources[alone], np.log(psf.width * np.where(broad[alone], 4, 0.5))[:, None])
    companions = np.pad(companions, (0, len(primaries) - len(companions)), constant_values=-1)
    boxes, selections = fitted_boxes(scene, starts), []
    while len(primaries):  # until none has outgrown its box
        order = np.argsort(boxes, kind="stable")
        primaries, companions, boxes = primaries[order], companions[order], boxes[order]
        groups = Groups.around(scene, population, primaries, companions, boxes, scatter[primaries])
        selection = select_models(groups, starts[order], passno)
        needed = fitted_boxes(scene, selection.sources)
        is_tight = _SIGMAS_ACROSS * major_sigma(selection.sources) > boxes
        outgrown = is_tight & (needed > boxes) & (selection.merit > 0)
        selections.append(selection[~outgrown & (selection.merit > 0)])
        primaries, companions, boxes = primaries[outgrown], companions[outgrown], needed[outgrown]
        starts = selection.sources[outgrown]
    return sum(selections[1:], selections[0]) if selections else None


def _may_be_extended(scene: Scene, population: Population, sigmas: Array) -> Array:
    """Which sources leave a residual curved by so many sigma, of which a galaxy could be the cause."""
    sources, colour = scene.model.sources, population.colour
    flux_weight = sources.values_in(scene.noise.weighting.flux_weight)
    threshold = np.sqrt(colour**2 @ flux_weight) * sigmas
    rows = np.flatnonzero((sources.flux * flux_weight.T) @ colour > 2 * threshold)
    colours = np.tile(colour, (len(rows), 1))
    _, least, most = curvatures(scene.matched_residual, sources.x[rows], sources.y[rows], colours)
    taps = scene.view.matched_filter[scene.data.sigma.argmin()]
    taps = taps / np.linalg.norm(taps)
    bend = np.diff(resized(taps, len(taps) // 2 + 1), 2)[1:-1]
    least, most = np.where(sources.extended[rows] & (least + most < 0), [-most, -least], [least, most])
    rise = np.maximum(most, (most + least) / np.sqrt(2)) / np.sqrt(np.sum(bend**2) - np.sum(bend * taps) ** 2)
    curved = rise > threshold[rows]
    rows, light = rows[curved], (rise / (colour @ flux_weight[:, rows] + 1e-30))[curved]
    chance = population.chance_of_companion(sources[rows], light, 1.5 * population.width)
    candidates = np.zeros(len(sources), bool)
    candidates[rows] = chance**2 < population.share_at(sources[rows])
    return candidates & ~sources.saturated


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


def reshaped(scene: Scene, selections: Selection | None) -> Sources:
    """The sources once the selected models are applied. Of rivals for the same light, only the best is."""
    if selections is None:
        return scene.model.sources
    sources, width, fitted = scene.model.sources, scene.model.psf.width, selections.sources
    size, is_new = major_sigma(fitted), np.isfinite(selections.merit)
    rivals = np.flatnonzero(is_new | (size > 1.2 * major_sigma(sources[selections.primaries]) + 0.2 * width))
    rank = np.where(is_new, -1 / selections.merit, fitted.flux @ scene.colours[0])
    beaten = is_outranked(*(each[rivals] for each in (fitted.x, fitted.y, rank, 2 * (width + size))))
    made = selections[np.bincount(rivals[beaten], minlength=len(size)) == 0]

    step = np.zeros((len(sources), scene.data.bands + 2))
    step[made.neighbours] = made.steps * ~sources.extended[made.neighbours, None]
    dx, dy = step[:, -2:].clip(-0.5, 0.5).T
    moved = sources.moved(dx, dy, step[:, :-2]).with_rows(made.primaries, made.sources)
    staying = moved.without(made.companions[made.companions >= 0])
    return scene.data.confined(staying + made.new_companions[np.flatnonzero(made.new_companions.flux.any(1))])
