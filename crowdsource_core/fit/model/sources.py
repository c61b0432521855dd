"""The list of sources."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crowdsource_core.arrays import Array

from ..kernels.prefetch import values_at
from .kinds import KINDS, POINT, Kind, shape_counts


@dataclass(frozen=True)
class Sources:
    """x is the column and y the row; `flux` has a column for each band; `kinds.py` defines `shape`."""

    x: Array
    y: Array
    flux: Array
    passno: Array
    kind: Array
    shape: Array
    """It is as wide as any kind needs, with zeros beyond a source's own parameters."""
    variance: Array
    """Of a galaxy's fluxes, x and y, as its last fit found them; of a point, what summing its pixels adds."""

    @classmethod
    def at(cls, x: Array, y: Array, flux: Array, *, passno: int = 0, kind: int = POINT) -> "Sources":
        x, y, flux = (np.array(values, float, order="C") for values in (x, y, flux))
        shape, variance = np.zeros((len(x), shape_counts().max())), np.zeros((len(x), flux.shape[1] + 2))
        return cls(
            x, y, flux, np.full(len(x), passno, np.int16), np.full(len(x), kind, np.int8), shape, variance
        )

    @classmethod
    def none(cls, bands: int) -> "Sources":
        return cls.at(np.empty(0), np.empty(0), np.empty((0, bands)))

    @classmethod
    def joined(cls, lists: list["Sources"]) -> "Sources":
        return cls(*map(np.concatenate, zip(*(each._columns for each in lists), strict=True)))

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Array) -> "Sources":
        rows = _numbered(rows)
        return Sources(*[column.take(rows, 0) for column in self._columns])

    def __add__(self, other: "Sources") -> "Sources":
        return Sources.joined([self, other])

    def with_rows(self, rows: Array, other: "Sources") -> "Sources":
        """A copy in which some rows are replaced."""
        rows, columns = _numbered(rows), [column.copy() for column in self._columns]
        for column, values in zip(columns, other._columns, strict=True):
            column[rows] = values
        return Sources(*columns)

    def without(self, rows: Array) -> "Sources":
        return self[np.delete(np.arange(len(self)), rows)]

    def moved(self, dx: Array | float, dy: Array | float, dflux: Array | float = 0.0) -> "Sources":
        return Sources(self.x + dx, self.y + dy, self.flux + dflux, *self._columns[3:])

    def shaped(self, kind: Array | int, shape: Array | None = None) -> "Sources":
        """The sources as other kinds, with these first parameters of their shapes."""
        whole = np.zeros_like(self.shape)
        if shape is not None:
            whole[:, : shape.shape[1]] = shape
        return Sources(
            self.x, self.y, self.flux, self.passno, np.full(len(self), kind, np.int8), whole, self.variance
        )

    def by_kind(self, ask: Callable[[Kind, Array], Array | float]) -> Array:
        """A number for each source, from a function of a kind and the shapes of its sources."""
        values = np.zeros(len(self))
        for number, kind in enumerate(KINDS):
            if (rows := self.kind == number).any():
                values[rows] = ask(kind, self.shape[rows])
        return values

    def inside(self, rows: slice, columns: slice, border: float = 0.0) -> Array:
        """Which sources fall on the pixels of a box grown by `border`."""
        across = (self.x >= columns.start - 0.5 - border) & (self.x < columns.stop - 0.5 + border)
        return across & (self.y >= rows.start - 0.5 - border) & (self.y < rows.stop - 0.5 + border)

    def values_in(self, images: Array) -> Array:
        """The images' values at each source's nearest pixel: (bands, sources)."""
        return values_at(np.ascontiguousarray(images, np.float32), *self.pixels)

    def fingerprints(self) -> Array:
        """For each source, a number that changes with anything that is drawn."""
        parts = self.x, self.y, *self.flux.T, *self.shape.T, self.kind
        return sum((part * np.exp(1 / k) for k, part in enumerate(parts, 2)), np.zeros(len(self)))

    @property
    def _columns(self) -> tuple[Array, ...]:
        return self.x, self.y, self.flux, self.passno, self.kind, self.shape, self.variance

    @cached_property
    def extended(self) -> Array:
        """Which sources have a shape, and so are drawn through their spectra and fitted in boxes."""
        return (shape_counts() > 0).take(self.kind)

    @cached_property
    def saturated(self) -> Array:
        return np.array([kind.is_saturated for kind in KINDS]).take(self.kind)

    @property
    def is_point(self) -> Array:
        """Which are plain stars: neither extended nor saturated."""
        return self.kind == POINT

    @cached_property
    def pixels(self) -> tuple[Array, Array]:
        """The row and the column of each source's nearest pixel."""
        return np.floor(self.y + 0.5).astype(np.intp), np.floor(self.x + 0.5).astype(np.intp)


def _numbered(rows: Array) -> Array:
    return rows.nonzero()[0] if rows.dtype == bool else rows
