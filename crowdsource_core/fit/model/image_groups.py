"""Image groups: bands that share a grid of pixels, and PSFs of like width."""

from dataclasses import dataclass, replace

import numpy as np

from crowdsource_core.arrays import Array, Image

from .stamps import Stamps


@dataclass(frozen=True)
class ImageGroup:
    """What a group adds to a linear fit. Its stamps have its own size, and lie on its own pixels."""

    residual: Image
    weight: Image
    stamps: Stamps
    bands: tuple[int, ...] | None = None
    """Which of a source's fluxes each image shows; None for all of them, in order."""
    jacobian: Array | None = None
    """The derivatives of its x and y, in rows, by the sources'; None if the two grids are one."""

    @property
    def reach(self) -> float:
        """The distance, in the sources' coordinates, beyond which no two stamps overlap."""
        least_scale = 1 if self.jacobian is None else np.linalg.norm(self.jacobian, -2)
        return 1.5 * self.stamps.table.shape[-1] / float(least_scale)

    def fluxes(self, flux: Array) -> Array:
        """The sources' fluxes in each of its images."""
        return flux if self.bands is None else flux.take(self.bands, 1)

    def derivatives(self, bands: int) -> Array | None:
        """The derivatives of its fluxes, x and y, in rows, by a source's; None if they are the same."""
        if self.bands is None and self.jacobian is None:
            return None
        derivatives = np.eye(bands + 2, dtype=np.float32)[[*(self.bands or range(bands)), -2, -1]]
        derivatives[-2:, -2:] = np.eye(2) if self.jacobian is None else self.jacobian
        return derivatives

    def of_sources(self, rows: Array) -> "ImageGroup":
        return replace(self, stamps=Stamps(self.stamps.table, *(each[rows] for each in self.stamps[1:])))
