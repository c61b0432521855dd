"""The light of each of some sources at unit flux, as the fit sees it, and its normal equations."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.simd import borrowing, kernel, load1, load8, total, zeros8
from ..model.galaxies import BOXES, corners, stamps_at
from ..model.scene import Scene
from ..model.shapes import major_sigma
from ..model.sources import Sources

_BOX_SIGMAS = 3
_OVERLAP_SIGMAS = 2.3  # of each of two sources: farther apart, their light is under 1% alike


class Overlaps(NamedTuple):
    """Some columns of the normal matrix, without its diagonal, as compressed rows."""

    starts: Array
    columns: Array
    values: Array
    """(bands, entries)."""


@dataclass(frozen=True)
class Templates:
    """Boxes of several sizes, one after another in `pixels`, each as (bands, side, side)."""

    sources: Sources
    pixels: Image
    boxes: Array
    """For each source: its start in `pixels`, its side, and its first row and column on the canvas."""
    reach: Array
    weight: Image

    @classmethod
    def of(cls, scene: Scene, sources: Sources) -> "Templates":
        size, bands = np.hypot(scene.model.psf.width, major_sigma(sources)), scene.data.bands
        sides = np.take(BOXES, np.searchsorted(BOXES[:-1], 2 * _BOX_SIGMAS * size))
        unit, order = replace(sources, flux=np.ones((len(sources), bands))), np.argsort(sides, kind="stable")
        starts = np.empty(len(sources), np.intp)
        starts[order] = bands * (np.cumsum(sides[order] ** 2) - sides[order] ** 2)
        top, left = corners(sources, sides)
        stamps = [
            stamps_at(unit[rows := sides == side], scene.view.spectra(side), top[rows], left[rows]).ravel()
            for side in np.unique(sides).tolist()
        ]
        pixels, boxes = (
            np.concatenate([np.empty(0, "f4"), *stamps]),
            np.column_stack([starts, sides, top, left]),
        )
        return cls(sources, pixels, boxes, _OVERLAP_SIGMAS * size, scene.noise.weighting.weight)

    @cached_property
    def diagonal(self) -> Array:
        """The inverse variance of each flux if the source were alone, as (bands, sources)."""
        return _diagonal(self.pixels, self.boxes, self.weight)

    def gradient(self, filtered_residual: Image) -> Array:
        """The weighted product of each template with an image, as (bands, sources)."""
        return _products(self.pixels, self.boxes, filtered_residual * self.weight)

    def overlaps(self, chosen: Array) -> Overlaps:
        """Those of every source with the chosen ones."""
        x, y, rows = self.sources.x, self.sources.y, np.flatnonzero(chosen)
        starts, columns = _neighbours(x, y, self.reach, rows[np.argsort(y[rows], kind="stable")])
        return Overlaps(starts, columns, _overlaps(self.pixels, self.boxes, self.weight, starts, columns))


@kernel
def _neighbours(x: Array, y: Array, reach: Array, by_row: Array) -> tuple[Array, Array]:
    """For each source, those of `by_row` that it overlaps. The first sweep only counts them."""
    starts, columns, rows = np.zeros(len(x) + 1, np.intp), np.empty(0, np.intp), y[by_row]
    widest = reach[by_row].max() if len(by_row) else 0.0
    for sweep in range(2):
        count = 0
        for i in range(len(x)):
            for place in range(np.searchsorted(rows, y[i] - reach[i] - widest), len(rows)):
                if rows[place] > y[i] + reach[i] + widest:
                    break
                j = by_row[place]
                if j != i and (x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2 < (reach[i] + reach[j]) ** 2:
                    if sweep:
                        columns[count] = j
                    count += 1
            starts[i + 1] = count
        if not sweep:
            columns = np.empty(count, np.intp)
    return starts, columns


@borrowing
def _product(pixels: Image, boxes: Array, image: Image, band: int, i: int, j: int) -> float:
    """The sum over an image of template i, times template j unless that is −1."""
    height, width, other = image.shape[1], image.shape[2], i if j < 0 else j
    side, top, left = boxes[i, 1], boxes[i, 2], boxes[i, 3]
    its_side, its_top, its_left = boxes[other, 1], boxes[other, 2], boxes[other, 3]
    first, last = max(left, its_left, 0), min(left + side, its_left + its_side, width)
    whole, sums, rest = first + max(last - first, 0) // 8 * 8, zeros8(), 0.0
    for row in range(max(top, its_top, 0), min(top + side, its_top + its_side, height)):
        own = boxes[i, 0] + (band * side + row - top) * side - left
        its = boxes[other, 0] + (band * its_side + row - its_top) * its_side - its_left
        at = (band * height + row) * width
        for column in range(first, whole, 8):
            value = load8(pixels, own + column) * load8(image, at + column)
            sums += value if j < 0 else value * load8(pixels, its + column)
        for column in range(whole, last):
            one = load1(pixels, own + column) * load1(image, at + column)
            rest += total(one if j < 0 else one * load1(pixels, its + column))
    return total(sums) + rest


@kernel
def _products(pixels: Image, boxes: Array, images: Image) -> Array:
    out = np.empty((len(images), len(boxes)))
    for band, i in np.ndindex(out.shape):
        out[band, i] = _product(pixels, boxes, images, band, i, -1)
    return out


@kernel
def _diagonal(pixels: Image, boxes: Array, weight: Image) -> Array:
    out = np.empty((len(weight), len(boxes)))
    for band, i in np.ndindex(out.shape):
        out[band, i] = _product(pixels, boxes, weight, band, i, i)
    return out


@kernel
def _overlaps(pixels: Image, boxes: Array, weight: Image, starts: Array, columns: Array) -> Array:
    out = np.empty((len(weight), len(columns)))
    for band, i in np.ndindex(len(weight), len(boxes)):
        for entry in range(starts[i], starts[i + 1]):
            out[band, entry] = _product(pixels, boxes, weight, band, i, columns[entry])
    return out
