"""The columns of a user's table of positions, which a catalog of those positions keeps."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from crowdsource_core.errors import InputError

from .user_table import BLANKS, UserTable

_WHOLE = re.compile(r"-?(0|[1-9]\d{0,18})")
_DECIMAL = re.compile(r"[-+]?((0|[1-9]\d*)?[.,]\d*|0|[1-9]\d{0,14})([eE][-+]?\d{1,2})?|nan", re.IGNORECASE)
SUFFIX = "_input"
_RESERVED = re.compile(r"d?mag_.*")  # for the magnitudes that a band gains as it is read
_READ_BY_US = re.compile(rf"primary|(flags_info|flags_unwise|lightcurve)_.*(?<!{SUFFIX})")


def user_columns(table: UserTable) -> pa.Table:
    """Its columns of numbers and of text. Those with several numbers in a row are kept too."""
    fields, arrays = [], []
    for name in table.plain_columns:
        if (values := _values(table, name)) is not None:
            described = table.column(name).description or "From the table of positions"
            notes = {"unit": table.unit(name) or "", "description": " ".join(described.split())}
            fields.append(pa.field(name.strip().lstrip("#").strip(), values.type, metadata=notes))
            arrays.append(values)
    return pa.Table.from_arrays(arrays, schema=pa.schema(fields))


def with_user_columns(catalog: pa.Table, columns: pa.Table, rows: NDArray | None = None) -> pa.Table:
    """Add the user's columns, or these `rows` of them. A name that is taken or reserved gets `_input`."""
    for field, values in zip(columns.schema, columns.columns, strict=True):
        name, taken = field.name, {each.lower() for each in catalog.column_names}
        values = values if rows is None else values.take(rows)
        if name.lower() in taken & {"id", "ra", "dec", "x", "y"} and _are_same(catalog[name.lower()], values):
            continue
        is_reserved = _RESERVED.fullmatch(name.lower()) and any(
            f"flux_{band}" in taken for band in _bands_in(name.lower())
        )
        name += SUFFIX * bool(is_reserved or _READ_BY_US.fullmatch(name.lower()))
        while name.lower() in taken:
            name += SUFFIX
        catalog = catalog.append_column(field.with_name(name), values)
    return catalog


def _bands_in(name: str) -> list[str]:
    """The endings of a name that may be a band."""
    return [name[found.end() :] for found in re.finditer("_", name)]


def _are_same(ours: pa.ChunkedArray, theirs: pa.ChunkedArray) -> bool:
    if pa.types.is_floating(ours.type) and (
        pa.types.is_floating(theirs.type) or pa.types.is_integer(theirs.type)
    ):
        return bool(np.allclose(ours.to_numpy(), theirs.to_numpy(), rtol=0, atol=1e-8, equal_nan=True))
    return list(map(str, ours.to_pylist())) == list(map(str, theirs.to_pylist()))


def _values(table: UserTable, name: str) -> pa.Array | None:
    column = table.column(name)
    cells, is_blank = np.asarray(column), np.ma.getmaskarray(column)
    if cells.dtype.kind in "biuf":
        # FITS has neither signed bytes nor, without scaling, unsigned numbers.
        is_huge = cells.dtype.kind == "u" and cells.max(initial=0) >= 2**63
        wider: dict[str, Any] = {
            "i": np.promote_types(cells.dtype, np.int16),
            "u": np.int64,
            "f": np.promote_types(cells.dtype, np.float32),
        }
        cells = cells.astype(wider.get(cells.dtype.kind, bool))
        if (is_huge or is_blank.any()) and cells.dtype.kind != "f" and cells.ndim == 1:
            return pa.array(table.texts(name))  # as floats, long ids would lose digits
        cells = np.where(is_blank, np.nan, cells) if is_blank.any() else cells
        flat = pa.array(cells.ravel())
        return (
            flat
            if cells.ndim == 1
            else pa.FixedSizeListArray.from_arrays(flat, int(np.prod(cells.shape[1:])))
        )
    if cells.ndim > 1 or any(isinstance(cell, dict | list | np.ndarray) for cell in cells[:1]):
        return None  # such as a nested light curve
    try:
        texts = table.texts(name)
    except InputError:  # bytes that are no text
        texts = [bytes(cell).hex() for cell in cells]
    given = [text for text in texts if text.lower() not in BLANKS]
    if table.is_typed or not given:
        return pa.array(texts, pa.string())
    if all(map(_WHOLE.fullmatch, texts)) and all(abs(int(text)) < 2**63 for text in texts):
        return pa.array(list(map(int, texts)), pa.int64())
    is_decimal = all(map(_DECIMAL.fullmatch, given)) and all(map(table.is_number, given))
    return (
        pa.array(table.numbers(name))
        if is_decimal and any(re.search("[.,]", text) for text in given)
        else pa.array(texts)
    )
