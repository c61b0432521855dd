"""The depth, the sky and the glare that a fit met, on a grid of about a source's size."""

import numpy as np

from crowdsource_core.arrays import Array, Columns

from ..measure.uncertainty import blank_sky_errors
from ..model.data import MARGIN
from ..model.drawing import draw_cores
from ..model.scene import Scene
from ..model.sources import Sources
from .binning import Binning
from .subregions import Subregion

_GLARING_SNR = 5000  # fainter stars are part of the crowding, and of the samples that a map is to serve
_FAINTEST_GLARE = 0.3  # of a pixel's noise


def conditions_of(scene: Scene, cells: tuple[Array, Array], own: Subregion, binning: Binning) -> Columns:
    """Images of `error`, `sky`, `glare` and `nebulous`, as (bands, rows, columns), at some x and y.

    The scene is that of the subregion `own`, on binned pixels.
    """
    model, (x, y) = scene.model, binning.to_blocks(*cells)
    places = Sources.at(x.ravel(), y.ravel(), np.zeros((x.size, scene.data.bands)))
    places = scene.data.confined(places.moved(MARGIN - own.origin[0], MARGIN - own.origin[1]))
    stars = model.sources[model.sources.saturated | (scene.snr > _GLARING_SNR) & ~model.sources.extended]
    glare = places.values_in(model.wings) + places.values_in(draw_cores(stars, model.psf, model.wings))
    conditions = {
        "error": blank_sky_errors(scene, places),
        "sky": places.values_in(model.sky) / binning.factor**2,
        "glare": glare * (glare > _FAINTEST_GLARE * scene.data.sigma[:, None]) / binning.factor**2,
        "nebulous": np.tile(scene.noise.is_nebulous(places), (scene.data.bands, 1)),
    }
    return {name: values.reshape(len(values), *x.shape) for name, values in conditions.items()}
