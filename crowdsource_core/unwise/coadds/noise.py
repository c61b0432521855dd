"""The weight of each pixel, and the pixels that are saturated."""

import numpy as np

from crowdsource_core.arrays import Array, Image

NOISE_FLOOR = {"w1": 0.5, "w2": 2.0}
"""Nanomaggies."""
SHOT_NOISE = {"w1": 0.15, "w2": 0.3}
"""The sigma of a source's own light, for each square root of a nanomaggy; `invvar` leaves it out."""
SHOT_LEVEL = {"w1": (1.46 / SHOT_NOISE["w1"]) ** 2, "w2": (5.55 / SHOT_NOISE["w2"]) ** 2}
"""The light that doubles a pixel's variance at any depth: SHOT_NOISE holds for 160 frames."""
SATURATION = 85000.0
SATURATION_BIT = {"w1": 4, "w2": 5}
_GROWTH = 3


def saturated_pixels(band: str, image: Image, n_m: Array, n_u: Array, mask: Array) -> Array:
    """Pixels that are flagged, too bright, or rejected in every frame, and those within 3 px of them."""
    seeds = (mask & (1 << SATURATION_BIT[band]) != 0) | (image > SATURATION) | ((n_m == 0) & (n_u > 1))
    rows, columns = np.divmod(np.flatnonzero(seeds), seeds.shape[1])
    disc = np.hypot(*np.ogrid[-_GROWTH : _GROWTH + 1, -_GROWTH : _GROWTH + 1]) <= _GROWTH
    for down, across in np.argwhere(disc) - _GROWTH if len(rows) else ():
        seeds[(rows + down).clip(0, seeds.shape[0] - 1), (columns + across).clip(0, seeds.shape[1] - 1)] = (
            True
        )
    return seeds


def pixel_weights(band: str, image: Image, invvar: Image, saturated: Array) -> Image:
    """1 / (1/invvar + floor² + k²·max(image, 0)), and 0 where a pixel is saturated or not a number."""
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        weight = np.maximum(image, 0)
        weight *= SHOT_NOISE[band] ** 2
        weight += NOISE_FLOOR[band] ** 2
        weight += 1 / invvar
        np.reciprocal(weight, out=weight)
    weight[saturated | ~(invvar > 0) | ~np.isfinite(image)] = 0
    return weight
