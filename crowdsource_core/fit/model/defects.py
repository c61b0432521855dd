"""Hot pixels, cosmic rays and cold pixels: light that cannot have passed through the PSF.

Stars add up to an image in which no pixel outshines the two on either side of it by more than the PSF's own
peak does. The test needs no model, so it comes before the fit, and the pixels that fail it get no weight.
"""

from typing import Any

import numpy as np

from crowdsource_core.arrays import Array, Columns, Image

from ..kernels.simd import (
    borrowing,
    inlined,
    kernel,
    load8,
    magnitude,
    positive,
    square_root,
    store,
    total,
    where,
    zeros8,
)
from .psf import Psf
from .sources import Sources

_STEPS = np.array([(0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0)])  # the last two see small blobs
_RING = np.array([(row, column) for row in (-3, 0, 3) for column in (-3, 0, 3) if row or column])
_SPARE, _SHARPER = 1.3, 1.6  # a factor, and the power that allows for a star a fifth narrower than the PSF
_HOT, _COLD = 4.0, 7.0  # sigma
_LOWEST_OF_RING = 1.4  # sigma below their mean
_UNEVEN, _PIT = 1.5, 12.0  # times the differences within the ring
_REACH = 2.5  # PSF sigmas
_SHARPEST_SPREAD = -0.02


def find_defects(image: Image, weight: Image, psf: Psf) -> Array:
    """The mask of each band. The images need a blank margin of four pixels."""
    bands = zip(image, weight, psf.centre, strict=True)
    return np.array([_find_defects(band, usable, _sharpest(stamp)) for band, usable, stamp in bands])


def touches_defect(defects: Array, sources: Sources, psf: Psf, measured: Columns) -> Array:
    """For each source and band, whether its core covers a defect or is too sharp for a star."""
    error = measured["dspread_model"] * measured["dflux_total"] / measured["dflux"]
    touches = measured["spread_model"] < _SHARPEST_SPREAD - _HOT * error
    touches &= sources.flux > _HOT * measured["dflux_total"]
    return touches | _is_near(defects, defects.any((0, 2)), sources.x, sources.y, _REACH * psf.width)


@kernel
def _is_near(masks: Array, in_row: Array, x: Array, y: Array, reach: float) -> Array:
    near = np.zeros((len(x), len(masks)), np.bool_)
    for i in range(len(x)):
        for row in range(int(y[i] - reach), int(y[i] + reach) + 1):
            if not in_row[row]:
                continue
            for column in range(int(x[i] - reach), int(x[i] + reach) + 1):
                for band in range(len(masks)):
                    if masks[band, row, column] and (row - y[i]) ** 2 + (column - x[i]) ** 2 <= reach**2:
                        near[i, band] = True
    return near


def _sharpest(stamp: Image) -> Array:
    """For each step, the most by which a star's pixel can outshine the mean of the two that far from it."""
    row, column = (np.clip(at, 3, len(stamp) - 4) for at in np.unravel_index(stamp.argmax(), stamp.shape))
    light = stamp - stamp[row + _RING[:, 0], column + _RING[:, 1]].min()
    down, across = _STEPS.T
    sides = (light[row + down, column + across] + light[row - down, column - across]) / 2
    return (
        _SPARE
        * (light[row, column] / np.maximum(sides, 0.01 * light[row, column] + 1e-30)).clip(1) ** _SHARPER
    )


@kernel
def _find_defects(image: Image, weight: Image, sharpest: Array) -> Array:
    found = np.zeros(image.shape, np.bool_)
    width, pixels, weights = image.shape[1], image.ravel(), weight.ravel()
    suspect = np.empty(8, np.float32)
    for start in range(3 * width + 3, image.size - 3 * width - 10, 8):
        here = load8(pixels, start)
        along = magnitude(here - (load8(pixels, start - 2) + load8(pixels, start + 2)) * 0.5)
        across = magnitude(here - (load8(pixels, start - 2 * width) + load8(pixels, start + 2 * width)) * 0.5)
        bend = where(along - across, along, across)
        is_bent = positive(bend * bend * load8(weights, start) - _COLD**2)
        if total(is_bent):
            store(suspect, 0, is_bent * _may_be_defects(pixels, weights, start, width, sharpest))
            for lane in range(8):
                if suspect[lane]:
                    found.flat[start + lane] = _is_defect(pixels, weights, start + lane, width, sharpest)
    return found


@borrowing
def _may_be_defects(pixels: Image, weights: Image, at: int, width: int, sharpest: Array) -> Any:
    """Test eight pixels quickly against the highest possible floor. Every defect passes."""
    here, lowest = load8(pixels, at), zeros8() + 1e30
    for k in range(len(_RING)):
        other = at + _RING[k, 0] * width + _RING[k, 1]
        value = where(load8(weights, other), load8(pixels, other), lowest)
        lowest = where(lowest - value, value, lowest)
    floor, passed = (
        lowest + _LOWEST_OF_RING / square_root(load8(weights, at) + 1e-30),
        positive(lowest - here),
    )
    for k in range(len(_STEPS)):
        step = _STEPS[k, 0] * width + _STEPS[k, 1]
        sides = (load8(pixels, at - step) + load8(pixels, at + step)) * 0.5
        passed += positive(here - floor - (sides - floor) * sharpest[k])
    return passed


@inlined
def _is_defect(pixels: Image, weights: Image, at: int, width: int, sharpest: Array) -> bool:
    """Whether a pixel is hot or cold. In a crowd its ring is no sky, so the margin grows with its scatter."""
    lowest, highest, mean, count = np.float32(3e38), np.float32(-3e38), np.float32(0), 0
    for k in range(len(_RING)):
        other = at + _RING[k, 0] * width + _RING[k, 1]
        if weights[other] > 0:
            lowest, highest = min(lowest, pixels[other]), max(highest, pixels[other])
            mean, count = mean + pixels[other], count + 1
    if count < 3:
        return False
    mean, sigma = (mean - highest) / (count - 1), 1 / np.sqrt(weights[at])
    if pixels[at] < lowest:
        return count > 5 and lowest - pixels[at] > _COLD * sigma + _PIT * max(highest - lowest - 3 * sigma, 0)
    sky = min(mean, lowest + _LOWEST_OF_RING * sigma)
    floor = sky - _UNEVEN * (mean - sky)
    for k in range(len(_STEPS)):
        step, most = _STEPS[k, 0] * width + _STEPS[k, 1], sharpest[k]
        excess = pixels[at] - floor - most * (max((pixels[at - step] + pixels[at + step]) / 2, sky) - floor)
        if excess > 0 and min(weights[at - step], weights[at + step]) > 0:
            sides = (1 / weights[at - step] + 1 / weights[at + step]) / 4
            if excess**2 > _HOT**2 * (sigma**2 + most**2 * sides + (most - 1) ** 2 * sides / 2):
                return True
    return False
