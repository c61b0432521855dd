"""The tile tables of a run folder."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from crowdsource_core.catalog.bands import DEFAULT_BANDS
from crowdsource_core.catalog.columns import CURVE_PLACE_COLUMNS, GALAXY_SHAPE, LIGHT_CURVE, catalog_columns
from crowdsource_core.catalog.files import table_of
from crowdsource_core.catalog.provenance import provenance_of
from crowdsource_core.errors import InputError
from crowdsource_core.io.checksums import read_parquet
from crowdsource_core.unwise.grid.frame import TileFrame
from crowdsource_core.unwise.grid.tiles import tile_frame
from flows.store.run_folder import RunFolder

COLUMN_TYPES = {column.name: column.type for column in catalog_columns(DEFAULT_BANDS)}


def read_tile(folder: RunFolder, tile: str, columns: list[str] | None = None) -> pa.Table:
    """Some or all of a tile's columns, as today's release has them."""
    table = read_checked(folder, folder.table(tile), columns)
    if table.column_names == columns:
        return upgraded(table)
    table = whole_table(read_checked(folder, folder.table(tile)) if columns else table)
    return table if columns is None else table.select(columns)


def whole_table(table: pa.Table) -> pa.Table:
    """All the columns of a table of any release, as today's has them."""
    table = upgraded(table)
    return (
        _with_later_columns(table)
        if {"passno", "p_extended"} & set(table.column_names) == {"passno"}
        else table
    )


def read_checked(folder: RunFolder, path: Path, columns: list[str] | None = None) -> pa.Table:
    """A Parquet file of one tile. Damage that the read finds is recorded, so that `rerun` mends it."""
    # A read of all the columns verifies the whole file itself.
    if not (damage := columns and folder.integrity.damage_of_parquet(path)):
        try:
            return read_parquet(path, columns)
        except ValueError as error:
            folder.integrity.record_parquet(path, damage := str(error))
    raise InputError(folder.describe_damage(path, damage))


def upgraded(table: pa.Table) -> pa.Table:
    """A table of any release, or some of its columns, with today's types. Its file is left as it is."""
    for index, field in enumerate(table.schema):
        if field.name in COLUMN_TYPES and field.type != (kind := pa.type_for_alias(COLUMN_TYPES[field.name])):
            table = table.set_column(index, field.with_type(kind), table[index].cast(kind))
        if field.name == LIGHT_CURVE.name and field.type.get_field_index(CURVE_PLACE_COLUMNS[0].name) < 0:
            curves = _with_unknown_places(table[index].combine_chunks())
            table = table.set_column(index, field.with_type(curves.type), curves)
    return table


def _with_unknown_places(curves: pa.StructArray) -> pa.StructArray:
    """Light curves of 0.3.0, which kept no measured places."""
    lists = curves.flatten()
    unknown = pa.ListArray.from_arrays(lists[0].offsets, np.full(len(lists[0].values), np.nan, np.float32))
    fields = [pa.field(each.name, unknown.type, metadata=each.notes) for each in CURVE_PLACE_COLUMNS]
    return pa.StructArray.from_arrays([*lists, *[unknown] * len(fields)], fields=[*curves.type, *fields])


def _with_later_columns(table: pa.Table) -> pa.Table:
    """A whole table of an earlier release. Before 0.3.0 all sources were fitted as points."""
    bands = [
        name.removeprefix("flags_info_") for name in table.column_names if name.startswith("flags_info_")
    ]
    unknown = np.full(len(table), np.nan)
    columns = {name: np.full(len(table), name == "axis_ratio") for name in ("extended", *GALAXY_SHAPE)}
    columns["p_extended"] = unknown
    for band in bands:
        columns[f"flux_model_{band}"] = table[f"flux_{band}"].combine_chunks()
        columns[f"dflux_model_{band}"] = table[f"dflux_total_{band}"].combine_chunks()
        columns[f"bulge_fraction_{band}"] = unknown
    columns |= {name: table[name].combine_chunks() for name in table.column_names}
    later = table_of(columns, catalog_columns(bands))
    for field in table.schema:  # those of a fit over epochs
        if field.name not in later.column_names:
            later = later.append_column(field, table[field.name])
    return later.replace_schema_metadata(table.schema.metadata)


def frame_of(tile: str, table: pa.Table) -> TileFrame:
    """The pixel grid of a tile's table. Version 0.1 did not record it, so there it is read off the rows."""
    if recorded := provenance_of(table.schema).get("frame"):
        fields: dict[str, Any] = recorded | {"shape": tuple(recorded["shape"])}
        return TileFrame(**fields)
    full = tile_frame(tile)
    if not len(table):
        return full
    x, y, ra, dec = (table[name].to_numpy() for name in ("x", "y", "ra", "dec"))
    x0, y0 = np.subtract(full.to_pixel(ra[0], dec[0]), (x[0], y[0])).round(3).tolist()
    return TileFrame(tile, full.ra, full.dec, (round(y.max()) + 1, round(x.max()) + 1), x0, y0)
