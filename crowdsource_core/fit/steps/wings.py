"""The light beyond the sources' cores."""

from dataclasses import replace
from functools import cache

import numpy as np

from crowdsource_core.arrays import Image

from ..model.drawing import add_stamps
from ..model.galaxies import drawn_boxes
from ..model.scene import Model, Scene

_FAINTEST_WING = 0.1  # of the scatter of the pixels
_FAINTEST_HALO = 10


def draw_wings(scene: Scene) -> Model:
    model, scatter = scene.model, scene.pixel_scatter
    sources, psf, level = model.sources, model.psf, _FAINTEST_WING * scatter
    wings = np.zeros_like(scene.data.image)
    galaxies, sources = sources[sources.extended], sources[~sources.extended]
    add_stamps(wings, psf.wings, sources, level)
    boxes = drawn_boxes(galaxies, psf)
    for size in np.unique(boxes).tolist():
        add_stamps(wings, psf.beyond(size), galaxies[boxes == size], level)
    add_stamps(wings, psf.stamps, model.outside_stars, level)
    ringing = model.first_psf.ringing if scene.settings.adaptive else None

    @cache
    def glare() -> Image:
        light = wings.copy()
        add_stamps(light, psf.core, sources[sources.saturated], level, exact=False)
        add_stamps(light, psf.halo, sources[~sources.saturated], _FAINTEST_HALO * scatter, exact=False)
        if ringing is not None:
            add_stamps(light, ringing, sources, 3 * scatter, exact=False)
        return light

    return replace(model, wings=wings, glare=glare, discs=scene.discs)
