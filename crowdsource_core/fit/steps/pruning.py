"""Removal of the sources that the data do not need."""

import numpy as np

from crowdsource_core.arrays import Array

from ..kernels.pairs import close_pairs, is_outranked
from ..model.large_galaxy import BODY
from ..model.scene import Scene
from ..model.shapes import is_large, major_sigma, point_flux
from ..model.sources import Sources
from .saturation import HOLE_RADIUS
from .significance import TAILS, distinctness_by_colour, scatter_at, scatter_threshold, signal_to_noise
from .wings import BEYOND_ERROR

_PAPER_SEPARATION = 1.0  # pixels
_LEAST_SEPARATION = 0.7
_EVIDENCE_TO_STAY = 0.8  # of what a new source needs, so that sources do not flicker in and out
_FAINTEST_AT_RIM = 0.05  # of the saturated star
_LARGEST_KNOT = 0.1  # of its galaxy
_MERGE_WITHIN = 1.3  # PSF sigmas


def prune_sources(scene: Scene) -> Sources:
    """Drop faint sources, and fold the weaker of a close pair into the stronger."""
    sources, settings = scene.model.sources, scene.settings
    over_noise = signal_to_noise(
        sources.flux, sources.values_in(scene.noise.plain.flux_weight), scene.colours
    )
    strength = over_noise.max(0)
    rank = np.where(sources.saturated, np.inf, strength)

    first, second, distance = close_pairs(sources.x, sources.y, scene.model.psf.stamp_size / 2)
    swap = rank[first] < rank[second]
    primary, companion = np.where(swap, second, first), np.where(swap, first, second)
    drop = strength < settings.prune_threshold
    drop[companion[distance < (_LEAST_SEPARATION if settings.adaptive else _PAPER_SEPARATION)]] = True
    if settings.adaptive:
        # A new source must live up to its detection once it is fitted.
        needed = np.where(
            sources.passno == scene.progress.passno,
            _EVIDENCE_TO_STAY * settings.threshold,
            settings.prune_threshold,
        )
        drop |= _lacks_evidence(scene, over_noise / np.maximum(needed, 1e-9), primary, companion, distance)
        drop |= _is_part_of_galaxy(scene)
    drop &= ~sources.saturated
    # At the rim of a saturated star, a faint source would only be making up for an error in the star's flux.
    rim = np.flatnonzero(sources.saturated[primary])
    faint = sources.flux[companion[rim]].sum(1) < _FAINTEST_AT_RIM * sources.flux[primary[rim]].sum(1)
    drop[companion[rim[(distance[rim] < HOLE_RADIUS) | faint & (distance[rim] < HOLE_RADIUS + 1)]]] = True

    close = (
        drop[companion]
        & ~drop[primary]
        & ~sources.saturated[primary]
        & (distance < _MERGE_WITHIN * scene.model.psf.width)
    )
    nearest_first = np.flatnonzero(close)[np.argsort(distance[close])]
    once = nearest_first[np.unique(companion[nearest_first], return_index=True)[1]]
    # In order of row, neighbours in the list share their pixels in the processor's cache.
    kept = np.flatnonzero(~drop)
    kept = kept[np.argsort(sources.pixels[0][kept].astype(np.uint16) // 4, kind="stable")]
    return scene.data.confined(_merged(sources, primary[once], companion[once])[kept])


def prune_reshaped(scene: Scene) -> Sources:
    """Drop the knots that the last choice of shapes has made, and merge any sources that it joined."""
    sources = scene.model.sources
    sources = sources[~(_is_part_of_galaxy(scene) & sources.extended)]
    first, second, _ = close_pairs(sources.x, sources.y, _LEAST_SEPARATION)
    rank = np.where(sources.saturated, np.inf, sources.flux @ scene.colours[0])
    primary, companion = np.where(rank[first] < rank[second], [second, first], [first, second])
    once = np.unique(companion, return_index=True)[1]
    return _merged(sources, primary[once], companion[once]).without(companion) if len(once) else sources


def drop_dark_sources(scene: Scene) -> Sources:
    """Drop those with no flux in any band. A fit after the last pruning can take all of a faint source's."""
    sources = scene.model.sources
    return sources[(sources.flux > 0).any(1) | sources.saturated]


def _lacks_evidence(
    scene: Scene, over_noise: Array, primary: Array, companion: Array, distance: Array
) -> Array:
    """Which sources save too little χ², once stronger neighbours may adjust.

    `over_noise` is their S/N against the pixel noise, in units of what they need.
    """
    sources = scene.model.sources
    alone = signal_to_noise(sources.flux, sources.values_in(scene.noise.weighting.flux_weight), scene.colours)
    # A source is not in doubt for its own model's error, but only for that of a brighter neighbour.
    tails = np.where(
        np.bincount(companion, distance < 3 * scene.model.psf.width, len(sources)) > 0, TAILS, 0.1
    )
    alone /= scatter_at(scene, scene.noise.scatter, sources, tails)
    distinctness = np.exp(np.bincount(companion, np.log(scene.view.distinctness(distance)), len(sources)))
    over_scatter = alone / scene.data.scatter_mesh.at(
        _EVIDENCE_TO_STAY * scatter_threshold(scene), sources.x, sources.y
    )
    share = np.sqrt(distinctness_by_colour(scene, distinctness))
    weak = np.minimum((over_noise * share).max(0), (over_scatter * share).max(0)) < 1
    # Of two weak neighbours, the stronger may be needed once the other has gone.
    weak[primary[weak[primary] & weak[companion] & (distance < 2 * scene.model.psf.width)]] = False
    return weak


def _is_part_of_galaxy(scene: Scene) -> Array:
    """Which sources are arms or knots of a galaxy: those that do not outshine the disc under them.

    A galaxy that was fitted on the whole image is known well enough to show fainter stars, but no such blurs.
    """
    sources, psf, colour = scene.model.sources, scene.model.psf, scene.colours[0]
    is_part, given, discs = np.zeros(len(sources), bool), scene.model.given_light, scene.model.discs
    if given is None and discs is None:
        return is_part
    peak = point_flux(sources, psf) * psf.centre.max((1, 2)) @ colour
    if discs is not None:
        is_part, large = peak < colour @ sources.values_in(discs), np.flatnonzero(is_large(sources, psf))
        galaxies = sources[large]
        is_part[large] = is_outranked(galaxies.x, galaxies.y, galaxies.flux @ colour, major_sigma(galaxies))
    if given is not None and (error := scene.model.given_error) is not None:
        blurs = sources[rows := np.flatnonzero(sources.extended)]
        is_knot = peak[rows] < colour @ (blurs.values_in(given) + 2 * BEYOND_ERROR * blurs.values_in(error))
        rows, blurs = rows[is_knot], blurs[is_knot]
        is_part[rows] = True
        for galaxy in scene.model.large_galaxies if len(rows) else ():  # a companion outweighs any knot
            is_companion = blurs.flux @ colour > _LARGEST_KNOT * colour @ galaxy.flux.sum(1)
            is_part[rows[is_companion & (galaxy.distance(blurs.x, blurs.y) < 2 * BODY)]] = False
    return is_part


def _merged(sources: Sources, primary: Array, companion: Array) -> Sources:
    """Primaries take their companions' flux, and move to the centre of light."""
    primary_light, companion_light = (sources.flux[rows].clip(0).sum(1) for rows in (primary, companion))
    share = companion_light / (companion_light + primary_light + 1e-30)
    dx, dy = (
        np.bincount(primary, share * (a[companion] - a[primary]), len(sources))
        for a in (sources.x, sources.y)
    )
    dflux = np.zeros_like(sources.flux)
    np.add.at(dflux, primary, sources.flux[companion])
    return sources.moved(dx, dy, dflux)
