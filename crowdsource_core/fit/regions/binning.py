"""Square blocks of pixels, for a band whose PSF is too wide for the pixels that it shares with the others."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crowdsource_core.arrays import Array, Box, Image

from ..kernels.interpolation import sampling_matrix
from ..observation import Observation
from .subregions import Subregion


@dataclass(frozen=True)
class Binning:
    """The blocks start at the whole image's first pixel. One that a box holds in part has no weight."""

    factor: int

    def to_blocks(self, x: Array, y: Array) -> tuple[Array, Array]:
        return (x + 0.5) / self.factor - 0.5, (y + 0.5) / self.factor - 0.5

    def to_pixels(self, x: Array, y: Array) -> tuple[Array, Array]:
        return (x + 0.5) * self.factor - 0.5, (y + 0.5) * self.factor - 0.5

    def subregion(self, of_pixels: Subregion) -> Subregion:
        """The blocks that its box touches, all of which count as primary."""
        rows, columns = (
            slice(span.start // self.factor, -(-span.stop // self.factor)) for span in of_pixels.box
        )
        return Subregion((rows, columns), (rows, columns))

    def observation(self, pixels: Observation, origin: tuple[int, int] = (0, 0)) -> Observation:
        """The sums of a box that starts at x and y `origin`."""
        if self.factor == 1:
            return pixels
        usable = pixels.usable
        variance = np.divide(1, pixels.weight, out=np.full_like(pixels.weight, np.inf), where=usable)
        masks: dict[str, Any] = {
            name: None if mask is None else self._sums(mask, origin, False) > 0
            for name, mask in pixels.masks.items()
        }
        image = self._sums(np.where(usable, pixels.image, 0), origin, 0)
        return replace(
            pixels, image=image, weight=np.reciprocal(self._sums(variance, origin, np.inf)), **masks
        )

    def stamps(self, psf: Image) -> Image:
        """The light of centred stamps in blocks, of which one is centred too."""
        if self.factor == 1:
            return psf
        radius = psf.shape[-1] // 2
        centres = self.factor * np.arange(-(radius // self.factor), radius // self.factor + 1)
        parts = np.arange(self.factor) - (self.factor - 1) / 2
        sums = np.sum([sampling_matrix(centres + part, radius) for part in parts], axis=0)
        return (sums @ psf @ sums.T).astype(np.float32)

    def unbinned_stamps(self, psf: Image) -> Image:
        """About the inverse of `stamps`."""
        radius = psf.shape[-1] // 2
        up = sampling_matrix(np.arange(-radius * self.factor, radius * self.factor + 1) / self.factor, radius)
        return psf if self.factor == 1 else (up @ psf @ up.T / self.factor**2).astype(np.float32)

    def unbinned(self, images: Image, blocks: Box, pixels: Box) -> Image:
        """Smooth images of some blocks, on some of their pixels."""
        if self.factor == 1:
            return images[
                :,
                *(
                    slice(own.start - of.start, own.stop - of.start)
                    for own, of in zip(pixels, blocks, strict=True)
                ),
            ]
        from scipy.ndimage import affine_transform

        first = np.array(self.to_blocks(*np.array([span.start for span in pixels]))) - [
            span.start for span in blocks
        ]
        shape = [span.stop - span.start for span in pixels]
        zoom = np.full(2, 1 / self.factor)
        return (
            np.array([affine_transform(each, np.diag(zoom), first, shape, mode="nearest") for each in images])
            / self.factor**2
        )

    def _sums(self, images: Array, origin: tuple[int, int], beyond: float) -> Array:
        factor = self.factor
        padding = [
            (at % factor, -(at + side) % factor)
            for at, side in zip(origin[::-1], images.shape[-2:], strict=True)
        ]
        whole = np.pad(images, [(0, 0)] * (images.ndim - 2) + padding, constant_values=beyond)
        return np.sum(
            [whole[..., row::factor, column::factor] for row, column in np.ndindex(factor, factor)], axis=0
        )
