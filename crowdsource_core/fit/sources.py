"""The list of sources, and the search for neighbours in it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array
from .simd import kernel


@dataclass(frozen=True)
class Sources:
    """Point sources: x is the column and y the row; `flux` has a column for each band."""

    x: Array
    y: Array
    flux: Array
    passno: Array
    saturated: Array

    @classmethod
    def at(cls, x: Array, y: Array, flux: Array, *, passno: int = 0, saturated: bool = False) -> "Sources":
        x, y, flux = (np.array(values, float, order="C") for values in (x, y, flux))
        return cls(x, y, flux, np.full(len(x), passno, np.int16), np.full(len(x), saturated))

    @classmethod
    def none(cls, bands: int) -> "Sources":
        return cls.at(np.empty(0), np.empty(0), np.empty((0, bands)))

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Array) -> "Sources":
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Sources(*(column.take(rows, axis=0) for column in self._columns))

    def __add__(self, other: "Sources") -> "Sources":
        return Sources(*map(np.concatenate, zip(self._columns, other._columns, strict=True)))

    def with_rows(self, rows: Array, other: "Sources") -> "Sources":
        """A copy in which some rows are replaced."""
        columns = [column.copy() for column in self._columns]
        for column, values in zip(columns, other._columns, strict=True):
            column[rows] = values
        return Sources(*columns)

    def moved(self, dx: Array | float, dy: Array | float, dflux: Array | float = 0.0) -> "Sources":
        return Sources(self.x + dx, self.y + dy, self.flux + dflux, self.passno, self.saturated)

    def inside(self, rows: slice, columns: slice, border: float = 0.0) -> Array:
        """Which sources fall on the pixels of a box grown by `border`."""
        across = (self.x >= columns.start - 0.5 - border) & (self.x < columns.stop - 0.5 + border)
        return across & (self.y >= rows.start - 0.5 - border) & (self.y < rows.stop - 0.5 + border)

    @property
    def _columns(self) -> tuple[Array, ...]:
        return self.x, self.y, self.flux, self.passno, self.saturated

    @cached_property
    def pixels(self) -> tuple[Array, Array]:
        """The row and the column of each source's nearest pixel."""
        return np.floor(self.y + 0.5).astype(np.intp), np.floor(self.x + 0.5).astype(np.intp)


def close_pairs(x: Array, y: Array, reach: float) -> tuple[Array, Array, Array]:
    """Each pair of points within `reach`, once, and its distance. Pairs with one first point are adjacent."""
    if len(x) < 2:
        return np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.float32)
    side = max(reach, 4.0)
    column, row = ((x - x.min()) / side).astype(np.intp) + 1, ((y - y.min()) / side).astype(np.intp)
    width = column.max() + 2
    cell = row * width + column
    starts = np.zeros((row.max() + 2) * width + 1, np.intp)
    np.cumsum(np.bincount(cell, minlength=len(starts) - 1), out=starts[1:])
    room = 8 * len(x)
    while True:
        first, second = np.empty((2, room), np.int32)
        squares = np.empty(room, np.float32)
        count = _list_pairs(x, y, reach, cell, starts, width, first, second, squares)
        if count < room:
            return first[:count], second[:count], np.sqrt(squares[:count])
        room = count + 1


@kernel
def _list_pairs(
    x: Array, y: Array, reach: float, cell: Array, starts: Array, width: int, first: Array, second: Array,
    squares: Array,
) -> int:  # fmt: skip
    """Fill the last three arrays as far as they go, and count the pairs."""
    order = np.empty(len(x), np.intp)
    filled = starts.copy()
    for i in range(len(x)):
        order[filled[cell[i]]] = i
        filled[cell[i]] += 1
    count, last = 0, len(first) - 1
    for place in range(len(x)):
        i = order[place]
        below = cell[i] + width
        for start, stop in ((place + 1, starts[cell[i] + 2]), (starts[below - 1], starts[below + 2])):
            for other in range(start, stop):
                j = order[other]
                at, square = min(count, last), (x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2
                first[at], second[at], squares[at] = i, j, square
                count += square < reach**2
    return count
