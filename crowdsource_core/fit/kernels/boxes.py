"""Cutting boxes out of images, and adding them in."""

import numpy as np

from crowdsource_core.arrays import Array, Image

from .simd import borrowing, kernel, load8, store


@kernel
def cut_boxes(images: Image, top: Array, left: Array, size: int) -> Image:
    """(boxes, bands, size, size), with zeros beyond the images."""
    bands, height, width = images.shape
    out = np.zeros((len(top), bands, size, size), np.float32)
    for i in range(len(top)):
        first, last = max(-left[i], 0), min(size, width - left[i])
        for band in range(bands):
            for row in range(max(-top[i], 0), min(size, height - top[i])):
                source, target = (
                    (band * height + top[i] + row) * width + left[i],
                    ((i * bands + band) * size + row) * size,
                )
                add_line(out, target + first, images, source + first, last - first, 1.0)
    return out


@kernel
def cut_from_each(boxes: Image, top: Array, left: Array, height: int, width: int) -> Image:
    """A part of each box, with zeros beyond it."""
    count, bands, _, size = boxes.shape
    out = np.zeros((count, bands, height, width), np.float32)
    for i in range(count):
        first, last = max(-left[i], 0), min(width, size - left[i])
        for plane in range(i * bands, (i + 1) * bands):
            for row in range(max(-top[i], 0), min(height, size - top[i])):
                target, source = (
                    (plane * height + row) * width,
                    (plane * size + top[i] + row) * size + left[i],
                )
                add_line(out, target + first, boxes, source + first, last - first, 1.0)
    return out


@kernel
def paste(images: Image, stamps: Image, top: Array, left: Array) -> None:
    bands, height, width = images.shape
    size = stamps.shape[-1]
    for i in range(len(top)):
        first, last = max(-left[i], 0), min(size, width - left[i])
        for band in range(bands):
            for row in range(max(-top[i], 0), min(size, height - top[i])):
                target, source = (
                    (band * height + top[i] + row) * width + left[i],
                    ((i * bands + band) * size + row) * size,
                )
                add_line(images, target + first, stamps, source + first, last - first, 1.0)


@borrowing
def add_line(target: Image, at: int, source: Image, start: int, length: int, scale: float) -> None:
    """At flat indices."""
    for pixel in range(0, length - 7, 8):
        store(target, at + pixel, load8(target, at + pixel) + load8(source, start + pixel) * scale)
    for pixel in range(max(length, 0) // 8 * 8, length):
        target.flat[at + pixel] += source.flat[start + pixel] * np.float32(scale)
