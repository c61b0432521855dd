"""A galaxy that was fitted on the whole image. Its light is given to each subregion that it touches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from crowdsource_core.arrays import Array, Image

PROFILE_ERROR = 0.15
"""Arms and bars make a galaxy differ from a smooth profile by about this share of its light."""


@dataclass(frozen=True)
class LargeGalaxy:
    x: float
    y: float
    ellipticity: complex
    """e₁ + ie₂, as in `kinds.py`."""
    radius: float
    """The half-light radius along the major axis, in pixels."""
    flux: Array
    error: Array
    bulge_fraction: Array
    """These three are of each band."""
    light: Image
    corner: tuple[int, int]
    """The x and y of the first pixel of its light."""

    @property
    def axis_ratio(self) -> float:
        return 1 / (abs(self.ellipticity) + np.hypot(1, abs(self.ellipticity)))

    def moved(self, dx: int, dy: int) -> "LargeGalaxy":
        return replace(self, x=self.x + dx, y=self.y + dy, corner=(self.corner[0] + dx, self.corner[1] + dy))

    def distance(self, x: Array | float, y: Array | float) -> Array:
        """How far some places are from its centre, in half-light ellipses."""
        turned = (x - self.x + 1j * (y - self.y)) * np.exp(-0.5j * np.angle(self.ellipticity))
        return np.hypot(turned.real, turned.imag / self.axis_ratio) / self.radius

    def touches(self, shape: tuple[int, int]) -> bool:
        return all(
            -self.light.shape[-1] < start < side for start, side in zip(self.corner, shape[::-1], strict=True)
        )

    def add_light(self, images: Image, scale: float = 1) -> None:
        left, top = self.corner
        part = self.light[:, max(-top, 0) :, max(-left, 0) :]
        target = images[:, max(top, 0) :, max(left, 0) :][:, : part.shape[1], : part.shape[2]]
        target += scale * part[:, : target.shape[1], : target.shape[2]]


def light_of(galaxies: Sequence[LargeGalaxy], like: Image) -> Image:
    images = np.zeros(like.shape, np.float32)
    for galaxy in galaxies:
        galaxy.add_light(images)
    return images
