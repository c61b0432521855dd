"""Peaks of a significance image: candidates for a place in the model."""

from dataclasses import dataclass

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.interpolation import resample
from ..kernels.simd import kernel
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
    """At some positions, the images' joint value and its least and greatest second derivative."""
    out = np.empty((3, len(x)))
    for i in range(len(x)):
        value = xx = yy = xy = 0.0
        for band in range(len(images)):
            a, weight = resample(images[band], x[i] - 1, y[i] - 1, 3, 3), colours[i, band]
            value += weight * a[1, 1]
            xx += weight * (a[1, 0] + a[1, 2] - 2 * a[1, 1])
            yy += weight * (a[0, 1] + a[2, 1] - 2 * a[1, 1])
            xy += weight * (a[0, 0] + a[2, 2] - a[0, 2] - a[2, 0]) / 4
        spread = np.sqrt((xx - yy) ** 2 / 4 + xy**2)
        out[0, i], out[1, i], out[2, i] = value, (xx + yy) / 2 - spread, (xx + yy) / 2 + spread
    return out
