"""The groups whose boxes have one size, as `fit_locally` takes them."""

from dataclasses import dataclass, replace

import numpy as np

from crowdsource_core.arrays import Array, Image

from ...kernels.boxes import cut_boxes
from ...model.galaxies import BOXES, stamps_at
from ...model.kinds import KINDS, shape_counts
from ...model.scene import Scene
from ...model.sources import Sources
from ...solver.local import Boxes
from ..weighting import unfiltered_weights

_UNFILTERED = 24  # PSF sigmas across a box: the filter would hide most of so large a galaxy


@dataclass(frozen=True)
class Batch:
    rows: slice
    """Of the groups."""
    spectra: Image
    boxes: Boxes

    def limits(self, bands: int, psf_width: float, size_precision: float) -> Array:
        """The precision, lowest and highest value of each kind's parameters: (3, kinds, parameters)."""
        size = self.spectra.shape[-1]
        shared = [(0, -1e30, 1e30)] * bands + [((8 / size) ** 2, size / 4 - 1, 3 * size / 4)] * 2
        limits = np.zeros((3, len(KINDS), bands + 2 + shape_counts().max()))
        for number, kind in enumerate(KINDS):
            priors = [*shared, *kind.priors(psf_width, size, size_precision)]
            limits[:, number, : len(priors)] = np.transpose(priors)
        return limits


def cut_batch(
    scene: Scene, rows: slice, members: Array, near: Array, top: Array, left: Array, size: int, scatter: Array
) -> Batch:
    """Cut out the boxes of some groups. Their `members` and those `near` are rows of the sources, or −1."""
    if size >= max(_UNFILTERED * scene.model.psf.width, BOXES[2]):
        weight = unfiltered_weights(scene, top, left, size)
        scene = scene.having(replace(scene.noise, weighting=scene.noise.plain))
    else:
        weight = cut_boxes(scene.noise.weighting.weight, top, left, size)
        weight *= (scatter**-2).astype(np.float32)[:, None, None, None]
    sources, spectra = scene.model.sources, scene.view.spectra(size)
    light = cut_boxes(scene.filtered_residual, top, left, size)
    light += stamps_at(sources[members[:, 0]], spectra, top, left)
    if len(paired := np.flatnonzero(members[:, 1] >= 0)):
        light[paired] += stamps_at(sources[members[paired, 1]], spectra, top[paired], left[paired])
    owners, slots = np.nonzero(near >= 0)
    stamps, corners = _stamps_of(scene, sources[near[owners, slots]])
    offsets = corners - np.column_stack([top, left])[owners]
    first = owners.searchsorted(np.arange(len(near) + 1))
    return Batch(rows, spectra, Boxes(light, weight, stamps, offsets, first))


def _stamps_of(scene: Scene, neighbours: Sources) -> tuple[Image, Array]:
    """The neighbours' stamps with their derivatives, and their first rows and columns. No galaxy moves."""
    table, top, left, entry = scene.stamps(neighbours)
    stamps = np.ascontiguousarray(table.swapaxes(0, 1)[entry])
    flux = neighbours.flux.clip(0) * ~neighbours.extended[:, None]
    stamps[:, :, 1:] *= flux.astype(np.float32)[..., None, None, None]
    return stamps, np.column_stack([top, left])
