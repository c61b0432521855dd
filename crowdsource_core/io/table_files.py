"""Reading a user's table, in whatever format it was saved."""

import csv
import gzip
import io
import re
import warnings
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from astropy.io import fits, votable
from astropy.table import Column, Table
from astropy.utils.exceptions import AstropyWarning
from numpy.typing import NDArray

from crowdsource_core.errors import InputError
from crowdsource_core.limits import LARGEST_TABLE, check_row_count

from .text import decode_text
from .workbooks import is_workbook, sheets

_DELIMITERS = ",;\t| "
_BLANKS = {"", "-", "--", "na", "n/a", "#n/a", "null", "none"}
_UNIT = re.compile(r"[\[(]?(deg(rees?)?|rad|h|hours?|[hd]:m:s)[\])]?")
_LINES_BEFORE_HEADER = 2000
_Keys = Mapping[str, str]  # by their bare names
_TOO_LARGE = f"it is over the limit of {LARGEST_TABLE // 10**9} GB"


class TableFile:
    """A FITS, Parquet, CSV, ECSV, VOTable, IPAC or .xlsx table, perhaps gzipped.

    Column names ignore case, and punctuation too unless it tells two apart. In plain text and in a workbook,
    the header is the first line that has a column called `key` or a synonym.
    """

    def __init__(self, path: Path, key: str, *synonyms: str) -> None:
        self._path = path
        try:
            self._table = _parse(str(path), _read(path), (key, *synonyms))
        except InputError:
            raise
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
        self._names = {form(name): name for form in (bare, _plain) for name in reversed(self._table.colnames)}

    def __contains__(self, name: str) -> bool:
        return _plain(name) in self._names or bare(name) in self._names

    @property
    def names(self) -> list[str]:
        return list(map(_plain, self._table.colnames))

    def first_of(self, names: Iterable[str]) -> str | None:
        return next((name for name in names if name in self), None)

    def as_written(self, name: str) -> str:
        """With the file's own punctuation, for messages."""
        return _plain(self._names.get(_plain(name)) or self._names.get(bare(name), name))

    def place(self, row: int) -> str:
        """Where a row stands in the file, for messages."""
        lines = self._table.meta.get("line_numbers")
        return f"line {lines[row]}" if lines else f"row {row + 1}"

    def is_text(self, name: str) -> bool:
        return self._column(name).dtype.kind in "SUO" and self._column(name).ndim == 1

    def texts(self, name: str) -> list[str]:
        """A column's values, trimmed, with nothing for blanks."""
        cells = self._column(name).tolist()
        texts = (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in cells)
        return ["" if cell is None else text.strip() for cell, text in zip(cells, texts, strict=True)]

    def unit(self, name: str) -> str | None:
        column = self._column(name)
        unit = self._table.meta.get("units", {}).get(column.name, column.unit)
        return None if unit is None else str(unit) or None

    def numbers(self, name: str) -> NDArray[np.float64]:
        """A column's values, with NaN for blanks."""
        column = self._column(name)
        if column.ndim != 1:
            raise InputError(f"{self._path}: column {name!r} has several values in each row")
        if column.dtype.kind in "biuf":
            return np.ma.filled(np.ma.asarray(column.data).astype(float), np.nan)
        return np.array([self._number(cell, name, row) for row, cell in enumerate(self.texts(name))], float)

    def pairs(self, name: str) -> NDArray[np.float64]:
        """A column with two numbers in each row, with NaN for blanks."""
        cells = self._column(name).data
        try:
            values = np.array(list(cells), float) if cells.dtype == object else cells.astype(float)
            return np.ma.filled(values, np.nan).reshape(len(cells), 2)
        except (ValueError, TypeError):
            raise InputError(f"{self._path}: column {name!r} does not have two numbers in each row") from None

    def _column(self, name: str) -> Column:
        if name not in self:
            known = ", ".join(self._table.colnames[:30]) + ", …" * (len(self._table.colnames) > 30)
            raise InputError(f"{self._path}: no column {name!r}; it has {known}")
        return self._table[self._names.get(_plain(name)) or self._names[bare(name)]]

    def _number(self, cell: str, name: str, row: int) -> float:
        text = cell.strip().lower().replace("−", "-")
        if text in _BLANKS:
            return np.nan
        if text in ("true", "false"):
            return float(text == "true")
        try:
            return float(text.replace(",", ".") if self._table.meta.get("decimal_comma") else text)
        except ValueError:
            raise InputError(
                f"{self._path}, {self.place(row)}: {name} is {cell!r}, not a plain decimal number"
            ) from None


