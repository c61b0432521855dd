"""Robust statistics on a coarse mesh, and their interpolation back to pixels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crowdsource_core.arrays import Array, Image

from .simd import (
    borrowing,
    constant,
    filling,
    inlined,
    kernel,
    load8,
    load_every,
    magnitude,
    positive,
    prefetch,
    store,
    total,
    transpose8,
    where,
    zeros8,
)

_MOST_SIGMAS = 8
MAD_TO_SIGMA = 1.4826
_BISECTIONS, _MOST_BISECTIONS = 8, 40
_LANES = np.arange(8, dtype=np.float32)


@dataclass(frozen=True)
class Mesh:
    """Equal cells that cover a box of pixels on a canvas of `shape`."""

    shape: tuple[int, int]
    row_edges: Array
    column_edges: Array

    @classmethod
    def over(cls, shape: tuple[int, int], box: tuple[slice, slice], cell: float) -> "Mesh":
        def edges(span: slice) -> Array:
            count = max(1, round((span.stop - span.start) / cell))
            return np.linspace(span.start, span.stop, count + 1).round().astype(np.intp)

        return cls(shape, edges(box[0]), edges(box[1]))

    def medians(
        self, image: Image, weight: Image, *, absolute: bool = False, stride: tuple[int, int] = (1, 1)
    ) -> Image:
        """The median in each cell of the pixels with weight; cells with few take their neighbours'.

        With a `stride`, only every so many rows and columns are sampled.
        """
        (down, across), edges = stride, (self.row_edges, self.column_edges)
        image, weight = (np.ascontiguousarray(each, np.float32) for each in (image, weight))
        if (len(image) - self.row_edges[-1]) * image.shape[1] < 16 * across:  # vectors run past a cell
            image, weight = (np.pad(each, ((0, 16 * across), (0, 0))) for each in (image, weight))
        widest, tallest = (
            -(-np.diff(self.column_edges).max() // across),
            np.diff(self.row_edges).max() // down,
        )
        values, filled = np.empty(self.cells, np.float32), np.empty(self.cells, bool)
        room = (
            np.empty((2 * ((tallest + 1) * (widest + 8) + 8), 8), np.float32),
            *np.empty((2, 8), np.float32),
        )
        _cell_medians(image, weight, *edges, absolute, down, constant(across), widest, *room, values, filled)
        while filled.any() and not filled.all():
            share = smoothed(filled.astype(np.float32))
            values = np.where(filled, values, smoothed(values * filled) / np.maximum(share, 1e-6))
            filled = share > 0
        return values

    def means(self, image: Image, weight: Array, sigma: float) -> Image:
        """The mean in each cell of the pixels with weight, for counts so low that a median is biased.

        No pixel counts as farther from the median than a few times the noise, `sigma`.
        """

        def sums(values: Array) -> Array:
            inner = values[: self.row_edges[-1], : self.column_edges[-1]]
            return np.add.reduceat(
                np.add.reduceat(inner, self.row_edges[:-1], 0, float), self.column_edges[:-1], 1
            )

        medians = self.medians(image, weight)
        level, count = self.to_pixels(medians), sums(weight > 0)
        excess = (image - level).clip(-_MOST_SIGMAS * sigma, _MOST_SIGMAS * sigma) * (weight > 0)
        return np.where(count > 0, (sums(excess + level * (weight > 0))) / count.clip(1), medians).astype(
            np.float32
        )

    def to_pixels(self, values: Image, out: Image | None = None) -> Image:
        """Interpolate linearly between the centres of the cells."""
        return _blend_rows(
            *self.rows_to_blend(values), np.empty(self.shape, np.float32) if out is None else out
        )

    def rows_to_blend(self, values: Image) -> tuple[Image, Array, Array, Array]:
        """The values interpolated along x; and each row of pixels as two of those and the second's share."""
        down, across = self._pixel_brackets
        wide = _blend_columns(np.ascontiguousarray(values, np.float32).reshape(-1, self.cells[1]), *across)
        return wide.reshape(*values.shape[:-1], -1), *down

    def counts(self, x: Array, y: Array) -> Array:
        """The number of positions in each cell; those beyond the mesh count in the nearest."""
        row, column = np.searchsorted(self.row_edges[1:-1], y), np.searchsorted(self.column_edges[1:-1], x)
        rows, columns = self.cells
        return np.bincount(row * columns + column, minlength=rows * columns).reshape(rows, columns)

    def to_curved(self, values: Image, out: Image | None = None) -> Image:
        """`to_pixels` about a paraboloid, which follows a bowl between the cells and on to the edges."""
        (down, cells_down, fit_down), (across, cells_across, fit_across) = self._parabolas
        terms = fit_down @ values @ fit_across.T
        blend, powers = np.hsplit(across, [values.shape[1]])
        rest = values - cells_down @ terms @ cells_across.T
        rows = np.vstack([rest @ blend.T, terms @ powers.T], dtype=np.float32)
        return _mix_rows(down, rows, np.empty(self.shape, np.float32) if out is None else out)

    @cached_property
    def _parabolas(self) -> list[list[Image]]:
        """For each axis: the cells' shares and the powers of position at each pixel; those powers in each
        cell; and their fit."""
        bases = []
        for edges, side in zip((self.row_edges, self.column_edges), self.shape, strict=True):
            along = (np.arange(side).clip(edges[0], edges[-1]) - edges[0]) / (edges[-1] - edges[0])
            powers = np.vander(along, min(max(len(edges) - 2, 2), len(edges) - 1, 3))  # few cells get fewer
            cells = np.add.reduceat(powers[: edges[-1]], edges[:-1]) / np.diff(edges)[:, None]
            parts = np.hstack([_blend_matrix(edges, side), powers]), cells, np.linalg.pinv(cells)
            bases.append([part.astype(np.float32) for part in parts])
        return bases

    def at(self, values: Image, x: Array, y: Array) -> Array:
        """The values of `to_pixels` at some positions only, for each of any leading axes."""
        planes = np.ascontiguousarray(values, np.float32).reshape(-1, *self.cells)
        places = (np.ascontiguousarray(along, float) for along in (x, y))
        return _interpolate(planes, self.row_edges, self.column_edges, *places).reshape(
            *values.shape[:-2], len(x)
        )

    @cached_property
    def _pixel_brackets(self) -> list[tuple[Array, Array, Array]]:
        edges = self.row_edges, self.column_edges
        return [_brackets(along, np.arange(side)) for along, side in zip(edges, self.shape, strict=True)]

    @cached_property
    def centres(self) -> tuple[Array, ...]:
        """The y and x of each cell."""
        middles = ((edges[1:] + edges[:-1] - 1) / 2 for edges in (self.row_edges, self.column_edges))
        return np.meshgrid(*middles, indexing="ij")

    @property
    def cells(self) -> tuple[int, int]:
        return len(self.row_edges) - 1, len(self.column_edges) - 1


