"""A tile's coadds as the fit takes them: with weights, and with their saturation marked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from crowdsource_core.arrays import Array, Box
from crowdsource_core.catalog.bands import BANDS, leading_bands

from .coadds.noise import correlated_excess, pixel_weights, saturated_pixels
from .grid.frame import TileFrame

if TYPE_CHECKING:
    from .coadds.reading import Coadds

ARRAYS = ("image", "weight", "n_m", "mask", "saturated")
_ROWS = 64  # weighed at a time, so that the temporaries stay in the cache


@dataclass(frozen=True)
class TileImages:
    """A tile ready to fit. The arrays are only ever sliced, so they may be Zarr arrays."""

    frame: TileFrame
    bands: tuple[str, ...]
    image: Any
    weight: Any
    n_m: Any
    mask: Any
    saturated: Any

    def read(self, box: Box, *names: str) -> list[Array]:
        """Some of the arrays within a box, in memory."""
        return [getattr(self, name)[..., *box] for name in names]

    @property
    def leading(self) -> tuple[str, ...]:
        return leading_bands(self.bands)

    def rows(self, bands: Sequence[str]) -> list[int]:
        return [self.bands.index(band) for band in bands]

    def cutout(self, box: Box) -> "TileImages":
        """All the arrays within a box, in memory; the frame stays the whole tile's."""
        return TileImages(self.frame, self.bands, *self.read(box, *ARRAYS))


def prepare_tile(coadds: "Coadds") -> TileImages:
    saturated, weight = np.empty(coadds.image.shape, bool), np.empty(coadds.image.shape, np.float32)
    for i, band in enumerate(coadds.bands):
        saturated[i] = saturated_pixels(band, coadds.image[i], coadds.n_m[i], coadds.n_u[i], coadds.mask)
        for start in range(0, len(weight[i]), _ROWS):
            rows = i, slice(start, start + _ROWS)
            weight[rows] = pixel_weights(band, coadds.image[rows], coadds.invvar[rows], saturated[rows])
        if BANDS[band].binning > 1:
            weight[i] /= correlated_excess(coadds.image[i], weight[i], 2 * BANDS[band].binning)
    return TileImages(coadds.frame, coadds.bands, coadds.image, weight, coadds.n_m, coadds.mask, saturated)
