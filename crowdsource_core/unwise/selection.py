"""A tile's artificial stars, which show what its catalog missed."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from crowdsource_core.arrays import Columns
from crowdsource_core.catalog.columns import artificial_columns
from crowdsource_core.catalog.files import flat_columns, table_of
from crowdsource_core.catalog.flags import nearest_pixels
from crowdsource_core.fit import FitResult, FitSettings
from crowdsource_core.fit.kernels.blas import one_blas_thread
from crowdsource_core.fit.regions.artificial import recover_stars
from crowdsource_core.fit.regions.calibration import Calibration
from crowdsource_core.fit.regions.subregions import Subregion

from .coadds.noise import SHOT_NOISE
from .footprint import masked_pixels
from .grid.frame import PIXEL_ARCSEC, TileFrame
from .grid.tiles import is_primary
from .images import TileImages
from .tile import observation_of, psf_model_of

_MATCH_ARCSEC = 2.0


@one_blas_thread()
def artificial_stars(
    images: TileImages,
    calibration: Calibration,
    subregion: Subregion,
    settings: FitSettings,
    psf_dir: Path | None,
    real: FitResult,
) -> Columns:
    """Those of one subregion, given its `real` fit with the images kept. They are the same every time."""
    cutout = images.cutout(subregion.box)
    rng = np.random.default_rng([*images.frame.tile.encode(), *subregion.origin])
    stars = recover_stars(
        observation_of(cutout),
        psf_model_of(images, psf_dir),
        calibration,
        subregion,
        settings,
        real,
        shot_noise=np.array([SHOT_NOISE[band] for band in images.bands]),
        reach=_MATCH_ARCSEC / PIXEL_ARCSEC,
        rng=rng,
    )
    return stars | {
        "masked": masked_pixels(cutout)[:, *nearest_pixels(stars, cutout.mask.shape, subregion.origin)].T
    }


def stars_table(frame: TileFrame, bands: tuple[str, ...], parts: list[Columns]) -> pa.Table:
    columns = flat_columns({name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, bands)
    columns["ra"], columns["dec"] = frame.to_sky(columns["x"], columns["y"])
    columns["primary"] = is_primary(frame.tile, columns["ra"], columns["dec"])
    return table_of(columns, artificial_columns(bands))
