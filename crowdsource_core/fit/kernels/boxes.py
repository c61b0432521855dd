"""Cutting boxes out of images, and adding them in."""

import numpy as np

from crowdsource_core.arrays import Array, Image

from .prefetch import fetch_ahead
from .simd import borrowing, filling, load1, load8, store


def cut_boxes(images: Image, top: Array, left: Array, size: int) -> Image:
    """Cut out square boxes as (boxes, bands, size, size), with zeros beyond the images."""
    out = np.zeros((len(top), len(images), size, size), np.float32)
    _cut(images[None], *(np.ascontiguousarray(each, np.intp) for each in (top, left)), out)
    return out


def cut_from_each(boxes: Image, top: Array, left: Array, height: int, width: int) -> Image:
    """A part of each box, with zeros beyond it."""
    _cut(boxes, top, left, out := np.zeros((len(boxes), boxes.shape[1], height, width), np.float32))
    return out


@filling
def _cut(sources: Image, top: Array, left: Array, out: Image) -> None:
    """Each box comes from its own source, unless there is only one."""
    for i in range(len(out)):
        if len(sources) == 1:
            for band in range(out.shape[1]):
                fetch_ahead(sources, band, top, left, i, out.shape[-1], 0)
        _add_overlap(out[i], sources[min(i, len(sources) - 1)], top[i], left[i])


@filling
def paste(images: Image, stamps: Image, top: Array, left: Array) -> None:
    for i in range(len(top)):
        _add_overlap(images, stamps[i], -top[i], -left[i])


@borrowing
def _add_overlap(target: Image, source: Image, top: int, left: int) -> None:
    """Add the source to the target, whose first pixel lies on that row and column of the source."""
    (bands, height, width), (_, rows, columns) = target.shape, source.shape
    first, last = max(-left, 0), min(width, columns - left)
    for band in range(bands):
        for row in range(max(-top, 0), min(height, rows - top)):
            at, start = (band * height + row) * width, (band * rows + top + row) * columns + left
            add_line(target, at + first, source, start + first, last - first, 1.0)


@borrowing
def add_line(target: Image, at: int, source: Image, start: int, length: int, scale: float) -> None:
    """Add a multiple of a run of pixels to another. Both start at flat indices."""
    for pixel in range(0, length - 7, 8):
        store(target, at + pixel, load8(target, at + pixel) + load8(source, start + pixel) * scale)
    for pixel in range(max(length, 0) // 8 * 8, length):
        store(target, at + pixel, load1(target, at + pixel) + load1(source, start + pixel) * scale)
