"""The patches of saturated pixels, each of which may hide a star."""

from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array

_BEYOND = 4  # a patch that the edge cuts is taken to go on for this many pixels


class Holes(NamedTuple):
    x: Array
    y: Array
    radius: Array


def find_holes(saturated: Array) -> Holes:
    """The largest circle in the middle of each patch, largest first. Round ones that touch count apart."""
    if not saturated.any():
        return Holes(np.empty(0), np.empty(0), np.empty(0, int))
    y, x, depth, ridge = _deepest_pixels(np.pad(np.pad(saturated, _BEYOND, "edge"), 1))
    free, holes = np.ones(len(x), bool), []
    for peak in np.argsort(-depth, kind="stable"):
        if free[peak]:
            reach = depth[peak] + 1
            near = np.arange(*np.searchsorted(y, [y[peak] - reach, y[peak] + reach + 1]))
            near = near[np.hypot(x[near] - x[peak], y[near] - y[peak]) <= reach]
            plateau = np.isin(ridge, ridge[near[free[near] & (depth[near] == depth[peak])]])
            holes.append((x[plateau].mean() - _BEYOND - 1, y[plateau].mean() - _BEYOND - 1, depth[peak]))
            free[near] = free[plateau] = False
    x, y, radius = np.array(holes).T
    return Holes(x.clip(0, saturated.shape[1] - 1), y.clip(0, saturated.shape[0] - 1), radius.astype(int))


def _deepest_pixels(mask: Array) -> tuple[Array, Array, Array, Array]:
    """The rows, columns, depths and labels of the ridges that outlast all around them in erosion."""
    width, depth = mask.shape[1], mask.astype(np.int16).ravel()
    pixels = alive = np.flatnonzero(depth)
    around = np.array([-width, -1, 1, width, -width - 1, -width + 1, width - 1, width + 1])
    level = 1
    while len(alive):
        # Crosses and squares in turn erode nearly as a disc would.
        alive = alive[(depth[alive[:, None] + around[: 4 if level % 2 else 8]] >= level).all(1)]
        level += 1
        depth[alive] = level
    peaks = pixels[(depth[pixels[:, None] + around] <= depth[pixels, None]).all(1)]
    # Level pixels take the least label among them, which is 0 if they lead up to deeper ones: a bleed trail.
    neighbours, labels = peaks[:, None] + around, np.zeros(len(depth), np.int32)
    neighbours = np.where(depth[neighbours] == depth[peaks, None], neighbours, peaks[:, None])
    labels[peaks] = peaks
    while ((least := labels[labels[neighbours].min(1)]) < labels[peaks]).any():
        labels[peaks] = np.minimum(least, labels[peaks])
    peaks = peaks[labels[peaks] > 0]
    return peaks // width, peaks % width, depth[peaks].astype(int), labels[peaks]
