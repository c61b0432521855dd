"""The stamps that make up the solver's design matrix."""

from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.interpolation import locate
from ..kernels.simd import constant, filling, load8, positive, store, total, zeros8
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
        sides = constant(table.shape[-1]), constant(view.taps.shape[-1])
        own = np.zeros((len(table), np.count_nonzero(near), 3, *table.shape[-2:]), np.float32)
        masked, places = (
            np.empty(view.psf.core_table.shape[2:], np.float32),
            (top[near], left[near], entry[near]),
        )
        _filter_masked(view.psf.core_table, weight, view.taps, *places, *sides, masked, own)
        entry[near] = table.shape[1] + np.arange(own.shape[1])
        table = np.concatenate([table, own], axis=1)
    return Stamps(table, top, left, entry)


@filling
def _filter_masked(
    core_table: Image,
    weight: Image,
    taps: Image,
    top: Array,
    left: Array,
    phase: Array,
    side: tuple[int, ...],
    of_taps: tuple[int, ...],
    masked: Image,
    out: Image,
) -> None:
    bands, height, width = weight.shape
    wide, span = len(side) + 8, len(of_taps)
    size, skip = wide - 8, 4 - span // 2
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
            for line in range(3 * size // 8):
                for column in range(0, size, 8):
                    plane, row = divmod(8 * line, size)
                    a = b = c = d = e = f = g = h = zeros8()
                    for down in range(span):
                        for across in range(span):
                            at = (plane * wide + row + down + skip) * wide + column + across + skip
                            tap = taps[band, down, across]
                            a, b = a + load8(masked, at) * tap, b + load8(masked, at + wide) * tap
                            c, d = (
                                c + load8(masked, at + 2 * wide) * tap,
                                d + load8(masked, at + 3 * wide) * tap,
                            )
                            e, f = (
                                e + load8(masked, at + 4 * wide) * tap,
                                f + load8(masked, at + 5 * wide) * tap,
                            )
                            g, h = (
                                g + load8(masked, at + 6 * wide) * tap,
                                h + load8(masked, at + 7 * wide) * tap,
                            )
                    at = ((band * len(top) + i) * 3 * size + 8 * line) * size + column
                    for k, value in enumerate((a, b, c, d, e, f, g, h)):
                        store(out, at + k * size, value)
