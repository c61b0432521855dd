"""The paper's two blend conditions."""

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..model.scene import Scene
from .peaks import Peaks
from .significance import matched_at

_LARGE_GALAXY_THRESHOLD = 2.5
_AROUND = np.mgrid[-1:2, -1:2].reshape(2, 9)


def stands_out(scene: Scene, peaks: Peaks, blend_threshold: float) -> Array:
    """Which peaks are strong beside the model under them. For glare, B counts as never lowered."""
    pixels = peaks.sources.pixels
    for_model = np.where(scene.data.no_deblend[pixels], _LARGE_GALAXY_THRESHOLD, blend_threshold)
    for_glare = np.maximum(scene.settings.blend_threshold - for_model, 0)

    def smoothed_and_raw(images: Image) -> Array:
        both = [matched_at(scene, images, scene.data.weight, pixels), peaks.sources.values_in(images)]
        return np.einsum("kbn,nb->kn", both, peaks.colour)

    cores, wings, glare = map(smoothed_and_raw, (scene.cores, scene.model.wings, scene.model.glare()))
    if scene.model.given_light is not None:  # it counts by its error, which is in the glare
        wings -= smoothed_and_raw(scene.model.given_light)
    smoothed_limit, raw_limit = for_model * np.maximum(cores + wings, glare) + for_glare * glare
    excess = peaks.sources.flux * peaks.distinctness[:, None]
    smoothed = np.einsum(
        "nb,bn,nb->n", excess, peaks.sources.values_in(scene.noise.plain.flux_weight), peaks.colour
    )
    raw = np.einsum("bn,nb->n", peaks.sources.values_in(scene.residual), peaks.colour)
    passes = (smoothed > 2 * smoothed_limit) | ((smoothed > smoothed_limit) & (raw > raw_limit))
    if len(in_galaxy := np.flatnonzero(passes & scene.data.no_deblend[pixels])):
        passes[in_galaxy] = _is_summit(scene, peaks[in_galaxy])
    return passes


def _is_summit(scene: Scene, peaks: Peaks) -> Array:
    """Which peaks of the residual are peaks of the smoothed image too, and not just slopes of it."""
    row, column = (pixel[:, None] + step for pixel, step in zip(peaks.sources.pixels, _AROUND, strict=True))
    light = matched_at(scene, scene.data.image, np.ones_like(scene.data.image), (row.ravel(), column.ravel()))
    return np.einsum("bnk,nb->nk", light.reshape(-1, *row.shape), peaks.colour).argmax(1) == 4
