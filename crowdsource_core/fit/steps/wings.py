"""The light beyond the sources' cores."""

from dataclasses import replace
from functools import cache

import numpy as np

from crowdsource_core.arrays import Image

from ..model.drawing import add_stamps
from ..model.galaxies import drawn_boxes
from ..model.kinds import LARGE_GALAXY
from ..model.scene import Model, Scene

_FAINTEST_WING = 0.1  # of the scatter of the pixels
_FAINTEST_HALO = 10
BEYOND_ERROR = 5  # times the error of wings or of given light: a higher peak on them is a source


def draw_wings(scene: Scene) -> Model:
    model, scatter = scene.model, scene.pixel_scatter
    sources, psf, level = model.sources, model.psf, _FAINTEST_WING * scatter
    if model.given_light is not None:
        sources = sources[sources.kind != LARGE_GALAXY]  # their wings are given
    wings = np.zeros_like(scene.data.image)
    boxes = np.full(len(sources), psf.stamp_size + 8)
    boxes[sources.extended] = drawn_boxes(sources[sources.extended], psf)
    for size in np.unique(boxes).tolist():
        stamps, profiles = psf.beyond(size)
        add_stamps(wings, stamps, sources[boxes == size], level, profiles)
    add_stamps(wings, psf.stamps, model.outside_stars, level)
    of_sources = wings
    if model.given_light is not None:
        wings = wings + (
            model.given_light - model.lent_light if np.ndim(model.lent_light) else model.given_light
        )
    ringing = model.first_psf.ringing if scene.settings.adaptive else None

    @cache
    def glare() -> Image:
        # A peak must pass B times the glare, so light whose error is known counts by that error.
        scale = np.float32(BEYOND_ERROR / max(scene.settings.blend_threshold, BEYOND_ERROR * 1e-3))
        light, points = (
            np.float32(min(float(scale) * model.wing_error, 1)) * of_sources,
            sources[~sources.extended],
        )
        if model.given_error is not None:
            light += scale * model.given_error
        add_stamps(light, psf.core, points[points.saturated], level, exact=False)
        add_stamps(light, psf.halo, points[~points.saturated], _FAINTEST_HALO * scatter, exact=False)
        if ringing is not None:
            add_stamps(light, ringing, points, 3 * scatter, exact=False)
        return light

    return replace(model, wings=wings, glare=glare, discs=scene.discs)
