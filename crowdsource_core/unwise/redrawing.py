"""The model of a catalog's rows around a place, for a fit whose images were not kept."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Columns, Image
from crowdsource_core.fit import FitSettings
from crowdsource_core.fit.kernels.blas import one_blas_thread
from crowdsource_core.fit.model.shapes import shape_of
from crowdsource_core.fit.model.sources import Sources
from crowdsource_core.fit.regions.forced_fit import force_subregion
from crowdsource_core.fit.regions.subregions import Subregion

from .catalog import with_pixel_shapes
from .images import TileImages
from .tile import calibrate_tile, observation_of, psf_model_of

_SURROUNDINGS = 200  # pixels whose stars refine the PSF


class Redrawn(NamedTuple):
    model: Image
    sky: Image


@one_blas_thread()
def redraw(
    images: TileImages, rows: Columns, view: tuple[slice, slice], settings: FitSettings, psf_dir: Path | None
) -> Redrawn:
    """The rows keep their places and shapes. The sky, the PSF and the fluxes are fitted again."""
    rows_around, columns_around = (
        slice(max(span.start - _SURROUNDINGS, 0), min(span.stop + _SURROUNDINGS, side))
        for span, side in zip(view, images.frame.shape, strict=True)
    )
    subregion, rows = Subregion((rows_around, columns_around), view), with_pixel_shapes(images.frame, rows)
    sources = replace(
        Sources.at(rows["x"], rows["y"], np.nan_to_num(rows["flux_model"])), shape=shape_of(rows)
    )
    fitted = force_subregion(
        observation_of(images.cutout(subregion.box)),
        psf_model_of(images, psf_dir),
        calibrate_tile(images, settings, psf_dir),
        subregion,
        settings,
        sources,
        find_neighbours=False,
        keep_images=True,
    )
    assert fitted.model is not None and fitted.sky is not None
    return Redrawn(fitted.model, fitted.sky)
