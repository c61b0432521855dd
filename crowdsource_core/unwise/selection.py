"""A tile's artificial sources, which show what its catalog missed."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from crowdsource_core.catalog.bands import BANDS
from crowdsource_core.catalog.columns import ROW_PREFIX, artificial_columns
from crowdsource_core.catalog.files import flat_columns, table_of
from crowdsource_core.catalog.flags import nearest_pixels
from crowdsource_core.fit.regions.artificial import recover_sources
from crowdsource_core.fit.regions.subregion_fit import Cutout, FitResult

from .catalog import build_catalog, with_sky_shapes
from .footprint import masked_pixels
from .grid.frame import PIXEL_ARCSEC
from .grid.tiles import is_primary
from .images import TileImages
from .tile import flags_of

_MATCH_ARCSEC = 2.0


def artificial_sources(images: TileImages, cutout: Cutout, real: FitResult) -> pa.Table:
    """Add sources to a subregion, given its `real` fit, and give each the row that finds it, or NaN.

    The same fit always gets the same sources.
    """
    assert real.psf is not None
    subregion, frame, bands = cutout.subregion, images.frame, images.leading
    own = cutout.own_bands  # a follower sees few sources, and only beside the others
    columns = real.columns | {
        name: real.columns[name][:, own] for name in ("flux", "flux_model", "dflux_total")
    }
    added, rows = recover_sources(
        replace(cutout, followers=(), keep_images=False, cells=None),
        FitResult(columns, psf=real.psf[:, own]),
        shot_noise=np.array([BANDS[band].shot_noise for band in bands]),
        reach=_MATCH_ARCSEC / PIXEL_ARCSEC,
        rng=np.random.default_rng([*frame.tile.encode(), *subregion.origin]),
    )
    box = images.cutout(subregion.box)
    at_sources, at_rows = (nearest_pixels(each, box.mask.shape, subregion.origin) for each in (added, rows))
    added["masked"] = masked_pixels(box)[own][:, *at_sources].T
    added["ra"], added["dec"] = frame.to_sky(added["x"], added["y"])
    added["primary"] = is_primary(frame.tile, added["ra"], added["dec"])
    rows |= flags_of(
        rows, bands, box.mask[at_rows], *(a[own][:, *at_rows].T for a in (box.saturated, box.n_m))
    )
    found = build_catalog(frame, bands, rows).drop_columns(["unwise_objid", "coadd_id", "primary"])
    blank = [
        pa.array([np.nan if pa.types.is_floating(each.type) else 0]).cast(each.type) for each in found.schema
    ]
    found = pa.concat_tables([pa.table(blank, schema=found.schema), found]).take(added["row"] + 1)
    table = table_of(flat_columns(with_sky_shapes(frame, added), bands), artificial_columns(bands))
    fields = [*table.schema, *(field.with_name(ROW_PREFIX + field.name) for field in found.schema)]
    return pa.Table.from_arrays([*table.columns, *found.columns], schema=pa.schema(fields))
