"""Fluxes at given positions in one subregion."""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array

from ..kernels.pairs import close_pairs
from ..large.rows import with_large_rows
from ..loop import refit_fluxes, run_forced_passes
from ..model.data import BORDER
from ..model.kinds import LARGE_GALAXY
from ..model.shapes import major_sigma
from ..model.sources import Sources
from ..steps.saturation import HOLE_RADIUS
from .followers import with_followers
from .subregion_fit import Cutout, FitResult, first_scene, fitted_scene, result_of, to_canvas

_SAME_SOURCE = 1.5  # pixels
_PLACE_ERROR = 6  # pixels at unit S/N: about four times the error of a place


def force_subregion(cutout: Cutout, targets: Sources, *, find_neighbours: bool) -> FitResult:
    """Measure the targets in the primary part of one subregion; the column `row` says which they are.

    To `find_neighbours` it is first fitted without targets, so that both fits have one PSF and weighting.
    """
    subregion = cutout.subregion
    rows = np.flatnonzero(targets.inside(*subregion.box, BORDER + 0.5))
    scene = fitted_scene(cutout) if find_neighbours else with_large_rows(first_scene(cutout))
    found = scene.model.sources
    sources, others = claimed(
        scene.data.confined(to_canvas(targets[rows], subregion)),
        found[~found.saturated],
        scene.snr[~found.saturated],
    )
    sources, stars = _claim_saturated(sources, found[found.saturated])
    scene = scene.having(
        replace(scene.model, sources=sources + others, outside_stars=scene.model.outside_stars + stars)
    )
    scene = refit_fluxes(scene) if find_neighbours else run_forced_passes(scene)
    own = np.flatnonzero(targets[rows].inside(*subregion.primary))
    result = with_followers(result_of(scene, cutout, own, move=False), scene, cutout, own)
    columns = {name: values[: len(own)] for name, values in result.columns.items()}
    return replace(
        result, columns=columns | {"x": targets.x[rows[own]], "y": targets.y[rows[own]], "row": rows[own]}
    )


def claimed(targets: Sources, found: Sources, snr: Array | None = None) -> tuple[Sources, Sources]:
    """The targets, with the flux and shape of the sources that they stand for; and the sources left over.

    A target stands for the nearest source that lies as near as the errors allow, and for any other within
    half of the greatest reach. Farther off, the source is a neighbour, whose light must not be the target's.
    """
    both = targets + found
    first, second, distance = close_pairs(both.x, both.y, _SAME_SOURCE)
    order = np.argsort(distance, kind="stable")
    target, source = np.sort([first[order], second[order]], axis=0)
    mixed = (target < len(targets)) & (source >= len(targets))
    target, source, distance = target[mixed], source[mixed] - len(targets), distance[order][mixed]
    if snr is not None:
        size = np.where(found.kind == LARGE_GALAXY, np.inf, major_sigma(found))
        reach = np.hypot(_SAME_SOURCE / 2 + size / 2, _PLACE_ERROR / snr.clip(1))
        target, source, distance = (each[distance < reach[source]] for each in (target, source, distance))
    nearest = np.unique(target, return_index=True)[1]
    taken: Array = np.union1d(source[nearest], source[distance < _SAME_SOURCE / 2])
    heirs = np.sort(nearest)[np.unique(source[np.sort(nearest)], return_index=True)[1]]
    inherited = replace(found[source[heirs]], x=targets.x[target[heirs]], y=targets.y[target[heirs]])
    return targets.with_rows(target[heirs], inherited), found.without(taken)


def _claim_saturated(targets: Sources, stars: Sources) -> tuple[Sources, Sources]:
    """The targets, with the one nearest to each saturated star standing for it; and the stars left over."""
    taken = np.zeros(len(stars), bool)
    for star in range(len(stars) if len(targets) else 0):
        distance = np.hypot(targets.x - stars.x[star], targets.y - stars.y[star])
        if distance[nearest := distance.argmin(keepdims=True)] < HOLE_RADIUS:
            heir = replace(stars[np.array([star])], x=targets.x[nearest], y=targets.y[nearest])
            targets, taken[star] = targets.with_rows(nearest, heir), True
    return targets, stars[~taken]
