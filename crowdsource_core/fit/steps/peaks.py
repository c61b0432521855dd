"""Peaks of a significance image: candidates for a place in the model."""

from dataclasses import dataclass

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.interpolation import LOBES, taps_at
from ..kernels.prefetch import fetch_box
from ..kernels.simd import kernel, load8, load16, positive, prefetch, store, zeros8, zeros16
from ..model.sources import Sources


@dataclass(frozen=True)
class Peaks:
    sources: Sources
    strength: Array
    """Significance, in units of the threshold."""
    distinctness: Array
    colour: Array
    """The band weights in which each peak is strongest."""

    def __getitem__(self, rows: Array) -> "Peaks":
        return Peaks(self.sources[rows], self.strength[rows], self.distinctness[rows], self.colour[rows])


@kernel
def strongest(images: Image, thresholds: Image, low: Array, high: Array, share: Array) -> Image:
    """The greatest of some images and zero, each in units of a threshold from `Mesh.rows_to_blend`."""
    count, height, width = images.shape
    out = np.empty((height, width), np.float32)
    for row in range(height):
        for column in range(0, width, 16):
            best = zeros16()
            for k in range(count):
                at = k * thresholds.shape[1] * width + column
                below, above = (
                    load16(thresholds, at + low[row] * width),
                    load16(thresholds, at + high[row] * width),
                )
                prefetch(images, (k * height + row + 2) * width + column)
                value = load16(images, (k * height + row) * width + column) / (
                    below + (above - below) * share[row]
                )
                best += (value - best) * positive(value - best)
            store(out, row * width + column, best)
    return out


@kernel
def local_maxima(image: Image, margin: int, bottom: int, right: int) -> tuple[Array, Array]:
    """The x and y of the peaks above 1, from a parabola; each stays on its own pixel.

    The search starts `margin` pixels from the first row and column.
    """
    room = (bottom - margin + 1) * (right - margin + 1) // 4 + 4
    x, y, count = np.empty(room), np.empty(room), 0
    for row in range(margin, bottom):
        below, here, above = image[row - 1], image[row], image[row + 1]
        for column in range(margin, right):
            peak = here[np.uint32(column)]
            if peak <= 1:
                continue
            before = max(here[column - 1], below[column - 1], below[column], below[column + 1])
            after = max(here[column + 1], above[column - 1], above[column], above[column + 1])
            if peak > before and peak >= after and count < room:
                west, east, south, north = here[column - 1], here[column + 1], below[column], above[column]
                x[count] = column + 0.499 * (east - west) / ((peak - east) + (peak - west))
                y[count] = row + 0.499 * (north - south) / ((peak - north) + (peak - south))
                count += 1
    return x[:count], y[:count]


@kernel
def curvatures(images: Image, x: Array, y: Array, colours: Array) -> Array:
    """At some positions on a canvas, the images' joint value and its least and greatest second derivative."""
    out, taps = np.empty((3, len(x))), np.empty((2, 16), np.float32)
    lines, near = np.zeros((3, 32), np.float32), np.empty((3, 8), np.float32)
    bands, height, width = images.shape
    for i in range(len(x)):
        later = min(i + 2, len(x) - 1)
        for band in range(bands):
            fetch_box(images, (band * height + int(y[later]) - LOBES) * width + int(x[later]) - LOBES, 16)
        top, left = taps_at(y[i] - 1, taps, 0), taps_at(x[i] - 1, taps, 16)
        for row in range(3):
            line = zeros16()
            for band in range(bands):
                for tap in range(2 * LOBES):
                    at = (band * height + top + row + tap) * width + left
                    line += load16(images, at) * (taps[0, tap] * colours[i, band])
            store(lines, 32 * row, line)
        for row in range(3):
            points = zeros8()
            for tap in range(2 * LOBES):
                points += load8(lines, 32 * row + tap) * taps[1, tap]
            store(near, 8 * row, points)
        xx, yy = near[1, 0] + near[1, 2] - 2 * near[1, 1], near[0, 1] + near[2, 1] - 2 * near[1, 1]
        xy = (near[0, 0] + near[2, 2] - near[0, 2] - near[2, 0]) / 4
        spread = np.sqrt((xx - yy) ** 2 / 4 + xy**2)
        out[0, i], out[1, i], out[2, i] = near[1, 1], (xx + yy) / 2 - spread, (xx + yy) / 2 + spread
    return out
