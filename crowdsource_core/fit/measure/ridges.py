"""Rows that are pieces of a ridge: of a short or curved trail, a thin disc, or a filament.

A chain of points fits such a ridge well, so the residual does not show them. The image does, since it has no
dips between them.
"""

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.simd import borrowing, kernel
from ..model.scene import Scene
from ..model.shapes import major_sigma
from ..model.sources import Sources

_STEP, _SHORTEST, _FLANK = 1.25, 10, 3.5  # PSF sigmas
_EVEN = 2.2  # the factor by which a ridge may differ from its height at the source
_LOW = 0.35  # of the ridge, on its flanks
_LEAST_HEIGHT = 1.2  # times the scatter of a pixel
# Its mean change in a step: a share of its height, plus one of that scatter. With these, chance lines up
# under two sources in a thousand, even in the plane.
_SLOPE, _JITTER = 0.12, 0.24
_TURNS = np.exp(1j * np.pi * np.arange(24) / 24)


def is_on_ridge(scene: Scene, sources: Sources) -> Array:
    """Whether the light about each source runs on at its own height, far beyond its own length."""
    colour, width = scene.colours[0] / scene.data.sigma**2, scene.model.psf.width
    image = np.tensordot(colour.astype(np.float32), scene.cores + scene.residual, 1)
    scatter = np.linalg.norm(colour * scene.pixel_scatter)
    steps = np.ceil((_SHORTEST + 3 * major_sigma(sources) / width) / _STEP).astype(np.intp)
    return _runs_on(image, sources.x + 1j * sources.y, steps, _STEP * width * _TURNS, float(scatter))


@kernel
def _runs_on(image: Image, places: Array, steps: Array, strides: Array, scatter: float) -> Array:
    """Whether each place is on a ridge of that many strides, in any of their directions."""
    out = np.zeros(len(places), np.bool_)
    for i in range(len(places)):
        height = _smoothed(image, places[i])
        if height < _LEAST_HEIGHT * scatter:
            continue
        for stride in strides:
            count, ridge, change, at = 0, 0.0, 0.0, places[i]
            for step in (stride, -stride):
                at, last = places[i], height
                while count < steps[i]:
                    value = _smoothed(image, at + step)
                    if not height / _EVEN < value < height * _EVEN:
                        break
                    count, ridge, change = count + 1, ridge + value, change + abs(value - last)
                    at, last = at + step, value
            if count == steps[i] and change < _SLOPE * ridge + _JITTER * scatter * count:
                left, right, aside = 0.0, 0.0, 1j * stride * (_FLANK / _STEP)
                for k in range(count):  # from the end at which the search stopped
                    left += _smoothed(image, at + k * stride + aside)
                    right += _smoothed(image, at + k * stride - aside)
                out[i] |= max(left, right) < _LOW * ridge
    return out


@borrowing
def _smoothed(image: Image, place: complex) -> float:
    """The image between its pixels, as the mean of a square two pixels wide; 0 off the image."""
    row, column = int(place.imag + 0.5), int(place.real + 0.5)
    if not (0 < row < image.shape[0] - 1 and 0 < column < image.shape[1] - 1):
        return 0.0
    down, across, total = place.imag - row, place.real - column, 0.0
    for k, share in enumerate((0.5 - down, 1.0, 0.5 + down)):
        at = row + k - 1
        total += share * (
            (0.5 - across) * image[at, column - 1]
            + image[at, column]
            + (0.5 + across) * image[at, column + 1]
        )
    return total / 4
