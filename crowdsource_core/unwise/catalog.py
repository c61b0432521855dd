"""A tile's catalog: the fit's columns, with sky positions and ids."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from crowdsource_core.arrays import Array, Columns
from crowdsource_core.catalog.columns import ID_DIGITS, catalog_columns
from crowdsource_core.catalog.files import flat_columns, table_of
from crowdsource_core.catalog.files import (
    read_catalog as read_catalog,  # these four are public names of unwise
)
from crowdsource_core.catalog.files import write_catalog as write_catalog
from crowdsource_core.catalog.flags import InfoFlag as InfoFlag
from crowdsource_core.catalog.flags import UnwiseFlag as UnwiseFlag

from .grid.frame import PIXEL_ARCSEC, TileFrame
from .grid.motions import north
from .grid.tiles import is_primary


def with_sky_shapes(frame: TileFrame, fitted: Columns) -> Columns:
    """The fit's columns with radii in arcseconds, and angles from north, which near a pole is not up."""
    return fitted | {"radius": fitted["radius"] * PIXEL_ARCSEC, "position_angle": _turned(frame, fitted, 1)}


def with_pixel_shapes(frame: TileFrame, rows: Columns) -> Columns:
    """The inverse of `with_sky_shapes`."""
    return rows | {"radius": rows["radius"] / PIXEL_ARCSEC, "position_angle": _turned(frame, rows, -1)}


def _turned(frame: TileFrame, columns: Columns, sense: int) -> Array:
    rows, angle = np.flatnonzero(columns["extended"]), columns["position_angle"].copy()
    up = np.angle(north(frame, columns["x"][rows], columns["y"][rows]), deg=True)
    angle[rows] = (angle[rows] + sense * 90 - sense * up) % 180
    return angle


def ids_of(prefix: pa.ChunkedArray | str, numbers: Array) -> pa.Array:
    """Null for a negative number."""
    digits = pc.utf8_lpad(pa.array(numbers, mask=numbers < 0).cast(pa.string()), ID_DIGITS, "0")
    return pc.binary_join_element_wise(prefix, digits, "")


def build_catalog(frame: TileFrame, bands: Sequence[str], fitted: Columns) -> pa.Table:
    columns = flat_columns(with_sky_shapes(frame, fitted), bands)
    count = len(columns["x"])
    columns["ra"], columns["dec"] = frame.to_sky(columns["x"], columns["y"])
    columns |= {name: np.hypot(columns[name], np.float32(frame.error)) for name in ("dx_total", "dy_total")}
    columns["primary"] = is_primary(frame.tile, columns["ra"], columns["dec"])
    columns["coadd_id"] = pa.repeat(frame.tile, count)
    columns["unwise_objid"] = ids_of(f"{frame.tile}{''.join(sorted(bands))}o", np.arange(count))
    return table_of(columns, catalog_columns(bands))
