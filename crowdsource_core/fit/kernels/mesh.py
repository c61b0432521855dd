"""Robust statistics on a coarse mesh, and their interpolation back to pixels."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from crowdsource_core.arrays import Array, Image

from .simd import inlined, kernel

MAD_TO_SIGMA = 1.4826
_BISECTIONS, _MOST_BISECTIONS = 8, 40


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

    def medians(self, image: Image, weight: Image, *, absolute: bool = False, stride: int = 1) -> Image:
        """The median in each cell of the pixels with weight; cells with few take their neighbours'.

        With a `stride`, only every so many rows are sampled.
        """
        values, filled = _cell_medians(image, weight, self.row_edges, self.column_edges, absolute, stride)
        while filled.any() and not filled.all():
            share = smoothed(filled.astype(np.float32))
            values = np.where(filled, values, smoothed(values * filled) / np.maximum(share, 1e-6))
            filled = share > 0
        return values

    def to_pixels(self, values: Image) -> Image:
        """Interpolate linearly between the centres of the cells."""
        down, (left, right, share) = self._pixel_brackets
        wide = values.take(left, 1) * (1 - share) + values.take(right, 1) * share
        return _blend_rows(np.ascontiguousarray(wide, np.float32), *down)

    def to_curved(self, values: Image) -> Image:
        """`to_pixels` about a paraboloid, which follows a bowl between the cells and on to the edges."""
        (down, cells_down, fit_down), (across, cells_across, fit_across) = self._parabolas
        terms = fit_down @ values @ fit_across.T
        image = self.to_pixels((values - cells_down @ terms @ cells_across.T).astype(np.float32))
        image += (down @ terms).astype(np.float32) @ across.T.astype(np.float32)
        return image

    @cached_property
    def _parabolas(self) -> list[tuple[Array, Array, Array]]:
        """For each axis: the first powers of position at each pixel, and in each cell, and their fit."""
        bases = []
        for edges, side in zip((self.row_edges, self.column_edges), self.shape, strict=True):
            along = (np.arange(side).clip(edges[0], edges[-1]) - edges[0]) / (edges[-1] - edges[0])
            powers = np.vander(along, min(max(len(edges) - 2, 1), 3))  # few cells get fewer
            cells = np.array([powers[a:b].mean(0) for a, b in pairwise(edges)])
            bases.append((powers, cells, np.linalg.pinv(cells)))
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


@inlined
def _bracket(edges: Array, position: float) -> tuple[int, int, float]:
    """`_brackets` of one position."""
    last = len(edges) - 2
    place = min(max((position + 0.5 - edges[0]) * ((last + 1) / (edges[-1] - edges[0])) - 0.5, 0.0), last)
    low = min(max(int(place), 0), last)
    return low, min(low + 1, last), place - low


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
def _blend_rows(rows: Image, low: Array, high: Array, share: Array) -> Image:
    out = np.empty((len(low), rows.shape[1]), np.float32)
    for row in range(len(low)):
        below, above, part, target = rows[low[row]], rows[high[row]], share[row], out[row]
        for column in range(len(target)):
            target[column] = below[column] + part * (above[column] - below[column])
    return out


@inlined
def median(values: Image) -> float:
    """By bisection, since counting vectorises and sorting does not.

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
def _cell_medians(
    image: Image, weight: Image, row_edges: Array, column_edges: Array, absolute: bool, stride: int
) -> tuple[Image, Array]:
    shape = (len(row_edges) - 1, len(column_edges) - 1)
    values, filled = np.zeros(shape, np.float32), np.zeros(shape, np.bool_)
    area = (row_edges[1] - row_edges[0] + 1) * (column_edges[1] - column_edges[0] + 1)
    buffer = np.empty(area + 1, np.float32)
    for i in range(shape[0]):
        for j in range(shape[1]):
            count, seen = np.uint64(0), 0
            for row in range(row_edges[i], row_edges[i + 1], stride):
                pixels = image[row, column_edges[j] : column_edges[j + 1]]
                weights = weight[row, column_edges[j] : column_edges[j + 1]]
                seen += len(pixels)
                for column in range(len(pixels)):
                    buffer[count] = abs(pixels[column]) if absolute else pixels[column]
                    count += np.uint64(weights[column] > 0)
            if count > 0:
                values[i, j] = median(buffer[:count])
            filled[i, j] = 4 * np.intp(count) > seen
    return values, filled
