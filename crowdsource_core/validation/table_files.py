"""Reading a user's table, in whatever format it was saved."""

import codecs
import csv
import gzip
import io
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from astropy.table import Column, Table
from astropy.utils.exceptions import AstropyWarning
from numpy.typing import NDArray

from crowdsource_core.errors import InputError

_DELIMITERS = ",;\t| "
_BLANKS = {"", "-", "--", "na", "n/a", "#n/a", "null", "none"}
_LINES_BEFORE_HEADER = 2000


class TableFile:
    """A FITS, Parquet, CSV, ECSV, VOTable or IPAC table, perhaps gzipped. Column names ignore case.

    In plain text, the header is the first line that has a column called `key`.
    """

    def __init__(self, path: Path, key: str) -> None:
        self._path = path
        try:
            self._table = _parse(path.read_bytes(), key)
        except (
            OSError,
            EOFError,
            ValueError,
            KeyError,
            IndexError,
            TypeError,
            csv.Error,
            zlib.error,
        ) as error:
            cause = getattr(error, "strerror", None) or str(error).strip().partition("\n")[0]
            raise InputError(f"{path}: cannot read the table ({cause})") from None
        self._names = {_plain(name): name for name in reversed(self._table.colnames)}

    def __contains__(self, name: str) -> bool:
        return _plain(name) in self._names

    def unit(self, name: str) -> str | None:
        unit = self._column(name).unit
        return None if unit is None else str(unit) or None

    def numbers(self, name: str) -> NDArray[np.float64]:
        """A column's values, with NaN for blanks."""
        column = self._column(name)
        if column.ndim != 1:
            raise InputError(f"{self._path}: column {name!r} has several values in each row")
        if column.dtype.kind in "biuf":
            return np.ma.filled(np.ma.asarray(column.data).astype(float), np.nan)
        cells = np.ma.filled(np.ma.asarray(column.data).astype(str), "").tolist()
        return np.array([self._number(cell, name, row) for row, cell in enumerate(cells)], float)

    def _column(self, name: str) -> Column:
        if name not in self:
            known = ", ".join(self._table.colnames[:30]) + ", …" * (len(self._table.colnames) > 30)
            raise InputError(f"{self._path}: no column {name!r}; it has {known}")
        return self._table[self._names[_plain(name)]]

    def _number(self, cell: str, name: str, row: int) -> float:
        text = cell.strip().lower().replace("−", "-")
        if text in _BLANKS:
            return np.nan
        if text in ("true", "false"):
            return float(text == "true")
        try:
            return float(text.replace(",", ".") if self._table.meta.get("decimal_comma") else text)
        except ValueError:
            lines = self._table.meta.get("line_numbers")
            place = f"line {lines[row]}" if lines else f"row {row + 1}"
            raise InputError(
                f"{self._path}, {place}: {name} is {cell!r}, not a plain decimal number"
            ) from None


def _plain(name: str) -> str:
    return name.strip().lstrip("#").strip().lower()


def _parse(content: bytes, key: str) -> Table:
    if content.startswith(b"\x1f\x8b"):
        content = gzip.decompress(content)
    if content.startswith(b"PAR1"):
        return _from_arrow(pq.read_table(pa.BufferReader(content)))
    with warnings.catch_warnings(action="ignore", category=AstropyWarning):  # about units and style
        if content.startswith(b"SIMPLE  ="):
            return Table.read(io.BytesIO(content), format="fits")
        text = _decode(content)
        if text.lstrip().startswith("<"):
            return Table.read(io.BytesIO(content), format="votable", use_names_over_ids=True)
        lines = text.splitlines()
        if text.startswith("# %ECSV"):
            return Table.read(lines, format="ascii.ecsv")
        if text.lstrip().startswith(("\\", "|")):
            return Table.read([line for line in lines if line.strip()], format="ascii.ipac")
    return _from_delimited(lines, key)


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content[:2]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le")
    return content.decode("utf-8-sig", errors="replace")  # only numbers are used, so the code page is moot


def _from_arrow(table: pa.Table) -> Table:
    return Table(
        [
            Column(
                column.to_numpy(), field.name, unit=(field.metadata or {}).get(b"unit", b"").decode() or None
            )
            for field, column in zip(table.schema, table.columns, strict=True)
        ]
    )


def _from_delimited(lines: list[str], key: str) -> Table:
    start, delimiter, names = _find_header(lines, key)
    rows, line_numbers = [], []
    for number, cells in _rows(lines[start + 1 :], delimiter):
        if not any(cells) or cells == names:
            continue
        if len(cells) < len(names) or any(cells[len(names) :]):
            raise ValueError(
                f"line {start + 1 + number} has {len(cells)} values, but the header has {len(names)}"
            )
        rows.append(cells[: len(names)])
        line_numbers.append(start + 1 + number)
    cells_by_column = np.array(rows, object).reshape(len(rows), len(names)).T
    columns = {name: column for name, column in zip(names, cells_by_column, strict=True) if name}
    # Positions always have decimals, so they show whether a comma is a decimal mark or groups thousands.
    positions = cells_by_column[[_plain(name) for name in names].index(_plain(key))]
    decimal_comma = any("," in cell for cell in positions[:100])
    return Table(columns, meta={"line_numbers": line_numbers, "decimal_comma": decimal_comma})


def _find_header(lines: list[str], key: str) -> tuple[int, str, list[str]]:
    """The header's index in `lines`, the delimiter, and the column names."""
    candidates = [
        (index, delimiter, names)
        for index, line in enumerate(lines[:_LINES_BEFORE_HEADER])
        if _plain(key) in line.lower()
        for delimiter in _DELIMITERS
        for _, names in _rows([line.lstrip("# ")], delimiter)
        if len(names) > 1 and _plain(key) in map(_plain, names)
    ]
    if not candidates:
        raise ValueError(f"no header line names a column {key!r}")
    # A title or comment may mention the key too; the true header has as many values as the line below it.
    for index, delimiter, names in candidates:
        below = next(
            (cells for _, cells in _rows(lines[index + 1 : index + 50], delimiter) if any(cells)), []
        )
        if len(below) >= len(names) and (index + 1, delimiter) not in {found[:2] for found in candidates}:
            return index, delimiter, names
    return candidates[0]


def _rows(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The trimmed cells of each line, numbered from 1; a comment has none."""
    uncommented = ("" if line.lstrip().startswith("#") else line for line in lines)
    if delimiter == " ":
        uncommented = (line.expandtabs().strip() for line in uncommented)
    reader = csv.reader(uncommented, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, [cell.strip() for cell in cells]