def bare(name: str) -> str:
    """Its letters and digits, in lower case: `R.A. [J2000]` is `raj2000`."""
    return re.sub(r"[\W_]", "", name.lower())


def _plain(name: str) -> str:
    return name.strip().lstrip("#").strip().lower()


def _parse(name: str, content: bytes, spellings: Sequence[str]) -> Table:
    keys = {bare(spelling): spelling for spelling in spellings}
    if content.startswith(b"PAR1"):
        file = pq.ParquetFile(pa.BufferReader(content))
        check_row_count(name, file.metadata.num_rows)
        return _from_arrow(file.read())
    if is_workbook(content):
        for lines in sheets(content):
            if _headers(lines, keys, "\t"):
                return _from_delimited(lines, keys, "\t")
        raise ValueError(f"no sheet of the workbook names a column {spellings[0]!r}")
    with warnings.catch_warnings(action="ignore", category=AstropyWarning):  # about units and style
        if content.startswith(b"SIMPLE  ="):
            with fits.open(io.BytesIO(content)) as hdus:
                hdu = next((hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)), None)
                if hdu is None:
                    raise ValueError("the FITS file has none")
                check_row_count(name, hdu.header["NAXIS2"])
                return Table.read(hdu)
        text = decode_text(content)
        if text.lstrip().startswith("<"):
            check_row_count(name, max(map(int, re.findall(r"nrows\s*=\s*.(\d+)", text)), default=0))
            xml = content if "\ufffd" in text else re.sub(r"^\s*<\?xml.*?\?>", "", text).encode()
            return votable.parse(io.BytesIO(xml)).get_first_table().to_table(use_names_over_ids=True)
        check_row_count(name, text.count("\n") - _LINES_BEFORE_HEADER)
        lines = text.split("\n")
        if text.lstrip().startswith("# %ECSV"):
            return Table.read(lines, format="ascii.ecsv")
        if re.match(r"#\s+1\s+[A-Z_0-9]+\s.*\n#\s+\d+\s+[A-Z]", text):
            return Table.read(lines, format="ascii.sextractor")
        head = lines[:_LINES_BEFORE_HEADER]
        start = next((i for i, line in enumerate(head) if line.startswith("|")), None)
        if start is not None and _is_ipac(lines[start : start + 50]):
            rows = [line for line in lines[start:] if line.strip() and not line.startswith(("#", "\\"))]
            return Table.read(rows, format="ascii.ipac")
    return _from_delimited(lines, keys)


def _is_ipac(lines: list[str]) -> bool:
    """Its header has bars and at most four lines, and its rows have no bars."""
    return sum(line.startswith("|") for line in lines) <= 4 and lines[0].rstrip().endswith("|")


def _read(path: Path) -> bytes:
    """The bytes of a file, gunzipped. Their number is known before they are kept."""
    if path.stat().st_size > LARGEST_TABLE:
        raise ValueError(_TOO_LARGE)
    content = path.read_bytes()
    if not content.startswith(b"\x1f\x8b"):
        return content
    with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
        while stream.read(2**24):
            if stream.tell() > LARGEST_TABLE:
                raise ValueError(_TOO_LARGE)
    return gzip.decompress(content)


def _from_arrow(table: pa.Table) -> Table:
    return Table(
        [
            Column(
                _to_numpy(column), field.name, unit=(field.metadata or {}).get(b"unit", b"").decode() or None
            )
            for field, column in zip(table.schema, table.columns, strict=True)
        ]
    )


