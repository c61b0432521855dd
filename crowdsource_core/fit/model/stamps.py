"""The stamps that make up the solver's design matrix."""

from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.interpolation import locate
from ..kernels.simd import kernel, load8, positive, store, total, zeros8
from .sources import Sources
from .view import View

_LEAST_COVERAGE = 0.02  # of the squared PSF; with less, a flux would chase its neighbours' errors


class Stamps(NamedTuple):
    table: Image
    """(bands, entries, 3, size, size): a PSF, and its derivatives by x and y."""
    top: Array
    left: Array
    entry: Array
    """Where each source's stamp begins on the image, and its entry in the table."""


def near_masked(weight: Image, stamp_size: int) -> Array:
    """The pixels whose stamps, once filtered, feel a masked pixel."""
    near: Array = weight.min(0) == 0
    for _ in range(stamp_size // 2 + 1):
        near[1:] |= near[:-1]
        near[:-1] |= near[1:]
        near[:, 1:] |= near[:, :-1]
        near[:, :-1] |= near[:, 1:]
    return near


def masked_stamps(view: View, weight: Image, sources: Sources, near: Array) -> Stamps:
    """Stamps from the view's table, but with entries of their own for the sources `near` masked pixels.

    The filter sees zeros in masked pixels, so there a stamp is the unmasked part of the PSF, filtered.
    """
    table = view.table
    top, left, entry = locate(sources.x, sources.y, table.shape[-1])
    if near.any():
        own = _filter_masked(view.psf.core_table, weight, view.taps, top[near], left[near], entry[near])
        entry[near] = table.shape[1] + np.arange(own.shape[1])
        table = np.concatenate([table, own], axis=1)
    return Stamps(table, top, left, entry)


@kernel
def _filter_masked(
    core_table: Image, weight: Image, taps: Image, top: Array, left: Array, phase: Array
) -> Image:
    bands, height, width = weight.shape
    wide, span = core_table.shape[-1], taps.shape[-1]
    size, skip = wide - 8, 4 - span // 2
    out = np.zeros((bands, len(top), 3, size, size), np.float32)
    masked = np.empty((3, wide, wide), np.float32)
    for band in range(bands):
        for i in range(len(top)):
            stamp = (band * core_table.shape[1] + phase[i]) * 3 * wide**2
            seen, whole = zeros8(), zeros8()
            for row in range(wide):
                for column in range(0, wide, 8):
                    pixel = (band * height + top[i] - 4 + row) * width + left[i] - 4 + column
                    usable, at = positive(load8(weight, pixel)), row * wide + column
                    power = load8(core_table, stamp + at) * load8(core_table, stamp + at)
                    seen, whole = seen + usable * power, whole + power
                    for plane in range(at, 3 * wide**2, wide**2):
                        store(masked, plane, usable * load8(core_table, stamp + plane))
            if total(seen) < _LEAST_COVERAGE * total(whole):
                continue
            for row in range(size):
                for column in range(0, size, 8):
                    f, x, y = zeros8(), zeros8(), zeros8()
                    for down in range(span):
                        for across in range(span):
                            at, tap = (
                                (row + down + skip) * wide + column + across + skip,
                                taps[band, down, across],
                            )
                            f += load8(masked, at) * tap
                            x += load8(masked, at + wide**2) * tap
                            y += load8(masked, at + 2 * wide**2) * tap
                    at = (band * len(top) + i) * 3 * size**2 + row * size + column
                    store(out, at, f)
                    store(out, at + size**2, x)
                    store(out, at + 2 * size**2, y)
    return out
