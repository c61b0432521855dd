"""A user's table, whose columns are found by any spelling of their names."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import astropy.units as u
import numpy as np
import pyarrow as pa
from astropy.coordinates import SkyCoord
from astropy.table import Column, MaskedColumn
from astropy.time import Time
from numpy.typing import NDArray

from crowdsource_core.errors import InputError

from .text import decode_text

BLANKS = {"", "-", "--", "na", "n/a", "#n/a", "null", "none"}


def bare(name: str) -> str:
    """A name's letters and digits, in lower case: `R.A. [J2000]` is `raj2000`."""
    return re.sub(r"[\W_]", "", name.lower())


class UserTable:
    """Column names ignore case, and punctuation too unless it tells two apart.

    `keywords` are what a file says of the whole table, such as its equinox. `lines` are those of its rows.
    """

    def __init__(
        self,
        name: str,
        columns: Mapping[str, Any],
        keywords: Mapping[str, Any] | None = None,
        *,
        lines: list[int] | None = None,
        decimal_comma: bool = False,
    ) -> None:
        self.name, self._lines, self._decimal_comma = name, lines, decimal_comma
        self.keywords = {bare(str(key)): value for key, value in (keywords or {}).items()}
        self._columns = dict(columns)
        if coordinates := [column for column in columns.values() if isinstance(column, SkyCoord)]:
            self._columns = _icrs_columns(coordinates[0]) | self._columns
        self._names = {form(name): name for form in (bare, _plain) for name in reversed(self._columns)}

    @classmethod
    def in_memory(cls, name: str, table: Any) -> "UserTable":
        """Wrap a SkyCoord, a dict, a record array, or a table of astropy, pandas or Arrow."""
        if isinstance(table, SkyCoord):
            return cls(name, {"coordinates": table})
        if isinstance(table, pa.Table):
            return cls(name, {field.name: (field, table[index]) for index, field in enumerate(table.schema)})
        names = getattr(getattr(table, "dtype", None), "names", None) or getattr(table, "columns", None)
        names = names if names is not None else table if isinstance(table, Mapping) else ()
        return cls(name, {str(each): table[each] for each in names}, getattr(table, "meta", None))

    def __contains__(self, name: str) -> bool:
        return _plain(name) in self._names or bare(name) in self._names

    @property
    def names(self) -> list[str]:
        return list(map(_plain, self._columns))

    @property
    def plain_columns(self) -> list[str]:
        """The names, as they are written, of the columns that hold no objects such as a SkyCoord."""
        return [
            name
            for name, cells in self._columns.items()
            if not isinstance(cells, SkyCoord) and self._names[_plain(name)] == name
        ]

    @property
    def is_typed(self) -> bool:
        """Whether its file tells numbers from text, as plain text does not."""
        return self._lines is None

    def is_number(self, cell: str) -> bool:
        return "," not in cell or self._decimal_comma

    def first_of(self, names: Iterable[str]) -> str | None:
        return next((name for name in names if name in self), None)

    def as_written(self, name: str) -> str:
        """A column's name with the file's own punctuation, for messages."""
        return _plain(self._names.get(_plain(name)) or self._names.get(bare(name), name))

    def place(self, row: int) -> str:
        """Where a row stands in the file, for messages."""
        return f"line {self._lines[row]}" if self._lines else f"row {row + 1}"

    def is_text(self, name: str) -> bool:
        return self.column(name).dtype.kind in "SUO" and self.column(name).ndim == 1

    def texts(self, name: str) -> list[str]:
        """A column's values, trimmed, with nothing for blanks."""
        column = self.column(name)
        cells = np.ma.array(np.asarray(column), mask=np.ma.getmask(column)).tolist()
        return ["" if cell is None else self._text(cell, name).strip() for cell in cells]

    def unit(self, name: str) -> str | None:
        """A column's unit, as it is written."""
        column = self.column(name)
        return str(column.meta.get("unit") or column.unit or "") or None

    def numbers(self, name: str) -> NDArray[np.float64]:
        """A column's values, with NaN for blanks."""
        column = self.column(name)
        if column.ndim != 1:
            raise InputError(f"{self.name}: column {name!r} has several values in each row")
        if column.dtype.kind in "biuf":
            return np.ma.filled(np.ma.asarray(column.data).astype(float), np.nan)
        return np.array([self.number(cell, name, row) for row, cell in enumerate(self.texts(name))], float)

    def number(self, cell: str, name: str, row: int) -> float:
        """The value of some text from a column."""
        text = cell.strip().lower().replace("−", "-")
        if text in BLANKS:
            return np.nan
        if text in ("true", "false"):
            return float(text == "true")
        try:
            return float(text.replace(",", ".") if self._decimal_comma else text)
        except ValueError:
            raise InputError(
                f"{self.name}, {self.place(row)}: {name} is {cell!r}, not a plain decimal number"
            ) from None

    def pairs(self, name: str) -> NDArray[np.float64]:
        """A column with two numbers in each row, with NaN for blanks."""
        cells = self.column(name).data
        try:
            values = np.array(list(cells), float) if cells.dtype == object else cells.astype(float)
            return np.ma.filled(values, np.nan).reshape(len(cells), 2)
        except (ValueError, TypeError):
            raise InputError(f"{self.name}: column {name!r} does not have two numbers in each row") from None

    def column(self, name: str) -> Column:
        """A column as astropy's. It is converted only now, since a table may have hundreds that go unused."""
        if name not in self:
            known = ", ".join([*self._columns][:30]) + ", …" * (len(self._columns) > 30)
            raise InputError(f"{self.name}: no column {name!r}; it has {known or 'none'}")
        own = self._names.get(_plain(name)) or self._names[bare(name)]
        if not isinstance(self._columns[own], Column):
            self._columns[own] = _as_column(self._columns[own])
        return self._columns[own]

    def _text(self, cell: Any, name: str) -> str:
        if not isinstance(cell, bytes):
            return str(cell)
        try:
            return cell.decode() if cell.isascii() else decode_text(cell)
        except UnicodeError:
            raise InputError(f"{self.name}: column {name!r} has {cell!r}, which is not text") from None


