"""A tile's catalog: the fit's columns, with sky positions and ids."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from crowdsource_core.arrays import Array, Columns
from crowdsource_core.catalog.columns import catalog_columns
from crowdsource_core.catalog.files import flat_columns, read_catalog, repeated_text, table_of, write_catalog
from crowdsource_core.catalog.flags import InfoFlag, UnwiseFlag

from .grid.frame import PIXEL_ARCSEC, TileFrame
from .grid.motions import north
from .grid.tiles import is_primary

__all__ = ["InfoFlag", "UnwiseFlag", "build_catalog", "read_catalog", "with_sky_shapes", "write_catalog"]

_ID_DIGITS = 7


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


def build_catalog(frame: TileFrame, bands: Sequence[str], fitted: Columns, first: int = 0) -> pa.Table:
    """The ids count from `first`."""
    columns = flat_columns(with_sky_shapes(frame, fitted), bands)
    count = len(columns["x"])
    columns["ra"], columns["dec"] = frame.to_sky(columns["x"], columns["y"])
    columns |= {name: np.hypot(columns[name], np.float32(frame.error)) for name in ("dx_total", "dy_total")}
    columns["primary"] = is_primary(frame.tile, columns["ra"], columns["dec"])
    columns["coadd_id"] = repeated_text(frame.tile, count)
    digits = np.arange(first, first + count)[:, None] // 10 ** np.arange(_ID_DIGITS)[::-1] % 10 + ord("0")
    columns["unwise_objid"] = np.hstack(
        [repeated_text(f"{frame.tile}{''.join(sorted(bands))}o", count), digits.astype("u1")]
    )
    return table_of(columns, catalog_columns(bands))


def build_in_strips(frame: TileFrame, bands: Sequence[str], strips: Iterable[Columns]) -> Iterator[pa.Table]:
    count = 0
    for columns in strips:
        yield (table := build_catalog(frame, bands, columns, count))
        count += len(table)
