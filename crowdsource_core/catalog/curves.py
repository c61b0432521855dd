"""The nested column of light curves: a struct of lists, which is how LSDB keeps one."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from crowdsource_core.arrays import Array, Columns

from .columns import LIGHT_CURVE, Column


def with_light_curves(table: pa.Table, values: Columns, layout: Sequence[Column]) -> pa.Table:
    """Add the light curves to a table. Each array is (rows, epochs), or (epochs,) if all rows share it."""
    epochs = values[layout[0].name].shape[-1]
    offsets = pa.array(np.arange(len(table) + 1, dtype=np.int32) * epochs)
    fields = [
        pa.field(each.name, pa.list_(pa.type_for_alias(each.type)), metadata=each.notes) for each in layout
    ]
    lists = [
        pa.ListArray.from_arrays(
            offsets, np.broadcast_to(values[name], (len(table), epochs)).astype(kind).ravel()
        )
        for name, kind, *_ in layout
    ]
    field = pa.field(LIGHT_CURVE.name, pa.struct(fields), metadata=LIGHT_CURVE.notes)
    return table.append_column(field, pa.StructArray.from_arrays(lists, fields=fields))


def with_values(table: pa.Table, values: Columns) -> pa.Table:
    """A tile's table with new values in some columns, which are named as `flattened` names them."""
    for index, field in enumerate(table.schema):
        column: Any = values.get(field.name)
        if pa.types.is_struct(field.type):
            parts = zip(field.type, table[index].combine_chunks().flatten(), strict=True)
            lists = [_refilled(old, values.get(f"{field.name}_{part.name}")) for part, old in parts]
            column = pa.StructArray.from_arrays(lists, fields=list(field.type))
        if column is not None:
            table = table.set_column(index, field, pa.array(column).cast(field.type, safe=False))
    return table


def _refilled(lists: pa.ListArray, values: Array | None) -> pa.ListArray:
    if values is None:
        return lists
    return pa.ListArray.from_arrays(
        lists.offsets, pa.array(values.ravel()).cast(lists.type.value_type, safe=False)
    )


def as_arrow(values: Array) -> pa.Array:
    """A column, with a list in each row if it has a second axis."""
    if values.ndim == 1:
        return pa.array(values)
    return pa.FixedSizeListArray.from_arrays(pa.array(values.ravel()), int(np.prod(values.shape[1:])))


def flattened(table: pa.Table) -> Iterator[tuple[pa.Field, Array]]:
    """Each column as an array. The light curves give `lightcurve_mjd` and so on, as (rows, epochs).

    A curve shorter than the longest is padded with NaN, and an epoch of −1.
    """
    for field, column in zip(table.schema, table.columns, strict=True):
        if pa.types.is_fixed_size_list(field.type):
            values = column.combine_chunks().flatten().to_numpy(zero_copy_only=False)
            yield field.with_type(field.type.value_type), values.reshape(len(table), field.type.list_size)
            continue
        if not pa.types.is_struct(field.type):
            yield field, column.to_numpy()
            continue
        for part, lists in zip(field.type, column.combine_chunks().flatten(), strict=True):
            lengths, values = lists.value_lengths().to_numpy(), lists.flatten().to_numpy(zero_copy_only=False)
            blank = np.nan if values.dtype.kind == "f" else -1
            padded = np.full((len(lengths), lengths.max(initial=1)), blank, values.dtype)
            padded[np.arange(padded.shape[1]) < lengths[:, None]] = values
            yield pa.field(f"{field.name}_{part.name}", part.type.value_type, metadata=part.metadata), padded
