"""Whether a source's model fits it."""

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..model.scene import Scene
from ..model.sources import Sources
from ..steps.significance import matched_at, scatter_at
from .ridges import is_on_ridge

_POOR = 5.0  # χ² a pixel; over the 16 or more pixels of a core, chance never gives 4


def is_poorly_fitted(scene: Scene, sources: Sources, scatter_by_band: Image) -> Array:
    """In each band, whether noise, confusion and the model's known errors fail to explain a core,
    or the source is only a piece of a ridge."""
    if not scene.settings.adaptive:
        return np.zeros(sources.flux.shape, bool)
    squares = matched_at(scene, scene.filtered_residual**2, scene.noise.weighting.weight, sources.pixels)
    scatter = scatter_at(scene, scatter_by_band, sources).clip(1)
    is_poor = squares > _POOR * scatter**2 * scene.plain_view.matched_filter.sum((1, 2))[:, None]
    return (is_poor | is_on_ridge(scene, sources)).T