def _to_numpy(column: pa.ChunkedArray) -> NDArray:
    """Long ids would lose digits as floats, which is what integers with blanks otherwise become."""
    return (
        column.cast(pa.string()) if pa.types.is_integer(column.type) and column.null_count else column
    ).to_numpy()


def _from_delimited(lines: list[str], keys: _Keys, delimiters: str = _DELIMITERS) -> Table:
    start, delimiter, names = _find_header(lines, keys, delimiters)
    key = next(i for i, name in enumerate(names) if bare(name) in keys)
    rows: list[list[str]] = []
    line_numbers, units = [], {}
    for number, cells in _rows(lines[start + 1 :], delimiter):
        if not any(cells) or cells == names:
            continue
        if len(cells) < len(names) or any(cells[len(names) :]):
            raise ValueError(
                f"line {start + 1 + number} has {len(cells)} values, but the header has {len(names)}"
            )
        if not rows and _UNIT.fullmatch(cells[key]):  # as VizieR writes, with a rule below it
            units = {
                name: cell.strip('[]()"')
                for name, cell in zip(names, cells, strict=False)
                if _UNIT.fullmatch(cell)
            }
            continue
        if not rows and not "".join(cells).strip("-="):
            continue
        rows.append(cells[: len(names)])
        line_numbers.append(start + 1 + number)
    cells_by_column = np.array(rows, object).reshape(len(rows), len(names)).T
    columns = {name: cells_by_column[names.index(name)] for name in names if name}
    # Positions always have decimals, so they show whether a comma is a decimal mark or groups thousands.
    decimal_comma = any("," in cell for cell in cells_by_column[key][:100]) or any(
        re.fullmatch(r"\d{4,},\d+", cell)
        for row in rows[:100]
        for cell in row  # no grouping looks so
    )
    return Table(columns, meta={"line_numbers": line_numbers, "decimal_comma": decimal_comma, "units": units})


def _headers(lines: list[str], keys: _Keys, delimiters: str) -> list[tuple[int, str, list[str]]]:
    """Each line that could be the header: its index in `lines`, the delimiter, and the column names."""
    return [
        (index, delimiter, names)
        for index, line in enumerate(lines[:_LINES_BEFORE_HEADER])
        if any(map(bare(line).__contains__, keys))
        for delimiter in delimiters
        for _, names in _rows([line.lstrip("# ")], delimiter)
        if len(names) > 1 and any(bare(name) in keys for name in names)
    ]


def _find_header(lines: list[str], keys: _Keys, delimiters: str) -> tuple[int, str, list[str]]:
    candidates = _headers(lines, keys, delimiters)
    # A title or comment may mention the key too; the true header has as many values as the line below it.
    for index, delimiter, names in candidates:
        below = next(
            (cells for _, cells in _rows(lines[index + 1 : index + 50], delimiter) if any(cells)), []
        )
        is_above_another = any(bare(cell) in keys for cell in below)
        if (
            len(below) >= len(names)
            and not is_above_another
            and (index + 1, delimiter) not in {found[:2] for found in candidates}
        ):
            return index, delimiter, names
    for index, delimiter, names in candidates:
        if delimiter != " " or not re.search("[,;|]", lines[index]):  # or the key is only a word of a name
            return index, delimiter, names
    raise ValueError(f"no header line names a column {next(iter(keys.values()))!r}")


def _rows(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The trimmed cells of each line, numbered from 1; a comment has none."""
    uncommented = ("" if line.lstrip().startswith("#") else line for line in lines)
    if delimiter == " ":
        uncommented = (line.expandtabs().strip() for line in uncommented)
    reader = csv.reader(uncommented, delimiter=delimiter, skipinitialspace=True)
    last = 0
    for cells in reader:
        # A quoted value may go on to the next line. One that swallows whole rows comes of a stray quote.
        if reader.line_num > last + 1 and any(cell.count(delimiter) >= len(cells) - 1 for cell in cells):
            raise ValueError(f"a quote is not closed on the line of {cells[0][:20]!r}")
        last = reader.line_num
        yield reader.line_num, [cell.strip() for cell in cells]
