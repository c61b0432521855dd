"""The weight of each pixel, and the pixels that are saturated."""

import numpy as np

from crowdsource_core.arrays import Array, Image
from crowdsource_core.catalog.bands import BANDS, mask_bits

_GROWTH = 3
_MEDIAN_DEVIATION = 0.6745  # of a normal variable
_FEWEST_BLOCKS = 100


def saturated_pixels(band: str, image: Image, n_m: Array, n_u: Array, mask: Array) -> Array:
    """Pixels that are flagged, too bright, or rejected in every frame, and those within 3 px of them."""
    seeds = (
        (mask & mask_bits(band, "SATURATION") != 0)
        | (image > BANDS[band].saturation)
        | ((n_m == 0) & (n_u > 1))
    )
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
        weight *= BANDS[band].shot_noise ** 2
        weight += BANDS[band].noise_floor ** 2
        weight += 1 / invvar
        np.reciprocal(weight, out=weight)
    weight[saturated | ~(invvar > 0) | ~np.isfinite(image)] = 0
    return weight


def correlated_excess(image: Image, weight: Image, block: int) -> float:
    """How many times noisier the sums of square blocks are than the weights say, and at least 1.

    Releases differ in whether `invvar` allows for the correlation of oversampled pixels.
    """
    rows, columns = (side // block for side in image.shape)
    pulls = np.where(weight > 0, image * np.sqrt(weight), np.nan)[: rows * block, : columns * block]
    sums = pulls.reshape(rows, block, -1).sum(1).reshape(rows, columns, block).sum(2) / block
    bends = np.diff(np.diff(sums, axis=0), axis=1) / 2  # which neither the sky nor a slope of it reaches
    bends = np.abs(bends[np.isfinite(bends)])
    return max(float(np.median(bends)) / _MEDIAN_DEVIATION, 1) ** 2 if len(bends) >= _FEWEST_BLOCKS else 1.0