def smoothed(values: Image) -> Image:
    """Cell values blurred by [1, 2, 1] along both axes."""
    for _ in range(2):
        padded = np.concatenate([values[:1], values, values[-1:]])
        values = (0.25 * (padded[:-2] + padded[2:]) + 0.5 * values).T
    return values


def middle(values: Array) -> Array:
    """The upper median along the first axis, without the overhead of `np.median` on small arrays."""
    return np.partition(values, len(values) // 2, axis=0)[len(values) // 2]


def _brackets(edges: Array, positions: Array) -> tuple[Array, Array, Array]:
    """The cells on either side of each position, and the share of the second."""
    last = len(edges) - 2
    place = ((positions + 0.5 - edges[0]) * ((last + 1) / (edges[-1] - edges[0])) - 0.5).clip(0, last)
    low = place.astype(np.intp)
    return low, np.minimum(low + 1, last), (place - low).astype(np.float32)


def _blend_matrix(edges: Array, side: int) -> Image:
    """What takes the values of cells along an axis to those of pixels."""
    (low, high, share), matrix = (
        _brackets(edges, np.arange(side)),
        np.zeros((side, len(edges) - 1), np.float32),
    )
    matrix[np.arange(side), high] = share
    matrix[np.arange(side), low] += 1 - share
    return matrix


@borrowing
def _bracket(edges: Array, position: float) -> tuple[np.uintp, np.uintp, float]:
    """The cells on each side of one position, as `_brackets` gives them for many."""
    last = len(edges) - 2
    place = min(max((position + 0.5 - edges[0]) * ((last + 1) / (edges[-1] - edges[0])) - 0.5, 0.0), last)
    low = min(max(int(place), 0), last)
    return np.uintp(low), np.uintp(min(low + 1, last)), place - low


@kernel
def _interpolate(planes: Image, row_edges: Array, column_edges: Array, x: Array, y: Array) -> Image:
    out = np.empty((len(planes), len(x)), np.float32)
    for i in range(len(x)):
        (low, high, up), (left, right, across) = _bracket(row_edges, y[i]), _bracket(column_edges, x[i])
        for k in range(len(planes)):
            below = planes[k, low, left] * (1 - across) + planes[k, low, right] * across
            above = planes[k, high, left] * (1 - across) + planes[k, high, right] * across
            out[k, i] = below * (1 - up) + above * up
    return out


@kernel
def _blend_columns(rows: Image, left: Array, right: Array, share: Array) -> Image:
    out = np.empty((len(rows), len(left)), np.float32)
    for row in range(len(rows)):
        for column in range(len(left)):
            before, after = rows[row, np.uintp(left[column])], rows[row, np.uintp(right[column])]
            out[row, column] = before + share[column] * (after - before)
    return out


@kernel
def _blend_rows(rows: Image, low: Array, high: Array, share: Array, out: Image) -> Image:
    for row in range(len(low)):
        below, above, part, target = rows[low[row]], rows[high[row]], share[row], out[row]
        for column in range(len(target)):
            target[column] = below[column] + part * (above[column] - below[column])
    return out


@kernel
def _mix_rows(shares: Image, rows: Image, out: Image) -> Image:
    """The product of two matrices, of which the first is mostly zeros."""
    for row in range(len(out)):
        target = out[row]
        target[:] = 0
        for term in range(len(rows)):
            share = shares[row, term]
            if share != 0:
                for column in range(len(target)):
                    target[column] += share * rows[term, column]
    return out


@inlined
def median(values: Image) -> float:
    """The median, found by bisection, since counting vectorises and sorting does not.

    The median lies within one mean absolute deviation of the mean.
    """
    middle, step = np.float32(0), np.float32(0)
    for i in range(len(values)):
        middle += values[i]
    middle /= np.float32(len(values))
    for i in range(len(values)):
        step += abs(values[i] - middle)
    step /= np.float32(len(values))
    for bisection in range(_MOST_BISECTIONS):
        excess = np.float32(0)
        for i in range(len(values)):
            excess += np.float32(1) if values[i] > middle else np.float32(-1)
        # One wild value widens the first step, and then it takes longer.
        if bisection >= _BISECTIONS and abs(excess) <= 2 + len(values) / 25:
            break
        step *= np.float32(0.5)
        middle += step * np.sign(excess)
    return float(middle)


@kernel
def row_medians(values: Image) -> Image:
    out = np.empty(len(values), np.float32)
    for row in range(len(values)):
        out[row] = median(values[row])
    return out


@filling
def _cell_medians(
    image: Image, weight: Image, row_edges: Array, column_edges: Array, absolute: bool, down: int,
    step: tuple[int, ...], widest: int, samples: Image, counts: Image, found: Image, values: Image,
    filled: Array,
) -> None:  # fmt: skip
    """The median of each cell, found for eight at a time with a column of `samples` for each.

    Those are gathered in the second half of that array, and turned into the first.
    """
    (rows, columns), across, room = values.shape, len(step), len(samples) // 2
    for i in range(rows):
        lines = range(row_edges[i], row_edges[i + 1], down)
        below = (row_edges[i + 1] - row_edges[i]) * image.shape[1]
        for first in range(0, columns, 8):
            for lane in range(8):
                j, count, to = min(first + lane, columns - 1), zeros8(), 8 * (room + lane)
                width = -((column_edges[j] - column_edges[j + 1]) // across)
                for start in range(0, widest, 8):
                    within = (width - start) - load8(_LANES, 0)
                    for row in lines:
                        at = row * image.shape[1] + column_edges[j] + start * across
                        prefetch(image, at + below)
                        prefetch(weight, at + below)
                        usable, value = (
                            where(within, load_every(weight, at, step), 0),
                            load_every(image, at, step),
                        )
                        store(samples, to, where(usable, magnitude(value) if absolute else value, 0))
                        count, to = count + positive(usable), to + 64
                counts[lane] = total(count)
                filled[i, j] = 4 * counts[lane] > len(lines) * width
            at, length = 8 * room, 0
            for start in range(0, widest, 8):
                for _ in lines:
                    transpose8(samples, at, 8 * length, 8)
                    at, length = at + 64, length + min(widest - start, 8)
            store(samples, 8 * length, zeros8())
            _column_medians(samples, (length + 1) // 2, counts, found)
            for lane in range(min(8, columns - first)):
                values[i, first + lane] = found[lane]


@borrowing
def _column_medians(samples: Image, pairs: int, counts: Image, out: Image) -> None:
    """`median` of eight columns, in so many pairs of rows. Each has its count of samples, and else zeros."""
    lanes, count = 8, load8(counts, 0)
    places = range(0, 2 * pairs * lanes, 2 * lanes)
    middle, step, blanks = zeros8(), zeros8(), 2 * pairs - count
    for at in places:
        middle += load8(samples, at) + load8(samples, at + lanes)
    middle = middle / (count + 1e-30)
    for at in places:
        step += magnitude(load8(samples, at) - middle) + magnitude(load8(samples, at + lanes) - middle)
    step = magnitude(step - blanks * magnitude(middle)) / (count + 1e-30)
    for bisection in range(_MOST_BISECTIONS):
        above = 0 - blanks * positive(0 - middle)
        for at in places:
            above += positive(load8(samples, at) - middle) + positive(load8(samples, at + lanes) - middle)
        excess = 2 * above - count
        if bisection >= _BISECTIONS and not total(positive(step * (magnitude(excess) - 2 - count * 0.04))):
            break
        step *= 0.5
        middle += step * (positive(excess) - positive(0 - excess))
    store(out, 0, middle)
