"""Pixels that repeat one value, as a download that was cut short or a mosaic's padding leaves them."""

import numpy as np

from crowdsource_core.arrays import Array

_CHANCE = 1e-10  # that noise alone starts such a run at a pixel
_LONG = 8  # pixels; longer runs do not count towards how often noise repeats
_RAREST_REPEAT = 1e-3  # so that a run has at least five pixels


def dead_pixels(image: Array, usable: Array) -> Array:
    """The usable pixels in runs of one value, along a row or a column, that are too long for noise.

    Rounded values repeat by chance, so the length follows from how often this image's neighbours do.
    """
    dead = np.zeros(image.shape, bool)
    for values, allowed, found in ((image, usable, dead), (image.T, usable.T, dead.T)):
        repeats = (values[:, 1:] == values[:, :-1]) & allowed[:, 1:] & allowed[:, :-1]
        lines = np.flatnonzero(repeats.any(1))
        edges = np.flatnonzero(np.diff(repeats[lines], prepend=False, append=False))
        starts, lengths = edges[::2], edges[1::2] - edges[::2]
        live = np.count_nonzero(allowed) - lengths[lengths >= _LONG].sum()
        # The share of equal neighbours is the sum of the squared shares of each value, so this bounds them.
        rate = np.clip(np.sqrt(lengths[lengths < _LONG].sum() / max(live, 1)), _RAREST_REPEAT, 0.9)
        is_dead = lengths >= np.log(_CHANCE) / np.log(rate)
        steps = np.zeros(len(lines) * values.shape[1] + 1, np.int8)
        steps[starts[is_dead]] += 1
        steps[(starts + lengths + 1)[is_dead]] -= 1
        found[lines] |= steps[:-1].cumsum(dtype=np.int8).reshape(len(lines), values.shape[1]) > 0
    return dead
