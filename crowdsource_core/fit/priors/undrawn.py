"""The columns of sources that an image does not show: a flux, often negative, and its error."""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array, Columns, Image

from ..measure.columns import place_columns
from ..measure.statistics import measure
from ..model.scene import Scene
from ..steps.significance import scatter_at
from .selection import Estimates
from .templates import Templates


def undrawn_columns(
    scene: Scene, templates: Templates, found: Estimates, rows: Array, scatter: Image
) -> Columns:
    """The columns of `columns_of`, for some of the templates. `scatter` is that of each band."""
    sources, flux = templates.sources[rows], found.flux.T[rows]
    sources = replace(sources, flux=np.zeros_like(flux))
    columns = measure(scene, sources, undrawn=flux)
    error = (scatter_at(scene, scatter, sources, 1) / np.sqrt(found.weight[:, rows] + 1e-70)).T
    of_point = sources.values_in(scene.noise.weighting.flux_weight).astype(float) + 1e-70
    sharpening = np.where(sources.extended, np.sqrt(templates.diagonal[:, rows] / of_point), 1).T
    unseen = np.where(found.weight.T[rows] > 0, 0 * columns["dflux"], np.nan)
    measured = {
        "flux": columns["flux"],
        "flux_model": flux,
        "dflux_total": np.maximum(error * sharpening, columns["dflux"]),
        "dflux_model": np.maximum(error, columns["dflux"]),
    }
    columns |= {name: (values + unseen).astype(np.float32) for name, values in measured.items()}
    unknown = dict.fromkeys(("dx_total", "dy_total", "p_extended"), np.full(len(rows), np.nan, np.float32))
    return place_columns(scene, sources, columns | unknown, scatter) | {"is_drawn": np.zeros(len(rows), bool)}
