"""The last fit of the large galaxies, to pixels from which the subregions have taken the small sources."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Box, Columns

from ..kernels.boxes import cut_boxes
from ..model.drawing import draw_cores
from ..model.large_galaxy import CELLS, LargeGalaxy
from ..model.scene import Scene
from ..steps.saturation import HOLE_RADIUS
from .cells import Cells
from .fitting import fit_cells
from .profile import BinnedBox
from .rows import describe, is_nucleus

_SOURCE_ERROR = 0.05  # of a small source's light


class Patch(NamedTuple):
    """One subregion's part of a galaxy's box, with the galaxy and all else but the sky taken away."""

    galaxy: LargeGalaxy
    box: BinnedBox
    left: Cells
    bands: list[int] | slice = slice(None)
    """Which of the columns' bands it has."""


def patches_of(scene: Scene, primary: Box, origin: tuple[int, int]) -> list[Patch]:
    """Those of the `primary` part of a canvas whose first x and y are `origin`."""
    model, patches = scene.model, []
    if model.given_light is None or not model.large_galaxies:
        return []
    sources = scene.light - (model.given_light - model.lent_light)
    nuclei = is_nucleus(model.sources, model.large_galaxies, model.psf.width)
    sources -= draw_cores(model.sources[nuclei], model.psf, sources)
    left, weight = scene.data.image - model.given_light - sources, np.zeros_like(sources)
    weight[:, *primary] = scene.data.weight[:, *primary]
    for galaxy in model.large_galaxies:
        pixels, trust, light = (
            cut_boxes(each, galaxy.corner[1:], galaxy.corner[:1], CELLS * galaxy.binning)[0]
            for each in (left, weight, sources)
        )
        trust /= 1 + trust * (galaxy.binning * _SOURCE_ERROR * light) ** 2
        box = model.psf.derived(BinnedBox.of, galaxy.binning)
        patches.append(Patch(galaxy.moved(*origin), box, Cells.binned(pixels, trust, galaxy.binning)))
    return patches


def refit_large_galaxies(columns: Columns, patches: Sequence[Patch]) -> list[LargeGalaxy]:
    """Put the last fluxes and shapes in the galaxies' rows, and return the galaxies."""
    by_galaxy, galaxies = defaultdict(list), []
    for patch in patches:
        by_galaxy[round(patch.galaxy.x, 6), round(patch.galaxy.y, 6)].append(patch)
    rows = np.flatnonzero(np.isfinite(columns["bulge_fraction"]).any(1))
    for own in by_galaxy.values():
        galaxy, weight = own[0].galaxy, np.sum([patch.left.weight for patch in own], axis=0)
        light = np.sum([patch.left.light * patch.left.weight for patch in own], axis=0)
        cells = Cells(light / np.maximum(weight, np.float32(1e-30)), weight)
        refitted, *_, excess = fit_cells(own[0].box, cells, galaxy, 2)
        scale = 1 + excess / (refitted.flux.sum(1) + 1e-30)
        refitted = replace(refitted, flux=refitted.flux * scale.clip(0.5, 2)[:, None])
        for row in rows[
            galaxy.distance(columns["x"][rows], columns["y"][rows]) * galaxy.radius
            < max(galaxy.radius / 2, HOLE_RADIUS)
        ]:
            describe(columns, row, refitted, own[0].bands)
        galaxies.append(refitted)
    return galaxies
