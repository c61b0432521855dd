"""The model of a catalog's rows around a place, for a fit whose images were not kept."""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Columns, Image
from crowdsource_core.fit import FitSettings
from crowdsource_core.fit.driver import Job, run_job
from crowdsource_core.fit.model.shapes import sources_of
from crowdsource_core.fit.regions.forced_fit import force_subregion
from crowdsource_core.fit.regions.subregions import Subregion

from .catalog import with_pixel_shapes
from .images import TileImages
from .tile import tile_job

_SURROUNDINGS = 200  # pixels whose stars refine the PSF


class Redrawn(NamedTuple):
    model: Image
    sky: Image


def redraw(
    images: TileImages, rows: Columns, view: tuple[slice, slice], settings: FitSettings, psf_dir: Path | None
) -> Redrawn:
    """The rows keep their places and shapes. The sky, the PSF and the fluxes are fitted again."""
    rows_around, columns_around = (
        slice(max(span.start - _SURROUNDINGS, 0), min(span.stop + _SURROUNDINGS, side))
        for span, side in zip(view, images.frame.shape, strict=True)
    )
    subregion, rows = Subregion((rows_around, columns_around), view), with_pixel_shapes(images.frame, rows)
    sources = sources_of(rows, np.nan_to_num(rows["flux_model"][:, images.rows(images.leading)]))
    job: Job = tile_job(images, settings, psf_dir, keep_images=True)
    fit = partial(force_subregion, targets=sources, find_neighbours=False)
    fitted = run_job(replace(job, subregions=[subregion], fit=fit, stitch=itemgetter(0)))
    assert fitted.model is not None and fitted.sky is not None
    return Redrawn(fitted.model, fitted.sky)
