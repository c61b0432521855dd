"""Columns between NumPy and Arrow. Arrow's own conversions import pandas, which takes 0.3 s and 40 MB."""

import numpy as np
import pyarrow as pa

from crowdsource_core.arrays import Array


def to_arrow(values: Array, kind: str = "") -> pa.Array:
    """Of the values' own kind, unless another is named. Strings come as rows of bytes."""
    if isinstance(values, pa.Array):
        return values
    kind = kind or values.dtype.name
    if kind == "string":
        buffers = [np.arange(len(values) + 1, dtype=np.int32) * values.shape[1], values.ravel()]
    elif kind == "bool":
        buffers = [np.packbits(values, bitorder="little")]
    else:
        buffers = [np.ascontiguousarray(values, kind)]
    return pa.Array.from_buffers(pa.type_for_alias(kind), len(values), [None, *map(pa.py_buffer, buffers)])


def to_numpy(column: pa.ChunkedArray) -> Array:
    """Numbers or booleans, with no nulls. The result is read-only."""
    if pa.types.is_boolean(column.type):
        return to_numpy(column.cast(pa.uint8())).view(bool)
    return np.from_dlpack(column.combine_chunks() if column.num_chunks else pa.nulls(0, column.type))
