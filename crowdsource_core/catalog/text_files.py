"""A catalog as CSV or ECSV. A column with several values in a row becomes `name_1`, `name_2` and so on."""

import csv
import json
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from crowdsource_core.arrays import Array

from .curves import flattened
from .provenance import PROVENANCE_KEY, provenance_of

TEXT_FORMATS = "csv", "ecsv"
# A spreadsheet would run it. A sign before a number or an angle is harmless.
_FORMULA = re.compile(r"[=@\t\r]|[-+](?![\d.,:eEdms°′″'\" ]*$)")


def text_names(table: pa.Table) -> list[str]:
    return [_as_text(field.name) for field, _ in _scalar_columns(table)]


def write_text(table: pa.Table, path: Path, kind: str) -> None:
    fields, columns = zip(*_scalar_columns(table), strict=True)
    if kind == "csv":
        cells = (
            [_as_text(cell or "") for cell in each] if each.dtype == object else each for each in columns
        )
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(text_names(table))
            writer.writerows(zip(*cells, strict=True))
        return
    from astropy.table import Column, Table

    out = Table(meta={"provenance": json.dumps(provenance_of(table.schema))})
    for field, values in zip(fields, columns, strict=True):
        notes = {key.decode(): value.decode() or None for key, value in (field.metadata or {}).items()}
        data = values.astype(str) if values.dtype == object else values
        out[field.name] = Column(data, unit=notes.get("unit"), description=notes.get("description"))
    with path.open("w", newline="", encoding="utf-8") as file:
        out.write(file, format="ascii.ecsv", delimiter=",")


def read_text(path: Path, kind: str) -> pa.Table:
    if kind == "csv":
        from pyarrow import csv as arrow_csv

        blanks = arrow_csv.ConvertOptions(null_values=[], column_types={"coadd_id": pa.string()})
        return arrow_csv.read_csv(
            path, parse_options=arrow_csv.ParseOptions(newlines_in_values=True), convert_options=blanks
        )
    from astropy.table import Table

    table = Table.read(path, format="ascii.ecsv", encoding="utf-8", fill_values=[])
    arrays = [pa.array(np.asarray(column)) for column in table.itercols()]
    fields = [
        pa.field(
            column.name,
            array.type,
            metadata={"unit": str(column.unit or ""), "description": column.description}
            if column.description
            else None,
        )
        for column, array in zip(table.itercols(), arrays, strict=True)
    ]
    return pa.Table.from_arrays(
        arrays, schema=pa.schema(fields, {PROVENANCE_KEY: table.meta.get("provenance", "{}")})
    )


def _scalar_columns(table: pa.Table) -> Iterator[tuple[pa.Field, Array]]:
    for field, values in flattened(table):
        if values.ndim == 1:
            yield field, values
        else:
            yield from ((field.with_name(f"{field.name}_{k}"), each) for k, each in enumerate(values.T, 1))


def _as_text(cell: str) -> str:
    return f"'{cell}" if _FORMULA.match(cell) else cell
