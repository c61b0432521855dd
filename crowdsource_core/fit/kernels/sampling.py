"""Samples of an image in which a pixel with no data is NaN, and their robust statistics."""

import numpy as np

from crowdsource_core.arrays import Array

DIRECTIONS = np.exp(2j * np.pi * np.arange(16) / 16)
"""Those in which a ring is sampled."""


def values_at(image: Array, places: Array) -> Array:
    """The pixels nearest to some x + iy; NaN off the image."""
    row, column = np.rint(places.imag).astype(np.intp), np.rint(places.real).astype(np.intp)
    inside = (row >= 0) & (row < image.shape[0]) & (column >= 0) & (column < image.shape[1])
    return np.where(inside, image.take(row * image.shape[1] + column, mode="clip"), np.nan)


def medians(values: Array, share: float = 0.5) -> Array:
    """The median, or another quantile, along the last axis of the values that are not NaN; else NaN."""
    ordered, place = np.sort(values), (np.isfinite(values).sum(-1, keepdims=True) - 1).clip(0) * share
    low, high = (np.take_along_axis(ordered, at(place).astype(int), -1)[..., 0] for at in (np.floor, np.ceil))
    return (low + high) / 2


def centred(image: Array, places: Array, radius: float) -> Array:
    """Move each place towards the centre of the light within about that radius, with the stars clipped."""
    for reach in (radius, 0.7 * radius, 0.7 * radius):
        offsets = (reach * np.linspace(0.25, 1, 4)[:, None] * DIRECTIONS).ravel()
        light = values_at(image, places[:, None] + offsets)
        low, high = (medians(light, share)[:, None] for share in (0.3, 0.9))
        share = np.nan_to_num(light.clip(low, high) - low)
        places = places + share @ offsets / (share.sum(1) + 1e-30)
    return places
