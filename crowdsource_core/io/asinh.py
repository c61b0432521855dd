"""Pan-STARRS stores the asinh of each flux. Those who undo that often leave its cards in the header."""

import numpy as np

from crowdsource_core.arrays import Array

_LARGEST = 20  # magnitudes above the softening, which is 10⁸ times the noise
_LEAST_NOISE = 0.05  # over the softening, which is chosen to be near it


def from_asinh(pixels: Array, softening: float, offset: float) -> Array:
    """The linear pixels, which may be those given. A ValueError says that nothing tells which they are."""
    is_large = ~(np.abs(pixels) <= _LARGEST)
    # A few values that stand for no data are large in either kind of image.
    if len(np.unique(pixels[is_large & np.isfinite(pixels)])) > 3 or is_large.all():
        return pixels
    linear = offset + 2 * softening * np.sinh(
        0.4 * np.log(10) * np.where(is_large, np.nan, pixels).astype(float)
    )
    steps = np.abs(np.diff(linear))
    if (steps > 0).any() and np.median(steps[steps > 0]) < _LEAST_NOISE * softening:
        raise ValueError(
            "BSOFTEN says that its pixels are asinh, but they seem linear; if so, remove that card"
        )
    return linear
