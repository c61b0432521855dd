"""Each epoch less the full-depth image. What is static cancels, confusion and galaxies' shapes included."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image
from crowdsource_core.fit.kernels.convolution import convolve_stamps, correlate
from crowdsource_core.fit.kernels.mesh import Mesh
from crowdsource_core.fit.kernels.simd import kernel
from crowdsource_core.fit.model.drawing import add_stamps
from crowdsource_core.fit.model.psf import Psf, radii
from crowdsource_core.fit.model.scene import Scene

from .excess_variance import ExcessVariance
from .series import Series

CORE_ERROR = 0.01
"""The share of a source's light that does not cancel, since one filter serves a whole subregion."""
_GLARE_ERROR = 0.1  # wings and ghosts turn with the scan, beyond the filter's reach
_HALO_ERROR = 0.4  # a saturated star may vary or move unseen, which changes all the pixels of a source alike
FILTER_RADIUS = 3


class Match(NamedTuple):
    """What turns the full-depth image into one epoch."""

    taps: Image
    """A filter for each band. It holds the epoch's pointing, zero point and PSF."""
    sky: Image
    """In the cells of the reference's mesh."""
    uncertainty: Array
    """The errors of the zero point and of the pointing: (2, bands)."""
    defects: tuple[Array, ...]
    """The band, row and column of its hot and cold pixels."""

    def psf(self, deep: Psf) -> Psf:
        stamps = [convolve_stamps(*pair) for pair in zip(deep.centre, self.taps[:, ::-1, ::-1], strict=True)]
        return Psf(np.array(stamps), deep.stamp_size)


class Matches(NamedTuple):
    epochs: list[Match]
    excess: ExcessVariance


@dataclass(frozen=True)
class Reference:
    """The full-depth image of a scene, on its canvas."""

    series: Series
    image: Image
    """Its gaps are filled, so that a filter may run over them."""
    usable: Array
    glare_variance: Image
    box: tuple[slice, slice]
    mesh: Mesh

    @classmethod
    def of(cls, scene: Scene, series: Series) -> "Reference":
        data, usable = scene.data, scene.data.weight > 0
        nearness = np.tile(np.exp(-2 * radii(FILTER_RADIUS)), (data.bands, 1, 1))
        around = correlate(data.image * usable, nearness) / (
            correlate(usable.astype(np.float32), nearness) + np.float32(1e-20)
        )
        image, glare = np.where(usable, data.image, around), np.float32(_GLARE_ERROR) * scene.model.glare()
        model, halos = scene.model, np.zeros_like(glare)
        stars = model.sources[model.sources.saturated] + model.outside_stars
        add_stamps(halos, model.psf.stamps, stars, series.sigma)
        variance = glare**2 + (np.float32(_HALO_ERROR) * halos) ** 2
        return cls(series, image, usable, variance, data.box, data.mesh(scene.settings.sky_cell))

    def read(self, epoch: int) -> tuple[Image, Image]:
        """The epoch's image and inverse variance, on the canvas."""
        image, invvar = np.zeros((2, *self.image.shape), np.float32)
        image[:, *self.box], invvar[:, *self.box] = self.series.read(epoch)
        invvar *= self.usable
        return image, invvar

    def difference(
        self, image: Image, invvar: Image, match: Match, change: Image | None = None
    ) -> tuple[Image, Image]:
        """What is left of an epoch, less any `change` that is known already; and its weight."""
        light = correlate(self.image, match.taps)
        if change is not None:
            light += change
        difference, weight = _difference(
            image, invvar, light, self.sky(match), self.glare_variance, self.series.shot_level
        )
        weight[match.defects] = 0
        return difference, weight

    def sky(self, match: Match) -> Image:
        return np.array([self.mesh.to_pixels(cells) for cells in match.sky])


@kernel
def _difference(
    image: Image, invvar: Image, light: Image, sky: Image, more_variance: Image, shot_level: Array
) -> tuple[Image, Image]:
    """An epoch less its expected light, and weights from that light: noisy weights would bias a flux."""
    difference, weight = np.empty_like(image), np.empty_like(image)
    for band in range(len(image)):
        seen, inverse, expected = image[band].ravel(), invvar[band].ravel(), light[band].ravel()
        below, more = sky[band].ravel(), more_variance[band].ravel()
        left, trust, shot = difference[band].ravel(), weight[band].ravel(), np.float32(1 / shot_level[band])
        for i in range(len(seen)):
            bright = max(expected[i], np.float32(0))
            misfit = (np.float32(CORE_ERROR) * bright) ** 2 + more[i]
            left[i] = (seen[i] - expected[i] - below[i]) * np.float32(inverse[i] > 0)
            trust[i] = inverse[i] / (np.float32(1) + shot * bright + inverse[i] * misfit)
    return difference, weight
