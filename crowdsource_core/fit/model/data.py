"""The pixels that are fitted, on a padded canvas. No step changes them."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.mesh import Mesh
from ..observation import Observation
from .defects import find_defects
from .psf import Psf
from .sources import Sources

MARGIN = 16
"""Blank pixels around the image, so that kernels need no bounds checks."""
BORDER = 2.0
"""Sources may lie this far off the image, where they still explain light at its edge."""
_SCATTER_CELL = 16


@dataclass(frozen=True)
class Data:
    image: Image
    weight: Image
    defects: Array
    no_deblend: Array
    sharp_only: Array
    box: tuple[slice, slice]
    """Where the image lies on the canvas."""
    counts_photons: bool = False
    _meshes: dict[tuple[int, ...], Mesh] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, observation: Observation, psf: Psf, *, reject_defects: bool) -> "Data":
        height, width = observation.shape
        box = slice(MARGIN, MARGIN + height), slice(MARGIN, MARGIN + width)
        shape = _canvas_side(height), _canvas_side(width)

        def padded(array: Array, dtype: type, where: Array | bool = True) -> Array:
            canvas: Array = np.zeros((*array.shape[:-2], *shape), dtype)
            np.copyto(canvas[..., box[0], box[1]], array, "unsafe", where)
            return canvas

        usable = observation.usable
        image, weight = (padded(a, np.float32, usable) for a in (observation.image, observation.weight))
        reject_defects &= not observation.counts_photons
        defects = find_defects(image, weight, psf) if reject_defects else np.zeros(image.shape, bool)
        image[defects] = weight[defects] = 0
        no_deblend, sharp_only = (
            np.zeros(shape, bool) if mask is None else padded(mask, bool)
            for mask in (observation.no_deblend, observation.sharp_only)
        )
        return cls(image, weight, defects, no_deblend, sharp_only, box, observation.counts_photons)

    @property
    def bands(self) -> int:
        return len(self.image)

    @property
    def shape(self) -> tuple[int, int]:
        return self.image.shape[1], self.image.shape[2]

    @cached_property
    def sigma(self) -> Array:
        """The noise of a typical pixel in each band."""
        samples = (band[band > 0] for band in self.weight[:, ::4, ::4])
        return np.array([float(np.median(sample) ** -0.5) if sample.size else np.inf for sample in samples])

    @cached_property
    def best_weight(self) -> Image:
        return self.weight.max(0)

    @cached_property
    def usable_pixels(self) -> int:
        return max(int(np.count_nonzero((self.best_weight > 0) | self.defects.any(0))), 1)

    @cached_property
    def scatter_mesh(self) -> Mesh:
        return self.mesh(_SCATTER_CELL)

    def mesh(self, cell: float) -> Mesh:
        cells = tuple(round((span.stop - span.start) / cell) for span in self.box)
        if cells not in self._meshes:
            self._meshes[cells] = Mesh.over(self.shape, self.box, cell)
        return self._meshes[cells]

    def confined(self, sources: Sources) -> Sources:
        """The sources, with any that have strayed from the image brought back to its border.

        Every move ends here, even one to NaN, which is what lets the kernels skip bounds checks.
        """
        x, y = self.within_border(sources.x, sources.y)
        return replace(sources, x=x, y=y)

    def within_border(self, x: Array, y: Array) -> tuple[Array, Array]:
        rows, columns = ((span.start - 0.5 - BORDER, span.stop - 0.5 + BORDER) for span in self.box)
        return np.fmin(np.fmax(x, columns[0]), columns[1]), np.fmin(np.fmax(y, rows[0]), rows[1])


def _canvas_side(pixels: int) -> int:
    return -(-(pixels + 2 * MARGIN) // 16) * 16
