"""The light of large galaxies and of streaks, as a subregion is given it."""

from dataclasses import replace

import numpy as np

from ..model.data import MARGIN
from ..model.psf import Psf
from ..model.scene import Scene
from ..observation import Observation
from ..settings import FitSettings
from .profile import light_of
from .stage import LargeObjects

_FINE = 12  # PSF sigmas: the arms of a larger galaxy are less like sources, and the sky can follow them


def scene_with_given_light(
    observation: Observation, psf: Psf, settings: FitSettings, large: LargeObjects, origin: tuple[int, int]
) -> Scene:
    """An empty scene of a cutout that starts at x and y `origin`. The light's roughness counts as noise."""
    galaxies = [each.moved(-origin[0], -origin[1]) for each in large.galaxies]
    galaxies = [each for each in galaxies if each.touches(observation.shape)]
    if not galaxies and not large.streaks:
        return Scene.empty(observation, psf, settings)
    light, variance = np.zeros((2, *observation.image.shape), np.float32)
    for galaxy in galaxies:
        box, own = light_of(galaxy, psf, observation.shape)
        light[:, *box] += own
        variance[:, *box] += (galaxy.roughness * min(_FINE * psf.width / galaxy.extent, 1) ** 2 * own) ** 2
    # The mask kept a galaxy in one piece, which its model now does.
    mask = observation.no_deblend
    mask = None if mask is None else mask & (light**2 * observation.weight < 1).all(0)
    for streak in large.streaks:
        pixels, own = streak.moved(-origin[0], -origin[1]).light(observation.shape)
        light[pixels] += own
        variance[pixels] += (streak.roughness * own) ** 2
    weight = np.divide(observation.weight, 1 + observation.weight * variance)
    scene = Scene.empty(replace(observation, weight=weight, no_deblend=mask), psf, settings)
    given, error = np.zeros((2, *scene.data.image.shape), np.float32)
    given[:, *scene.data.box], error[:, *scene.data.box] = light, np.sqrt(variance)
    on_canvas = tuple(each.moved(MARGIN, MARGIN) for each in galaxies)
    return scene.having(replace(scene.model, large_galaxies=on_canvas, given_light=given, given_error=error))
