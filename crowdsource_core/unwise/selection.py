"""A tile's artificial stars, which show what its catalog missed."""

import numpy as np
import pyarrow as pa

from crowdsource_core.arrays import Columns
from crowdsource_core.catalog.bands import BANDS
from crowdsource_core.catalog.columns import artificial_columns
from crowdsource_core.catalog.files import flat_columns, table_of
from crowdsource_core.catalog.flags import nearest_pixels
from crowdsource_core.fit.regions.artificial import recover_stars
from crowdsource_core.fit.regions.subregion_fit import Cutout, FitResult

from .footprint import masked_pixels
from .grid.frame import PIXEL_ARCSEC, TileFrame
from .grid.tiles import is_primary
from .images import TileImages

_MATCH_ARCSEC = 2.0


def artificial_stars(images: TileImages, cutout: Cutout, real: FitResult) -> Columns:
    """Add stars to a subregion, given its `real` fit, and see which come back. They never change."""
    subregion = cutout.subregion
    assert real.psf is not None
    own = cutout.own_bands  # a follower sees few sources, and only beside the others
    columns = real.columns | {
        name: real.columns[name][:, own] for name in ("flux", "flux_model", "dflux_total")
    }
    stars = recover_stars(
        cutout,
        FitResult(columns, psf=real.psf[:, own]),
        shot_noise=np.array([BANDS[band].shot_noise for band in images.leading]),
        reach=_MATCH_ARCSEC / PIXEL_ARCSEC,
        rng=np.random.default_rng([*images.frame.tile.encode(), *subregion.origin]),
    )
    masked = masked_pixels(images.cutout(subregion.box))[own]
    return stars | {"masked": masked[:, *nearest_pixels(stars, masked.shape[1:], subregion.origin)].T}


def stars_table(frame: TileFrame, bands: tuple[str, ...], parts: list[Columns]) -> pa.Table:
    columns = flat_columns({name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, bands)
    columns["ra"], columns["dec"] = frame.to_sky(columns["x"], columns["y"])
    columns["primary"] = is_primary(frame.tile, columns["ra"], columns["dec"])
    return table_of(columns, artificial_columns(bands))