def _plain(name: str) -> str:
    return name.strip().lstrip("#").strip().lower()


def _as_column(values: Any) -> Column:
    if isinstance(values, tuple) and values and isinstance(values[0], pa.Field):
        return _from_arrow(*values)
    if isinstance(values, Time):
        return Column(np.atleast_1d(values.jyear))
    if isinstance(values, list | tuple) and any(isinstance(each, u.Quantity) for each in values[:1]):
        values = u.Quantity(values)
    is_blank = values.isna() if hasattr(values, "isna") else getattr(values, "mask", False)
    cells = np.atleast_1d(np.asarray(values))
    notes = {
        "unit": getattr(values, "unit", None),
        "description": getattr(getattr(values, "info", None), "description", None),
    }
    return MaskedColumn(cells, mask=np.broadcast_to(is_blank, cells.shape), **notes)


def _from_arrow(field: pa.Field, cells: pa.ChunkedArray) -> Column:
    """An Arrow column as astropy's. Integers with blanks become text, since floats would lose digits."""
    notes = {key.decode(): value.decode() for key, value in (field.metadata or {}).items()}
    cells = cells.cast(pa.string()) if pa.types.is_integer(cells.type) and cells.null_count else cells
    return Column(cells.to_numpy(), description=notes.get("description"), meta={"unit": notes.get("unit")})


def _icrs_columns(coordinates: SkyCoord) -> dict[str, Any]:
    icrs = coordinates.icrs.reshape(-1)
    columns = {"ra": icrs.ra, "dec": icrs.dec}
    if "s" in icrs.data.differentials:
        columns |= {"pmra": icrs.pm_ra_cosdec, "pmdec": icrs.pm_dec}
    if "s" in icrs.data.differentials and coordinates.obstime is not None:
        columns["ref_epoch"] = np.broadcast_to(coordinates.obstime.jyear, coordinates.shape).ravel()
    return columns
